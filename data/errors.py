"""The errors and warnings that covzoo raises on purpose."""


class CovzooError(ValueError):
    """Something the user can mend. The message names the cause and the cure."""


class CovzooWarning(UserWarning):
    """The call went ahead, but the user should know how."""


class ConvergenceWarning(CovzooWarning):
    """The draws, or a point estimate, cannot be trusted yet."""
