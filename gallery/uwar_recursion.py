"""UWAR whose covariance reverts to a long-run level, so that it has a stationary law."""

import pymc as pm

import covzoo as cz


class RevertingUWAR(cz.UWAR):
    def parameters(self, returns):
        return {"pull": pm.Beta("pull", 1.5, 30), "level": returns.cov()}

    def evolve(self, state, p):
        prior = super().evolve(state, p)
        return prior | {"S": (1 - p.pull) * prior["S"] + p.pull * (prior["n"] - 2) * p.level}


spec = RevertingUWAR(k="calibrated")
