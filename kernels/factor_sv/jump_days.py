"""The cells of a factor SV panel that hold a jump."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats


class JumpCells:
    """The likelihood of each observed jump's size, ``-weight * (target - exp(zeta))^2 / 2``.

    With exp(zeta) linearised, it is that of a normal ``observation`` of zeta with some
    ``precision``. Arrays run over the cells ``at`` (asset, day), and ``delta`` over the assets.

    Parameters
    ----------
    q, errors, h, scales : (asset, time)
        ``errors`` are the returns less all but their jumps; ``scales`` is zero at the gaps.
    unit : (asset,)
        A jump is ``unit * (exp(zeta) - 1)``.
    """

    def __init__(self, q: Array, errors: Floats, h: Floats, scales: Floats, unit: Floats) -> None:
        self.at = at = np.unravel_index(np.flatnonzero((q != 0) & (scales != 0)), q.shape)
        self.rows = at[0]
        self.target = 1 + errors[at] / unit[self.rows]
        self.weight = unit[self.rows] ** 2 * scales[at] * np.exp(-h[at])
        # Linearised where exp(zeta) meets the data, or as near as a jump is likely to get.
        slope = np.maximum(self.target, 0.2)
        self.observation = np.log(slope) + self.target / slope - 1
        self.precision = self.weight * slope**2

    def standardise(self, delta: Floats, zeta: Floats) -> Floats:
        """Each zeta's standard score in its nearly normal conditional."""
        mean, sd = self._approximation(delta[self.rows])
        return (zeta - mean) / sd

    def at_scores(self, delta: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """The zetas at these scores, and the exact log density of each score."""
        mean, sd = self._approximation(d := delta[self.rows])
        zeta = mean + sd * scores
        misfit = self.weight * (self.target - np.exp(zeta)) ** 2
        return zeta, np.log(sd / d) - ((zeta / d + d / 2) ** 2 + misfit) / 2

    def _approximation(self, delta: Floats) -> tuple[Floats, Floats]:
        variance = 1 / (1 / delta**2 + self.precision)
        return variance * (self.precision * self.observation - 0.5), np.sqrt(variance)
