"""Factor SV edits that between them reach every part of the general route."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import covzoo as cz

PATH = ("process", "time")


def process(name, phi, sigma, dims=PATH):
    start = pm.Normal.dist(0, (sigma / pt.sqrt(1 - phi**2))[..., None])
    return pm.AR(name, phi[..., None], sigma, init_dist=start, ar_order=1, dims=dims)


class Restated(cz.FactorSV):
    """The built-in model, in a form that its kernels do not recognise."""

    def log_variance(self, mu, phi, sigma):
        return mu[:, None] + process("x", phi, sigma)


class Trend(cz.FactorSV):
    def mean_term(self, returns):
        wave = np.cos(np.arange(returns.sizes["time"]))[:, None]
        return 0.1 * wave * pm.Normal("slope", 0, 1, dims="asset")


class SecondOrderLeverage(cz.FactorSV):
    def log_variance(self, mu, phi, sigma, returns):
        start = pm.Normal.dist(0, 0.5)
        x = pm.AR(
            "x",
            pt.stack([0.7 * phi, 0.2 * phi], -1),
            2 * sigma,
            ar_order=2,
            init_dist=start,
            dims=PATH,
        )
        effect = pm.ZeroSumNormal("weekday", 0.5, shape=5)
        return mu[:, None] + x + effect[returns["time"].dt.weekday.to_numpy()]

    def leverage(self):
        return pm.Uniform("rho", -0.9, 0.3, dims="process")


class OtherLaws(cz.FactorSV):
    def log_variance(self, mu, phi, sigma):
        common = process("common", pm.Beta("memory", 8, 2), pt.as_tensor(0.4), dims="time")
        return mu[:, None] + process("own", phi, sigma) + common

    def mean_term(self, returns):
        h = pm.modelcontext(None)["h"][: returns.sizes["asset"]]
        return pm.Normal("premium", 0, 0.5) * pt.exp(h.T / 2)

    def factor_law(self, location, sd):
        return pm.StudentT.dist(nu=3 + pm.Gamma("tails", 4, 1), mu=location, sigma=sd)

    def observation(self, location, sd):
        return pm.AsymmetricLaplace.dist(kappa=pm.LogNormal("skew", 0, 0.3), mu=location, b=1 / sd)


def pooled(name, dims):
    typical, spread = pm.Normal("typical", -4, 0.7), pm.LogNormal("spread", -0.5, 0.3)
    return typical + spread * pm.Normal("z", 0, 1, dims=dims)
