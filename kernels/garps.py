"""Structures for the GARPs, the entries of the modified Cholesky factor ``T = I - Phi``.

They are examples 4 to 7 of Dellaportas and Pourahmadi. Matrices are in the user's order of the
assets, so ``T`` is triangular only once its rows and columns are put in the model's order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, Literal, get_args

import numpy as np
from scipy.optimize import least_squares

from covzoo.kernels.compiled import Array, Floats

Structure = Literal[
    "unstructured", "banded", "exchangeable", "toeplitz", "polynomial", "box-cox", "tensor"
]
STRUCTURES = get_args(Structure)


def box_cox_gap(later: Array, earlier: Array, lam: Any, xp: ModuleType = np) -> Any:
    """``f(later) - f(earlier)`` for the Box-Cox transformation ``f``; ``xp`` as in `Garps`."""
    lam = xp.where(xp.abs(lam) < 1e-9, lam + 2e-9, lam)
    return (xp.expm1(lam * np.log(later)) - xp.expm1(lam * np.log(earlier))) / lam


@dataclass(frozen=True)
class Garps:
    """The map from a structure's parameters to the GARPs.

    Parameters
    ----------
    structure : str
    position : tuple of int
        Each asset's place in the model's order, from 0.
    bands : int
        How many subdiagonals are not zero.
    powers : tuple of int
        The powers of the lag in a polynomial, after the constant.
    per_lag : bool
        Whether a Box-Cox structure has a base and an exponent for each subdiagonal.
    """

    structure: str
    position: tuple[int, ...]
    bands: int
    powers: tuple[int, ...] = (1,)
    per_lag: bool = False

    @property
    def by_row(self) -> bool:
        """Whether each GARP is a parameter of its own, so that the rows share none."""
        return self.structure in ("unstructured", "banded")

    @property
    def linear(self) -> bool:
        return self.structure not in ("box-cox", "tensor")

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The asset regressed and its regressor, for each GARP. They are sorted by the first."""
        gaps = np.subtract.outer(self.position, self.position)
        rows, columns = np.nonzero((gaps > 0) & (gaps <= self.bands))
        return rows.copy(), columns.copy()

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """The paper's indices of each GARP, which count from 1 in the model's order."""
        place = np.array(self.position) + 1
        return place[self.pairs[0]], place[self.pairs[1]]

    @cached_property
    def lags(self) -> Array:
        return self.places[0] - self.places[1]

    @cached_property
    def design(self) -> Floats:
        """(GARP, parameter), for a shared structure: the linear map, or the choice of base."""
        if self.structure == "tensor":
            return np.eye(len(self.position))[self.pairs[0]]
        if self.structure == "polynomial":
            return np.power.outer(self.lags.astype(float), (0, *self.powers))
        if self.structure == "toeplitz" or self.per_lag:
            return np.eye(self.bands)[self.lags - 1]
        return np.ones((len(self.lags), 1))

    @property
    def size(self) -> int:
        """The length of ``garp``."""
        return len(self.lags) if self.by_row else self.design.shape[1]

    @property
    def exponents(self) -> int:
        """The length of ``lam``. The last subdiagonal has one entry, and so takes none."""
        if self.structure != "box-cox":
            return 0
        return min(self.bands, len(self.position) - 2) if self.per_lag else 1

    def labels(self, assets: Sequence[str]) -> list[str]:
        """A name for each element of ``garp``."""
        if self.by_row:
            return [f"{assets[i]}~{assets[j]}" for i, j in zip(*self.pairs, strict=True)]
        if self.structure == "tensor":
            return list(assets)
        if self.structure == "polynomial":
            return ["constant", *(f"lag^{power}" for power in self.powers)]
        return lag_labels(self.size, self.structure == "toeplitz" or self.per_lag)

    def entries(self, garp: Any, lam: Any = None, xp: ModuleType = np) -> Any:
        """The GARPs (..., pair) from ``garp`` (..., size). ``xp`` is NumPy or PyTensor's tensor."""
        if self.by_row:
            return garp
        # Halved and doubled, or PyTensor turns the product into indexing, whose gradient is slow.
        base = xp.dot(garp / 2, 2 * self.design.T)
        if self.structure == "tensor":
            return base * xp.dot(garp / 2, 2 * np.eye(len(self.position))[self.pairs[1]].T)
        if self.structure == "box-cox":
            which = self.lags - 1 if self.per_lag else np.zeros_like(self.lags)
            gap = box_cox_gap(*self.places, xp.concatenate([lam, np.ones(1)])[which], xp)
            return xp.sign(base) * xp.abs(base) ** gap
        return base

    def matrix(self, entries: Floats) -> Floats:
        """``T`` (..., asset, asset) from the GARPs (..., pair)."""
        T = np.tile(np.eye(len(self.position)), (*entries.shape[:-1], 1, 1))
        T[..., *self.pairs] = -entries
        return T

    def inverse(self, entries: Floats) -> Floats:
        """``L``, the inverse of ``T``, by substitution, which no size of the GARPs can break."""
        order = np.argsort(self.position)
        L = self.matrix(entries)[..., order, :][..., order]
        for i in range(1, len(order)):
            L[..., i : i + 1, :i] = -L[..., i : i + 1, :i] @ L[..., :i, :i]
        return L[..., self.position, :][..., self.position]

    def row(self, asset: int) -> slice:
        """Where an asset's GARPs lie among the pairs."""
        return slice(*np.searchsorted(self.pairs[0], [asset, asset + 1]))

    def fit(self, z: Floats, variances: Floats | None = None) -> tuple[Floats, Floats]:
        """Least squares ``garp`` and ``lam`` for returns (time, asset).

        A shared structure weighs each innovation by the inverse of ``variances`` (time, asset),
        or else by that of its own mean square. Costs O(time x asset^2), or asset^3 with weights.
        """
        gram = z.T @ z
        gram += 1e-13 * np.diag(np.diag(gram))
        if self.by_row:
            regressors = [self.pairs[1][self.row(i)] for i in range(len(gram))]
            rows = [
                np.linalg.solve(gram[np.ix_(j, j)], gram[i, j]) for i, j in enumerate(regressors)
            ]
            return np.concatenate(rows), np.ones(0)
        guess = np.r_[np.full(self.size, 0.0 if self.linear else 0.2), np.ones(self.exponents)]
        scale, root = np.sqrt(np.diag(gram) / len(z)), np.linalg.cholesky(gram)
        for _ in range(3):
            guess = self._least_squares(root / scale[:, None, None], guess)
            T = self.matrix(self.entries(guess[: self.size], guess[self.size :]))
            scale = np.linalg.norm(T @ root, axis=1) / np.sqrt(len(z))
        if variances is not None:
            grams = np.array([(z.T / column) @ z for column in variances.T])
            roots = np.linalg.cholesky(grams * (1 + 1e-12 * np.eye(len(gram))))
            guess = self._least_squares(roots, guess)
        garp = guess[: self.size]
        # A tensor product is the same for garp and -garp.
        flip = self.structure == "tensor" and garp.sum() < 0
        return -garp if flip else garp, guess[self.size :]

    def _least_squares(self, roots: Floats, guess: Floats) -> Floats:
        """Minimise the sum over assets of ``|T[i] @ roots[i]|^2``."""

        def errors(vector: Floats) -> Floats:
            T = self.matrix(self.entries(vector[: self.size], vector[self.size :]))
            return (T[:, None, :] @ roots).ravel()

        # Starting values must lie well inside the default priors.
        limit = np.full(len(guess), {"box-cox": 0.99, "tensor": 5.0}.get(self.structure, np.inf))
        limit[self.size :] = 3.0
        return least_squares(errors, guess, bounds=(-limit, limit), x_scale="jac", max_nfev=30).x


def lag_labels(count: int, per_lag: bool) -> list[str]:
    """Names for a parameter that each subdiagonal has, or that all share."""
    return [f"lag {lag + 1}" for lag in range(count)] if per_lag else ["all"]


def garch_series(position: tuple[int, ...], standardise: bool) -> Array:
    """The assets with GARCH innovations. The first standardised return has a variance of one."""
    return np.flatnonzero(position) if standardise else np.arange(len(position))
