"""A small model on a compiled law: independent AR(1) series with one shock size."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm

from covzoo.kernels.compiled import kernel
from covzoo.models.core.priors import parameter
from covzoo.models.core.spec import Spec
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp


@kernel
def ar_logp(y, phi, sigma, power):
    """`power` weighs the normalising term: 1 is right, and anything else is a planted error."""
    total, d_y, d_phi, d_sigma = 0.0, np.zeros(y.shape), np.zeros(len(phi)), 0.0
    for t in range(len(y)):
        for i in range(len(phi)):
            last = y[t - 1, i] if t else 0.0
            z = (y[t, i] - phi[i] * last) / sigma
            total -= 0.5 * z * z + power * np.log(sigma) + 0.5 * np.log(2 * np.pi)
            d_y[t, i] -= z / sigma
            if t:
                d_y[t - 1, i] += z * phi[i] / sigma
            d_phi[i] += z * last / sigma
            d_sigma += (z * z - power) / sigma
    return total, d_y, d_phi, d_sigma


def draw_ar(rng, shape, phi, sigma, power=1.0):
    y = sigma * rng.standard_normal(shape)
    for t in range(1, len(y)):
        y[t] += phi * y[t - 1]
    return y


AR = CompiledLaw("AR", CompiledLogp(ar_logp, 3), draw_ar)


@dataclass(frozen=True)
class ToyAR(Spec):
    command_name: ClassVar[str] = "toy-ar"
    prior_names: ClassVar[tuple[str, ...]] = ("phi", "sigma")

    def inference(self):
        return LikelihoodInference()

    def _mean(self):
        return 0.0

    def graph(self, data):
        y = data["y"].to_numpy()
        with pm.Model(coords={name: data[name].to_numpy() for name in ("time", "asset")}) as model:
            phi = parameter(
                "phi", ("asset",), self.priors, lambda: pm.Uniform("phi", -1, 1, dims="asset")
            )
            sigma = parameter("sigma", (), self.priors, lambda: pm.HalfNormal("sigma", 3 * y.std()))
            pm.Deterministic("variance", sigma**2)
            AR.observe("y", phi, sigma, 1.0, observed=y, mean=self._mean())
        return model
