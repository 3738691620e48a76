"""Factor SV around a regression on observed factors, which come in as ``x=``."""

import pymc as pm

import covzoo as cz


class Regression(cz.FactorSV):
    def mean_term(self, returns, x):
        unit = returns.std("time").to_numpy() / x.std("time").to_numpy()[:, None]
        slope = pm.Normal("slope", 0, unit, dims=("regressor", "asset"))
        return x.to_numpy() @ slope


spec = Regression(2)
