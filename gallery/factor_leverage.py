"""Factor SV with leverage: a fall today goes with a higher variance tomorrow."""

import pymc as pm

import covzoo as cz


class Leverage(cz.FactorSV):
    def leverage(self):
        return pm.TruncatedNormal("rho", 0, 0.35, lower=-1, upper=1, dims="process")


spec = Leverage(2)
