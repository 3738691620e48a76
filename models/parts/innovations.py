"""Independent innovations of any continuous law that PyMC has a density for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad, rvs_in_graph
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.inference.edits import fingerprint
from covzoo.samplers.numpy_function import NumpyFunction

# The trapezoid rule after the map sinh(sinh(u)), which reaches far enough into any power tail.
_U = np.linspace(-5.5, 5.5, 4001)
_NODES = np.sinh(np.sinh(_U))
_WIDTHS = np.cosh(np.sinh(_U)) * np.cosh(_U) * (_U[1] - _U[0])


@dataclass(frozen=True)
class Table:
    """Each asset's law at one draw: its ``masses`` (node, asset), ``mean`` and ``variance``."""

    masses: Floats
    mean: Floats
    variance: Floats

    def draw(self, rng: np.random.Generator, paths: int, steps: int) -> Floats:
        """Innovations (path, step, asset), through the inverse of the distribution function."""
        below = np.cumsum(self.masses, axis=0) - self.masses / 2
        u = [np.interp(rng.random((paths, steps)), column, _U) for column in below.T]
        return np.sinh(np.sinh(np.stack(u, axis=-1)))


class Innovations:
    """A ``law`` whose parameters are expressions in ``theta``, for innovations (time, asset)."""

    def __init__(self, law: Variable, theta: Variable, assets: int) -> None:
        op = law.owner.op if isinstance(law, Variable) and law.owner else None
        if getattr(op, "ndim_supp", None) != 0 or not law.dtype.startswith("float"):
            raise CovzooError(
                "innovation_law must return a continuous law of one number, such as "
                "pm.StudentT.dist(p.nu). Its parameters may run over the assets."
            )
        z = pt.dmatrix("z", shape=(None, assets))
        density = rewrite_pregrad(pm.logp(law, z))
        if density.ndim != 2 or rvs_in_graph(density):
            raise CovzooError(
                "innovation_law may take only numbers and entries of p, one for all assets or one "
                "for each. Add its parameters in parameters(self, returns)."
            )
        self.assets, self._graph = assets, (density, z, theta)
        with pm.Model(model=None) as model:
            pm.Potential("density", density)
        self.digest = fingerprint(model)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Innovations) and self.digest == other.digest

    @cached_property
    def _density(self) -> NumpyFunction:
        return NumpyFunction(self._graph[0])

    @cached_property
    def _gradient(self) -> NumpyFunction:
        total, inputs = self._graph[0].sum(), list(self._graph[1:])
        try:
            d_z, d_theta = pytensor.grad(total, inputs, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            raise CovzooError(
                "PyMC has no gradient of innovation_law's density. Choose another law, or write "
                "the density with pm.CustomDist.dist(..., logp=)."
            ) from error
        return NumpyFunction(rewrite_pregrad(pt.concatenate([total[None], d_theta, d_z.ravel()])))

    def densities(self, z: Floats, theta: Floats) -> Floats:
        """Each innovation's log density."""
        return self._density({"z": z, "theta": theta})

    def gradient(self, z: Floats, theta: Floats) -> tuple[float, Floats, Floats]:
        """Their sum, and its gradients in ``z`` and ``theta``."""
        found, size = self._gradient({"z": z, "theta": theta}), 1 + len(theta)
        return found[0], found[size:].reshape(z.shape), found[1:size]

    def table(self, theta: Floats) -> Table:
        """The law by quadrature, so that it needs no simulator and no formulas for its moments."""
        densities = np.exp(self.densities(np.tile(_NODES[:, None], self.assets), theta))
        masses = np.nan_to_num(densities) * _WIDTHS[:, None]
        if not np.allclose(total := masses.sum(axis=0), 1, atol=0.01):
            raise CovzooError(
                f"The density of innovation_law integrates to {total.min():.3g}, not 1. Give a "
                "proper law, with a centre near 0 and a spread near 1."
            )
        masses /= total
        mean, squares = _NODES @ masses, _NODES[:, None] ** 2 * masses
        # In a tail that has a variance these terms fall, however slowly.
        if (squares[[0, -1]] / _WIDTHS[0] * _NODES[-1] > squares.sum(axis=0) / 500).any():
            raise CovzooError(
                "The tails of innovation_law are too heavy to have a variance. Keep its priors to "
                "values that have one, such as degrees of freedom above 2.1."
            )
        return Table(masses, mean, squares.sum(axis=0) - mean**2)
