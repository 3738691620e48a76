"""Factor SV with a constant mean for each asset."""

import pymc as pm

import covzoo as cz


class WithMean(cz.FactorSV):
    def mean_term(self, returns):
        return pm.Normal("drift", 0, 0.2 * returns.std("time").to_numpy(), dims="asset")


spec = WithMean(2)
