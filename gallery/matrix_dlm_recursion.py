"""The matrix DLM in which negative errors add more to the covariance than positive ones."""

import numpy as np
import pymc as pm

import covzoo as cz


class AsymmetricDLM(cz.MatrixDLM):
    def parameters(self, returns):
        return {"gamma": pm.Gamma("gamma", 1.5, 3)}

    def advance(self, state, y, p):
        falls = np.minimum(y - self.location(state, p), 0)
        after = super().advance(state, y, p)
        return after | {"S": after["S"] + p.gamma * np.outer(falls, falls) / self.Q(state, p)}


spec = AsymmetricDLM()
