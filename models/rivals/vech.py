"""Diagonal and matrix-diagonal VECH, as in Dellaportas and Pourahmadi, section 5.2."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from covzoo.models.core.priors import parameter
from covzoo.models.parts.covariance_laws import Vech
from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.parts.rival import Parameters, Rival
from covzoo.models.rivals.matrix_priors import near_rank_one, root_product, triangle_start


@dataclass(frozen=True)
class VECH(Rival):
    """A GARCH(1,1) process for each variance and each covariance.

    Entry by entry::

        H[t + 1] = intercept + A * y[t] y[t]' + B * H[t]

    ``A`` and ``B`` are positive semidefinite, with the diagonals ``alpha`` and ``beta``.

    Parameters
    ----------
    structure : {"diagonal", "matrix-diagonal"}
        Matrix-diagonal has a positive definite ``intercept``. Diagonal asks only that of
        ``floor = intercept / (1 - B)``, the covariance after a long run of zero returns. Either
        keeps every H positive definite. Both take up to 15 assets.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For ``floor`` or ``intercept`` (by the structure), ``A``, ``B``, ``nu`` and ``mu``.

    Examples
    --------
    >>> fit = cz.VECH("matrix-diagonal").fit(returns, method="ml")  # doctest: +SKIP
    """

    structure: str = "diagonal"

    _command_name: ClassVar[str] = "vech"

    def __post_init__(self) -> None:
        self._require_choice("structure", "diagonal", "matrix-diagonal")
        super().__post_init__()

    @property
    def _own_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return "floor" if self.structure == "diagonal" else "intercept", "A", "B"

    def _law(self) -> type[RecursiveLaw]:
        return Vech

    def _limit(self) -> tuple[int, str]:
        return 15, 'BEKK("diagonal") up to 25 assets; beyond that DCC or CholeskyGARCH'

    def _parameters(self, data: xr.Dataset) -> None:
        S, name = data["moment"].to_numpy(), self._own_priors[0]
        constant = parameter(name, MATRIX, self.priors, lambda: root_product(name, S))
        given = self.priors if isinstance(self.priors, Mapping) else {}
        weights = {n: parameter(n, MATRIX, given, NotImplemented) for n in "AB" if n in given}
        names = {"A": "alpha", "B": "beta"}
        if len(weights) < 2:
            # A given matrix sets its own diagonal, and so the room that is left for the other's.
            held = {names[n]: lambda *_, n=n: pt.diagonal(weights[n]) for n in weights}
            diagonals = stationary_pair(held, "alpha", "beta", ("asset",))
            for n, diagonal in zip("AB", diagonals, strict=True):
                if n not in weights:
                    weights[n] = near_rank_one(n, diagonal)
        if self.structure == "diagonal":
            pm.Deterministic("intercept", constant * (1 - weights["B"]), dims=MATRIX)

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        first, A, B = data["moment"].to_numpy(), parameters["A"], parameters["B"]
        if self.structure == "diagonal":
            # As if every earlier product had been the sample's: H then never falls below the floor.
            first = parameters["floor"] + A / (1 - B) * first
        return parameters["intercept"], A, B, first

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        size = data.sizes["asset"]
        start = {"alpha": np.full(size, 0.04), "beta": np.full(size, 0.94)}
        start |= triangle_start("A", size - 1, 0.1) | triangle_start("B", size - 1, 0.03)
        return start | triangle_start("intercept", size, 0.14) | triangle_start("floor", size, 0.58)
