"""The factors' posterior on each day, kept current as the paths in h change."""

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import residuals
from covzoo.kernels.factor_sv.cross_section import KEPT_ROWS
from covzoo.kernels.factor_sv.volatility_moves import Days, Moves, move_in_turn
from covzoo.kernels.factor_sv.whitened import WORK_ROWS
from covzoo.kernels.factors import draw_factors, factor_moments


class CrossSection:
    """Holds the data, the paths and the factors' moments as the kernels take them.

    ``returns`` and ``scales`` are (asset, time). ``h`` and ``reference``, a typical h, are
    (process, time).
    """

    def __init__(
        self,
        B: Floats,
        returns: Floats,
        scales: Floats,
        h: Floats,
        reference: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.B, self.before, self.rng = B, h, rng
        padding, paths = (B.shape[1], h.shape[1]), h.copy()
        y, scales = np.vstack([returns, np.zeros(padding)]), np.vstack([scales, np.ones(padding)])
        weights, mean, covariance = self._weigh(y, scales, paths)
        kept, work = (np.empty((n, h.shape[1])) for n in (KEPT_ROWS + B.shape[1], WORK_ROWS))
        given = y, scales, weights, paths, reference, noise.normals(rng, h.shape)
        self.days = Days(*given, mean, covariance, kept, work)

    def move(self, moves: Moves, first: int, last: int) -> int:
        """Move at least the process ``first``, and none from ``last``. Returns the next one."""
        reached = move_in_turn(self.days, moves, first, last, True)
        if reached > first:
            return reached
        # Its evidence was lost to rounding. That does not depend on its own path: take a high one.
        raised = self.days.h.copy()
        raised[first] = raised.max(axis=0) + 3
        self._rebuild(raised)
        move_in_turn(self.days, moves, first, first + 1, False)
        self._rebuild(self.days.h)
        return first + 1

    def take_back(self, first: int) -> None:
        """Undo the moves of this process and all later ones."""
        self.days.h[first:] = self.before[first:]
        self._rebuild(self.days.h)

    def draw_factors(self) -> Floats:
        """The factors, given the paths as they now are."""
        n = len(self.B)
        weights, factor_weights = self.days.weights[:n], self.days.weights[n:]
        normals = noise.normals(self.rng, factor_weights.shape)
        weighted = weights * self.days.returns[:n]
        return draw_factors(self.B, weighted, weights, factor_weights, normals)

    def _weigh(self, returns: Floats, scales: Floats, h: Floats) -> tuple[Floats, Floats, Floats]:
        weighted, weights = residuals.weigh(returns, scales, h)
        n = len(self.B)
        return weights, *factor_moments(self.B, weighted[:n], weights[:n], weights[n:])[1:]

    def _rebuild(self, h: Floats) -> None:
        weights, mean, covariance = self._weigh(self.days.returns, self.days.scales, h)
        self.days = self.days._replace(weights=weights, mean=mean, covariance=covariance)
