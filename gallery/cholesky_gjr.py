"""Cholesky GARCH in which a negative innovation adds more to the variance (GJR)."""

import numpy as np
import pymc as pm

import covzoo as cz


class CholeskyGJR(cz.CholeskyGARCH):
    def parameters(self, returns):
        return {"gamma": pm.Beta("gamma", 1.5, 10, dims="asset")}

    def advance(self, state, y, p):
        falls = np.minimum(self.innovations(state, y, p), 0)
        after = super().advance(state, y, p)
        return after | {"h": after["h"] + p.gamma * falls**2}


spec = CholeskyGJR()
