"""The factors' posterior on each day, kept current as the paths in h change."""

from collections.abc import Sequence

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import residuals
from covzoo.kernels.factor_sv.cross_section import KEPT_ROWS
from covzoo.kernels.factor_sv.factors import draw_factors, factor_moments
from covzoo.kernels.factor_sv.volatility_moves import Days, Moves, move_in_turn
from covzoo.kernels.factor_sv.whitened import WORK_ROWS
from covzoo.samplers.second_core import each_half, generators, together


def outwards(days: int) -> tuple[slice, slice]:
    """The two halves of the days. Both start on the middle one."""
    return slice(days // 2, None, -1), slice(days // 2, None)


class CrossSection:
    """Holds the data and the paths in the halves that the kernels take.

    ``returns`` and ``scales`` are (asset, time), ``h`` is (process, time), and ``reference`` is a
    typical h, already in halves.
    """

    def __init__(
        self,
        B: Floats,
        returns: Floats,
        scales: Floats,
        h: Floats,
        reference: Sequence[Floats],
        rng: np.random.Generator,
    ) -> None:
        self.B, self.before, self.rngs = B, h, generators(rng)
        self.assets, self.slices = len(B), outwards(h.shape[1])

        def gather(half: int) -> Days:
            days = self.slices[half]
            paths = h[:, days].copy()
            y, scaled = np.empty((2, *paths.shape))
            y[: self.assets], y[self.assets :] = returns[:, days], 0.0
            scaled[: self.assets], scaled[self.assets :] = scales[:, days], 1.0
            momenta = noise.normals(self.rngs[half], paths.shape)
            weights, mean, covariance = self._weigh(y, scaled, paths)
            kept, work = (np.empty((n, y.shape[1])) for n in (KEPT_ROWS + B.shape[1], WORK_ROWS))
            given = y, scaled, weights, paths, reference[half], momenta
            return Days(*given, mean, covariance, kept, work)

        self.halves = each_half(gather)

    def move(self, moves: Moves, first: int, last: int) -> int:
        """Move at least the process ``first``, and none from ``last``. Returns the next one."""
        reached = together(lambda *team: move_in_turn(self.halves, moves, first, last, True, *team))
        if reached > first:
            return reached
        # Its evidence was lost to rounding. That does not depend on its own path: take a high one.
        self._rebuild(raised=first)
        together(lambda *team: move_in_turn(self.halves, moves, first, first + 1, False, *team))
        self._rebuild()
        return first + 1

    def take_back(self, first: int) -> None:
        """Undo the moves of this process and all later ones."""
        for half, days in zip(self.halves, self.slices, strict=True):
            half.h[first:] = self.before[first:, days]
        self._rebuild()

    def draw(self) -> tuple[Floats, Floats]:
        """The paths as they now are, and the factors drawn given them."""
        h, assets = np.empty(self.before.shape), self.assets
        f = np.empty(h[assets:].shape)

        def scatter(half: int) -> None:
            own, days = self.halves[half], self.slices[half]
            weights, factor_weights = own.weights[:assets], own.weights[assets:]
            normals = noise.normals(self.rngs[half], factor_weights.shape)
            weighted = weights * own.returns[:assets]
            factors = draw_factors(self.B, weighted, weights, factor_weights, normals)
            # Only the first half writes the middle day.
            h[:, days][:, half:], f[:, days][:, half:] = own.h[:, half:], factors[:, half:]

        each_half(scatter)
        return h, f

    def _weigh(self, returns: Floats, scales: Floats, h: Floats) -> tuple[Floats, Floats, Floats]:
        weighted, weights = residuals.weigh(returns, scales, h)
        n = self.assets
        return weights, *factor_moments(self.B, weighted[:n], weights[:n], weights[n:])[1:]

    def _rebuild(self, raised: int | None = None) -> None:
        def rebuild(half: int) -> Days:
            own = self.halves[half]
            basis = own.h.copy()
            if raised is not None:
                basis[raised] = own.h.max(axis=0) + 3
            weights, mean, covariance = self._weigh(own.returns, own.scales, basis)
            return own._replace(weights=weights, mean=mean, covariance=covariance)

        self.halves = each_half(rebuild)
