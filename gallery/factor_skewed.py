"""Factor SV with Jones and Faddy's skewed t errors."""

import pymc as pm

import covzoo as cz


class SkewedErrors(cz.FactorSV):
    def observation(self, location, sd):
        tails = 1.5 + pm.Gamma("tails", 2, 0.5, dims="asset")
        skew = pm.Normal("skew", 0, 0.1, dims="asset")
        left, right = tails * pm.math.exp(skew), tails * pm.math.exp(-skew)
        return pm.SkewStudentT.dist(a=left, b=right, mu=location, sigma=sd)


spec = SkewedErrors(2)
