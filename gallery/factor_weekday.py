"""Factor SV with an effect of each weekday on all log variances."""

import pymc as pm
import pytensor.tensor as pt

import covzoo as cz


class Weekdays(cz.FactorSV):
    def log_variance(self, mu, phi, sigma, returns):
        start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[:, None])
        dims = ("process", "time")
        x = pm.AR("x", phi[:, None], sigma, init_dist=start, ar_order=1, dims=dims)
        effect = pm.ZeroSumNormal("weekday", 0.3, shape=5)
        h = mu[:, None] + x + effect[returns["time"].dt.weekday.to_numpy()]
        return pm.Deterministic("h", h, dims=dims)


spec = Weekdays(2)
