"""Factor SV with Laplace errors."""

import pymc as pm

import covzoo as cz


class LaplaceErrors(cz.FactorSV):
    def observation(self, location, sd):
        return pm.Laplace.dist(location, sd / 2**0.5)


spec = LaplaceErrors(2)
