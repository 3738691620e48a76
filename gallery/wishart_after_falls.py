"""Wishart-RCOV in which an asset's variance is larger on the day after its price fell."""

import pymc as pm

import covzoo as cz


class AfterFalls(cz.WishartRCOV):
    def mean_matrix(self, averages, d, A, returns):
        fell = (returns.shift(time=1) < 0).to_numpy()
        scale = pm.math.exp(fell * pm.Normal("fall", 0, 0.2, dims="asset") / 2)
        return scale[:, :, None] * super().mean_matrix(averages, d, A) * scale[:, None, :]


spec = AfterFalls()
