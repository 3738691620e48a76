"""The moments and draws of standardised errors, from their log densities alone."""

from collections.abc import Mapping

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.formula import Formula

NODES = 256
# Evenly spaced in asinh(z), which reaches far enough for the variance of a t law near nu = 2.
_U, _SPACING = np.linspace(-12, 12, NODES, retstep=True)
_Z = np.sinh(_U)
_PROBES = (-1.7, 0.6)
_LAWS_AT_ONCE = 128

Arrays = Mapping[str, Floats]


class ShockLaws:
    """By quadrature of ``log_density``, which has an output for each row of its input ``z``.

    Lanes whose densities agree at two points count as one law, which is integrated once.
    """

    def __init__(self, log_density: Formula, factors: int) -> None:
        self.log_density, self.count, self.factors = log_density, len(log_density.outputs), factors
        self._weights = np.random.default_rng(0).uniform(1, 2, (len(_PROBES), self.count))
        self._signature = np.empty(0)

    def moments(self, arrays: Arrays) -> tuple[Floats, Floats]:
        """Means and variances (row, lane)."""
        self._integrate(arrays)
        return self._mean[:, self._law], self._variance[:, self._law]

    def draw(self, arrays: Arrays, rng: np.random.Generator) -> Floats:
        """One draw (row, lane)."""
        self._integrate(arrays)
        rows, levels = np.arange(self.count)[:, None], rng.random((self.count, len(self._law)))
        node = np.zeros(levels.shape, dtype=int)
        for width in NODES >> np.arange(1, NODES.bit_length()):
            node += width * (self._cdf[rows, self._law, node + width - 1] < levels)
        return np.sinh(_U[node] + _SPACING * rng.uniform(-0.5, 0.5, levels.shape))

    def signature(self, arrays: Arrays, f: float = 0.0) -> Floats:
        """A number for each lane that tells its laws apart, with all factors at ``f``."""
        inputs = {**arrays, "f": np.full(self.factors, f)}
        found = [self.log_density(**inputs, z=np.full(self.count, z)) for z in _PROBES]
        return np.tensordot(self._weights, np.fmax(found, -1e3))

    def _integrate(self, arrays: Arrays) -> None:
        signature = self.signature(arrays)
        if signature.shape == self._signature.shape and np.allclose(signature, self._signature, 0):
            return
        _, lanes, self._law = np.unique(signature.round(6), return_index=True, return_inverse=True)
        parts = np.array_split(lanes, -(-len(lanes) // _LAWS_AT_ONCE))
        tables = zip(*(self._table(arrays, part) for part in parts), strict=True)
        self._mean, self._variance, self._cdf = (np.concatenate(each, axis=1) for each in tables)
        self._signature = signature

    def _table(self, arrays: Arrays, lanes: Array) -> tuple[Floats, Floats, Array]:
        inputs = {n: x[:, lanes.repeat(NODES)] if x.ndim == 2 else x for n, x in arrays.items()}
        inputs |= {"z": np.tile(_Z, (self.count, len(lanes))), "f": np.zeros(self.factors)}
        density = np.exp(np.fmax(self.log_density(**inputs), -700)).reshape(self.count, -1, NODES)
        mass = density * (np.cosh(_U) * _SPACING)
        if np.abs((total := mass.sum(axis=2, keepdims=True)) - 1).max() > 0.1:
            raise CovzooError(
                "The law of the returns or factors does not integrate to one around the location "
                "and sd that its hook was given. Return a proper density of about that place and "
                "width, and put a mean in mean_term."
            )
        mass /= total
        mean, squares = mass @ _Z, mass * _Z**2
        diverges = (squares[..., [0, -1]] >= squares[..., [8, -9]].clip(1e-12)).any(axis=2)
        variance = np.where(diverges, np.inf, squares.sum(axis=2) - mean**2)
        return mean, variance, mass.cumsum(axis=2).astype(np.float32)
