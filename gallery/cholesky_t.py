"""Cholesky GARCH with independent Student-t innovations, each with its own tails."""

import pymc as pm

import covzoo as cz


class CholeskyT(cz.CholeskyGARCH):
    def parameters(self, returns):
        return {"nu": 2.2 + pm.Gamma("excess", 2, 0.25, dims="asset")}

    def innovation_law(self, p):
        # At unit variance, so that h stays the innovation's variance.
        return pm.StudentT.dist(p.nu, sigma=pm.math.sqrt(1 - 2 / p.nu))


spec = CholeskyT()
