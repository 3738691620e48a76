"""Wishart-RCOV with the heavier-tailed matrix F law: a Wishart whose scale is inverse Wishart."""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import multigammaln as lgamma

import covzoo as cz


class HeavyTails(cz.WishartRCOV):
    def matrix_law(self, mean, nu):
        k, tail = mean.type.shape[-1], pm.Gamma("tail", 2, 0.05)

        def draw(V, nu, m, size):
            return pm.Wishart.dist(nu, pt.linalg.inv(pm.Wishart.dist(m, pt.linalg.inv(V))))

        def logp(S, V, nu, m):
            s, v, both = (pt.linalg.slogdet(X)[1] for X in (S, V, S + V))
            beta = lgamma(nu / 2, k) + lgamma(m / 2, k) - lgamma((nu + m) / 2, k)
            return ((nu - k - 1) * s + m * v - (nu + m) * both) / 2 - beta

        return pm.CustomDist.dist(mean * tail / nu, nu, k + 1 + tail, dist=draw, logp=logp)


spec = HeavyTails()
