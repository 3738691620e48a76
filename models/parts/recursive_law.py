"""A recursion with an exact gradient, which is both a model's likelihood and its results."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy.special import digamma, gammaln

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import ComposedLogp
from covzoo.models.parts.recursion import Recursion


class RecursiveLaw(Recursion):
    """Returns that are normal or Student-t, with a covariance that follows from their past.

    The constructor's first argument is ``nu``, which is infinite for the normal law. The t law
    is scaled so that the recursion gives its covariance.
    """

    differentiable: int
    """How many of the constructor's leading arguments :meth:`gradient` covers."""

    def __init__(self, nu: float, *parameters: Any) -> None:
        self.nu = float(nu)

    @abstractmethod
    def gradient(self, y: Floats) -> tuple[Any, ...]:
        """The log density of all days, then its gradient in ``y`` and in the leading arguments."""

    def problem(self) -> str | None:
        """What puts the parameters outside the model, if anything."""
        return None if self.nu > 2 else "nu must be above 2"

    @classmethod
    def law(cls) -> CompiledLaw:
        """The PyMC distribution whose parameters are the constructor's arguments."""
        logp = ComposedLogp(cls.logp, 1 + cls.differentiable)
        return CompiledLaw(cls.__name__, logp, cls.random, cls.checked)

    @classmethod
    def checked(cls, *arguments: Any) -> Self:
        """The recursion, unless its parameters are outside the model."""
        if problem := (recursion := cls(*arguments)).problem():
            raise CovzooError(f"These parameters are outside the model: {problem}. Mend priors=.")
        return recursion

    @classmethod
    def logp(cls, y: Floats, *arguments: Any) -> tuple[Any, ...]:
        """:meth:`gradient`, or ``-inf`` and zeros outside the model."""
        with np.errstate(all="ignore"):
            recursion = cls(*arguments)
            if recursion.problem() is None:
                found = recursion.for_returns(y).gradient(y)
                if np.isfinite(found[0]):
                    return found[: 2 + cls.differentiable]
        return -np.inf, *(np.zeros(np.shape(x)) for x in (y, *arguments[: cls.differentiable]))

    @classmethod
    def random(cls, rng: np.random.Generator, shape: tuple[int, int], *arguments: Any) -> Floats:
        """One series from the start."""
        recursion = cls(*arguments)
        with np.errstate(all="ignore"):
            return recursion.draw(recursion.start(), 1, shape[0], rng)[0]

    def draw(self, state: Floats, paths: int, steps: int, rng: np.random.Generator) -> Floats:
        """Returns (path, step, asset) of the recursion itself."""
        return self.simulate(state, paths, steps, rng)[0]

    def shocks(self, rng: np.random.Generator, paths: int, steps: int, size: int) -> Floats:
        """Uncorrelated shocks of unit variance, (path, step, size)."""
        z = rng.standard_normal((paths, steps, size))
        if self.nu < np.inf:
            z *= np.sqrt((self.nu - 2) / rng.chisquare(self.nu, (paths, steps, 1)))
        return z

    def density(self, log_det: Floats, square: Floats, size: int) -> Floats:
        """Each day's log density, from ``log |H|`` and ``y' H^-1 y``."""
        nu = self.nu
        if nu == np.inf:
            return -0.5 * (size * np.log(2 * np.pi) + log_det + square)
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * (nu - 2))
        return constant - 0.5 * (log_det + (nu + size) * np.log1p(square / (nu - 2)))

    def weight(self, square: Floats, size: int) -> Floats:
        """Minus twice the derivative of :meth:`density` in ``square``."""
        if self.nu == np.inf:
            return np.ones(len(square))
        return (self.nu + size) / (self.nu - 2 + square)

    def d_nu(self, square: Floats, size: int) -> float:
        """The derivative of the summed :meth:`density` in ``nu``."""
        nu = self.nu
        if nu == np.inf:
            return 0.0
        constant = digamma((nu + size) / 2) - digamma(nu / 2) - size / (nu - 2)
        daily = self.weight(square, size) * square / (nu - 2) - np.log1p(square / (nu - 2))
        return 0.5 * float((constant + daily).sum())


def is_definite(matrix: Floats, slack: float = 0.0) -> bool:
    """Whether a symmetric matrix is positive definite, with its diagonal raised by ``slack``."""
    try:
        root = np.linalg.cholesky(matrix + np.diag(slack * (np.diag(matrix) + 1e-300)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(root).all())
