"""The errors and warnings that covzoo raises on purpose."""

import inspect
import warnings
from numbers import Integral


class CovzooError(ValueError):
    """Something the user can mend. The message names the cause and the cure."""


class CovzooWarning(UserWarning):
    """The call went ahead, but the user should know how."""


class ConvergenceWarning(CovzooWarning):
    """The draws, or a point estimate, cannot be trusted yet."""


# The package, and what calls back into it.
_NOT_THE_USERS = {"covzoo", "pymc", "pytensor", "contextlib", "functools"}


def warn(message: str, category: type[CovzooWarning] = CovzooWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, least: int) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise CovzooError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
