"""Factor SV in which each asset's return follows its own return of the day before."""

import pymc as pm

import covzoo as cz


class WithLag(cz.FactorSV):
    def mean_term(self, returns):
        yesterday = returns.shift(time=1).fillna(0).to_numpy()
        return yesterday * pm.Normal("lag", 0, 0.2, dims="asset")


spec = WithLag(2)
