"""Dynamic factor SV with a short memory in each log variance, beside the long one."""

import pymc as pm
import pytensor.tensor as pt

import covzoo as cz


def process(name, phi, sigma, **shape):
    start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[..., None])
    return pm.AR(name, phi[..., None], sigma, init_dist=start, ar_order=1, **shape)


class Memories(cz.DynamicFactorSV):
    def log_variance(self, mu, phi, sigma):
        phi_fast, sigma_fast = pm.Beta("fast_phi", 6, 4), pm.Gamma("fast_sigma", 6, 20)
        fast = process("fast", phi_fast, sigma_fast, dims=("process", "time"))
        return super().log_variance(mu, phi, sigma) + fast


spec = Memories()
