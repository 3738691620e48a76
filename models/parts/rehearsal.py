"""Run a stated recursion on plain numbers before a fit, to find what its recording cannot show."""

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.parts.gaps import has_gaps
from covzoo.models.parts.program import Statement
from covzoo.models.parts.recursive_law import is_definite
from covzoo.models.parts.traced_law import Traced

_DAYS = 5


def rehearse(
    statement: Statement, law: type[Traced], y: Floats, theta: Floats, *arguments: Array
) -> None:
    """Refuse a recursion that goes wrong on the first days of ``y``, at these parameters."""
    recorded = law(theta, *arguments)
    if has_gaps(y):
        recorded.with_gaps()  # It refuses a law that cannot take them.
    y = np.nan_to_num(y[:_DAYS])
    with np.errstate(all="ignore"):
        seen = recorded.days(y, *recorded.law_names)
        if law.innovations is not None:
            if (seen["nu"] < np.inf).any():
                raise CovzooError(
                    "The model has both an innovation_law and the degrees of freedom of a "
                    'multivariate t. Leave out errors="t", or make degrees_of_freedom np.inf.'
                )
            law.innovations.gradient(y, theta)
            law.innovations.table(theta)
        state = statement.initial(statement.p(theta, 0))
        for day, returns in enumerate(y):
            H = np.array(statement.covariance(state, statement.p(theta, day)), dtype=float)
            where = f"At the starting values, day {day + 1}'s covariance"
            _require_covariance(H, where)
            if "W" in seen:
                found = seen["W"][day] @ H @ seen["W"][day].T, np.eye(len(H))
            else:
                found = recorded.moments(seen)[1][day], H
            if not np.allclose(*found, rtol=0, atol=1e-6 * found[1].trace()):
                raise CovzooError(
                    f"{where} differs from its recording. The recursion must depend on its "
                    "arguments alone: draw no random numbers, and keep all memory in the state."
                )
            state = statement.advance(state, returns.copy(), statement.p(theta, day))


def _require_covariance(H: Floats, where: str) -> None:
    if np.abs(H - H.T).max() > abs(1e-8 * H.trace()):
        raise CovzooError(f"{where} is not symmetric. Check the recursion's transposes.")
    if not is_definite(H):
        raise CovzooError(
            f"{where} is not positive definite. Check the recursion, keep the priors to values "
            "that it allows, or give other initvals=."
        )
