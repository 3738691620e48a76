"""BEKK (Engle and Kroner 1995), as in Chib, Nardari and Shephard (2006), section 5.2."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import parameter, where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.covariance_laws import FullBekk, Vech
from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.rival import Rival, RivalInference, RivalResults, observe
from covzoo.models.rivals.matrix_priors import normal_weights, root_product, triangle_start
from covzoo.samplers.step import Changes

_LARGE = 'BEKK(structure="scalar", targeting=True), DCC with method="ml", or CholeskyGARCH'
_OVERFITS = (
    "Full BEKK's likelihood can have several peaks, and its maximum tends to overfit. "
    'method="map" or structure="diagonal" usually forecasts better.'
)


@dataclass(frozen=True)
class BEKK(Rival):
    """A covariance that is a quadratic form in yesterday's returns and covariance.

    ::

        H[t + 1] = intercept + A y[t] y[t]' A' + B H[t] B'

    ``H[0]`` is the sample's second moment S.

    Parameters
    ----------
    structure : {"full", "diagonal", "scalar"}
        ``A`` and ``B`` are then matrices, diagonals or numbers. Full takes up to 12 assets, and
        the others 25. Fit the full model by MCMC or ``method="map"``: its priors shrink it towards
        the diagonal one, and maximum likelihood overfits.
    targeting : bool
        For the scalar model: ``intercept = (1 - A^2 - B^2) S``, which allows 100 assets.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``intercept``, ``A``, ``B``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.BEKK("diagonal", errors="t").fit(returns, method="ml")
    """

    structure: Literal["full", "diagonal", "scalar"] = "full"
    _: KW_ONLY
    targeting: bool = False

    command_name = "bekk"

    def __post_init__(self) -> None:
        if self.targeting and self.structure != "scalar":
            raise CovzooError(
                'targeting=True needs structure="scalar": in the others the intercept that it '
                "implies need not be positive definite."
            )
        super().__post_init__()

    @property
    def prior_names(self) -> tuple[str, ...]:
        return where(intercept=not self.targeting, A=True, B=True) + super().prior_names

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            S, priors = data["moment"].to_numpy(), self.priors
            if self.structure == "full":
                observe(self, data, FullBekk, *self._full_parameters(S), S)
                return model
            if not self.targeting:
                C = parameter("intercept", MATRIX, priors, lambda: root_product("intercept", S))
            dims = ("asset",) if self.structure == "diagonal" else ()
            A, B = stationary_pair(priors, "A", "B", dims, power=2)
            if self.targeting:
                C = (1 - A**2 - B**2) * S
            A, B = A * np.ones(len(S)), B * np.ones(len(S))
            observe(self, data, Vech, C, A[:, None] * A, B[:, None] * B, S)
        return model

    def inference(self) -> Inference:
        limit = (100, "OrthogonalGARCH or CholeskyGARCH") if self.targeting else (25, _LARGE)
        if self.structure == "full":
            limit = 12, f'structure="diagonal" up to 25 assets; beyond that {_LARGE}'
        return RivalInference(self, self._initial, limit, tune=500)

    def results(self, record: Record) -> Results:
        return (FullResults if self.structure == "full" else RivalResults)(record)

    def _full_parameters(self, S: Floats) -> tuple[Variable, Variable, Variable]:
        """Priors that shrink towards a stationary diagonal model, as the likelihood overfits."""
        eye, priors = np.eye(len(S)), self.priors
        C = parameter("intercept", MATRIX, priors, lambda: root_product("intercept", S, 0.15, 0.05))
        A = parameter("A", MATRIX, priors, lambda: normal_weights("A", eye / 4, S, 0.1, 0.04))
        # To first order, this B keeps the long-run covariance at S. The data hold B close to it,
        # on a ridge that is curved in A and C; the sampler moves B's offset, which is not.
        steady = eye - (C + A @ S @ A.T) @ np.linalg.inv(S) / 2
        B = parameter("B", MATRIX, priors, lambda: normal_weights("B", steady, S, 0.02, 0.01))
        return C, A, B

    def _initial(self, data: xr.Dataset) -> Changes:
        size = data.sizes["asset"]
        one: Any = {"full": np.eye(size), "diagonal": np.ones(size), "scalar": 1.0}[self.structure]
        return {"A": 0.2 * one, "B": 0.97 * one} | triangle_start("intercept", size, 0.14)


class FullResults(RivalResults):
    """With the warnings that the full model needs."""

    def notes(self) -> list[str]:
        if self.record.edited:
            return []
        A, B = (self.record.draws(name).mean(axis=0) for name in "AB")
        notes = [_OVERFITS] if self.record.idata.attrs["method"] == "ml" else []
        if (radius := np.abs(np.linalg.eigvals(np.kron(A, A) + np.kron(B, B))).max()) >= 1:
            notes.append(
                f"The fitted process is not stationary (spectral radius {radius:.4f}): "
                "its long forecasts grow without bound."
            )
        return notes
