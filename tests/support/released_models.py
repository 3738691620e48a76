"""Users' models as written against format 1's release, which saved tests/models/own_format1/."""

import numpy as np
import pymc as pm

import covzoo as cz


class OwnDCC(cz.RecursiveModel):
    def parameters(self, returns):
        weights = pm.Dirichlet("weights", [1, 1, 30])
        return {"weights": weights, "variance": returns.var(), "R": returns.corr()}

    def initial(self, p):
        return p.variance, p.R, 0.0

    def advance(self, state, y, p):
        (h, Q, unused), (c, a, b) = state, p.weights
        z = y / np.sqrt(h)
        return c * p.variance + a * y**2 + b * h, c * p.R + a * np.outer(z, z) + b * Q, unused + 1

    def covariance(self, state, p):
        h, Q, _ = state
        scale = np.sqrt(h / np.diag(Q))
        return Q * np.outer(scale, scale)


class Drift(cz.FactorSV):
    def mean_term(self, returns):
        return pm.Normal("drift", 0, 0.001, dims="asset")
