"""Normal returns whose precision is a Wishart process, given that process's Bartlett factors."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats
from covzoo.kernels.packed import triangle, unpack
from covzoo.kernels.rivals.latent_wishart import precision_adjoint, precision_path
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import ComposedLogp
from covzoo.models.parts.gaps import Daily, given_covariance, has_gaps
from covzoo.samplers.graph import Graph


class StandardisedGamma(Transform):
    """A gamma variable's logarithm, scaled to be nearly standard normal whatever its shape is.

    A sampler can then move the shape without moving thousands of these variables with it.
    """

    name = "standardised"

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        shape, scale = inputs[-2:]
        return pt.log(value / (shape * scale)) * pt.sqrt(shape)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        shape, scale = inputs[-2:]
        return shape * scale * pt.exp(value / pt.sqrt(shape))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        shape, scale = inputs[-2:]
        return pt.log(pt.sqrt(shape) * scale) + value / pt.sqrt(shape)


class PrecisionPath:
    """The precisions of the standardised returns, from the day after that of ``first``.

    Parameters
    ----------
    chi, noise : (time, asset) and (time, pair)
        The squared diagonal of each day's Bartlett factor, and its entries below that.
    outside : bool
        True for Philipov and Glickman's form.
    """

    def __init__(
        self,
        chi: Floats,
        noise: Floats,
        A: Floats,
        d: float,
        nu: float,
        first: Floats,
        outside: bool,
    ) -> None:
        days, size = chi.shape
        self.d, self.outside, self.below = float(d), bool(outside), np.tri(size, k=-1, dtype=bool)
        self.G = np.zeros((days, size, size))
        self.G[:, self.below], self.G[:, range(size), range(size)] = noise, np.sqrt(chi)
        self.G /= np.sqrt(nu)
        values, self.axes = np.linalg.eigh(A)
        self.lengths = np.sqrt(values)
        self.root = self.axes * self.lengths @ self.axes.T
        self.values, self.vectors = np.empty((days + 1, size)), np.empty((days + 1, size, size))
        self.values[0], self.vectors[0].T[:] = np.linalg.eigh(first)
        self.P, self.M, self.F = precision_path(
            self.G, self.root, self.d, self.outside, self.values, self.vectors, tuple(range(size))
        )

    def covariance_roots(self) -> Floats:
        """Matrices R (time, asset, asset) whose ``R R'`` are the covariances."""
        return self.vectors[1:].mT / np.sqrt(self.values[1:, None])

    def backwards(self, d_F: Floats) -> tuple[Floats, Floats, float]:
        """From the direct gradient in each F, the whole gradients in G, A and d."""
        logs, half = np.log(self.values[:-1]), self.d / 2
        powers, gaps = np.exp(half * logs), logs[:, :, None] - logs[:, None]
        ratios = np.where(gaps == 0, half, np.expm1(half * gaps) / np.expm1(gaps))
        slopes = ratios * (powers / self.values[:-1])[:, None]
        d_M, d_P = precision_adjoint(
            self.G,
            self.root,
            self.outside,
            self.vectors,
            slopes,
            self.F,
            d_F,
            tuple(range(len(self.root))),
        )
        summed = (0, 2 if self.outside else 1)
        d_root = np.tensordot(d_M, self.P, (summed, summed))
        rotated = self.axes.T @ (d_root + d_root.T) @ self.axes / 2
        d_A = self.axes @ (rotated / (self.lengths[:, None] + self.lengths)) @ self.axes.T
        return self.M.mT @ d_F, d_A, float((d_P * powers * logs).sum() / 2)


def latent_wishart_logp(y: Floats, *inputs: Any) -> tuple[Any, ...]:
    """The log density of ``y``, and its gradients in ``y`` and the first five inputs.

    The inputs are the arguments of :class:`PrecisionPath`, then each series' scale.
    """
    chi, noise, A, d, nu, first, outside, scale = inputs
    with np.errstate(all="ignore"):
        if np.isfinite(A).all():
            path, z = PrecisionPath(chi, noise, A, d, nu, first, outside), y / scale
            logp, d_z, d_F = (_observed_terms if has_gaps(z) else _terms)(path, z)
            logp -= (~np.isnan(y)).sum(axis=0) @ np.log(scale)
            if np.isfinite(logp):
                d_y, (d_G, d_A, d_d) = d_z / scale, path.backwards(d_F)
                d_chi = np.einsum("tii,tii->ti", d_G, path.G) / (2 * chi)
                d_noise = np.divide(d_G[:, path.below], np.sqrt(nu), order="C")
                return logp, d_y, d_chi, d_noise, d_A, d_d, -(d_G * path.G).sum() / (2 * nu)
    return -np.inf, *(np.zeros(np.shape(x)) for x in (y, chi, noise, A, d, nu))


def _terms(path: PrecisionPath, z: Floats) -> tuple[float, Floats, Floats]:
    """The log density of the standardised returns, and its gradients in them and in F."""
    white, roots = np.einsum("tij,ti->tj", path.F, z), path.covariance_roots()
    logp = (np.log(path.values[1:] / (2 * np.pi)).sum() - np.square(white).sum()) / 2
    d_F = roots @ (roots.mT @ path.F) - z[:, :, None] * white[:, None]
    return logp, -np.einsum("tij,tj->ti", path.F, white), d_F


def _observed_terms(path: PrecisionPath, z: Floats) -> tuple[float, Floats, Floats]:
    roots, size = path.covariance_roots(), z.shape[1]
    H = roots @ roots.mT
    logp, d_z, _, d_H = given_covariance(np.inf, Daily(H[:, *triangle(size)])).gradient(z)
    return logp, d_z, -H @ (unpack(d_H, size) * (1 + np.eye(size))) @ H @ path.F


def latent_wishart_random(rng: np.random.Generator, shape: tuple[int, int], *inputs: Any) -> Floats:
    """Returns given the arguments that follow ``y`` in :func:`latent_wishart_logp`."""
    with np.errstate(all="ignore"):
        roots = PrecisionPath(*inputs[:-1]).covariance_roots()
        return np.einsum("tij,tj->ti", roots, rng.standard_normal(shape)) * inputs[-1]


def bartlett(rng: np.random.Generator, nu: float, days: int, size: int) -> tuple[Floats, Floats]:
    """``chi`` and ``noise`` from their law."""
    chi = rng.chisquare(nu - np.arange(size), (days, size))
    return chi, rng.standard_normal((days, size * (size - 1) // 2))


def dispersed_start(graph: Graph, rng: np.random.Generator) -> dict[str, Any]:
    """Dispersed parameters, and shocks from their law: its centre is far from a typical draw."""
    start = {"d": rng.uniform(0.6, 0.95, ()), "nu_excess": rng.uniform(40, 120, ())}
    values = graph.read(graph.default_point)
    if "chi" not in graph.free:
        return start
    start = {name: value for name, value in start.items() if name in graph.free}
    nu = values.replace(start)["nu"]
    chi, noise = bartlett(rng, nu, *values["chi"].shape)
    return start | {"chi": chi, "noise": noise}


LATENT_WISHART = CompiledLaw(
    "LatentWishart", ComposedLogp(latent_wishart_logp, 6), latent_wishart_random
)
