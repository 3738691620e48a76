"""Dynamic factor SV with skewed Laplace errors, of mean zero."""

import pymc as pm

import covzoo as cz


class SkewedLaplace(cz.DynamicFactorSV):
    def observation(self, location, sd, nu):
        kappa, rate = pm.LogNormal("skew", 0, 0.2), 2**0.5 / sd
        return pm.AsymmetricLaplace.dist(kappa, location - (1 / kappa - kappa) / rate, rate)


spec = SkewedLaplace()
