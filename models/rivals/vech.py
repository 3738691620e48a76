"""Diagonal and matrix-diagonal VECH, as in Dellaportas and Pourahmadi, section 5.2."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.models.core.priors import parameter
from covzoo.models.inference.base import Inference
from covzoo.models.parts.covariance_laws import Vech
from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.rival import Rival, RivalInference, observe
from covzoo.models.rivals.matrix_priors import near_rank_one, root_product, triangle_start
from covzoo.samplers.step import Changes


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
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.VECH("matrix-diagonal").fit(returns, method="ml")
    """

    structure: Literal["diagonal", "matrix-diagonal"] = "diagonal"

    command_name = "vech"

    @property
    def prior_names(self) -> tuple[str, ...]:
        constant = "floor" if self.structure == "diagonal" else "intercept"
        return (constant, "A", "B", *super().prior_names)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            S, name = data["moment"].to_numpy(), self.prior_names[0]
            C = parameter(name, MATRIX, self.priors, lambda: root_product(name, S))
            (A, B), first = self._weights(), S
            if self.structure == "diagonal":
                # As if every earlier product had been the sample's: H then stays above the floor.
                first = C + A / (1 - B) * S
                C = pm.Deterministic("intercept", C * (1 - B), dims=MATRIX)
            observe(self, data, Vech, C, A, B, first)
        return model

    def inference(self) -> Inference:
        beyond = 'BEKK("diagonal") up to 25 assets; beyond that DCC or CholeskyGARCH'
        return RivalInference(self, self._initial, (15, beyond))

    def _weights(self) -> tuple[Variable, Variable]:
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
        return weights["A"], weights["B"]

    def _initial(self, data: xr.Dataset) -> Changes:
        size = data.sizes["asset"]
        start = {"alpha": np.full(size, 0.04), "beta": np.full(size, 0.94)}
        start |= triangle_start("A", size - 1, 0.1) | triangle_start("B", size - 1, 0.03)
        return start | triangle_start("intercept", size, 0.14) | triangle_start("floor", size, 0.58)
