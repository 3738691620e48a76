"""Factor SV whose log variances rise with the size of yesterday's first regressor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import covzoo as cz


class VarianceRegression(cz.FactorSV):
    def log_variance(self, mu, phi, sigma, x):
        start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[:, None])
        dims = ("process", "time")
        own = pm.AR("own", phi[:, None], sigma, init_dist=start, ar_order=1, dims=dims)
        size = np.abs(x.isel(regressor=0).shift(time=1).fillna(0).to_numpy())
        slope = pm.Normal("slope", 0, 0.3 / size.std(), dims="process")
        return pm.Deterministic("h", mu[:, None] + own + slope[:, None] * size, dims=dims)


spec = VarianceRegression(2)
