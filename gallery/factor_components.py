"""Factor SV whose log variances are the sum of a slow component and a fast one."""

import pymc as pm
import pytensor.tensor as pt

import covzoo as cz


def process(name, phi, sigma):
    start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[:, None])
    return pm.AR(name, phi[:, None], sigma, init_dist=start, ar_order=1, dims=("process", "time"))


class TwoComponents(cz.FactorSV):
    def log_variance(self, mu, phi, sigma):
        fast_phi = pm.Beta("fast_phi", 4, 8, dims="process")
        fast_sigma = pm.Gamma("fast_sigma", 8, 16, dims="process")
        # The slow one is kept slow and small, or the two could trade places.
        slow = process("slow", 1 - (1 - phi) / 5, sigma / 3)
        return mu[:, None] + slow + process("fast", fast_phi, fast_sigma)


spec = TwoComponents(2)
