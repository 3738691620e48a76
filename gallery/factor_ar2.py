"""Factor SV with AR(2) log variances, whose roots are ``phi`` and ``second``."""

import pymc as pm
import pytensor.tensor as pt

import covzoo as cz


class SecondOrder(cz.FactorSV):
    def log_variance(self, mu, phi, sigma):
        second = pm.TruncatedNormal("second", 0, 0.3, lower=-0.9, upper=0.9, dims="process")
        rho = pt.stack([mu * (1 - phi) * (1 - second), phi + second, -phi * second], axis=-1)
        start = pm.Normal.dist(mu[:, None], 1.0)
        # Scaled, so that sigma keeps its meaning for the slow movements.
        size = sigma * (1 - second)
        return pm.AR("h", rho, size, constant=True, init_dist=start, dims=("process", "time"))


spec = SecondOrder(2)
