"""Factor SV whose factors have Student-t shocks."""

import pymc as pm

import covzoo as cz


class HeavyFactors(cz.FactorSV):
    def factor_law(self, location, sd):
        tails = 2 + pm.Gamma("tails", 2, 0.1, dims="factor")
        return pm.StudentT.dist(nu=tails[:, None], mu=location, sigma=sd)


spec = HeavyFactors(2)
