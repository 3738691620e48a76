"""BEKK (Engle and Kroner 1995), as in Chib, Nardari and Shephard (2006), section 5.2."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.models.core.fit import Fit
from covzoo.models.core.priors import parameter
from covzoo.models.distributions.covariance_laws import FullBekk, Vech
from covzoo.models.distributions.garch_priors import stationary_pair
from covzoo.models.distributions.matrix_priors import root_product, triangle_start
from covzoo.models.distributions.recursive_law import RecursiveLaw
from covzoo.models.results.rival_data import MATRIX
from covzoo.models.rivals.base import Parameters, Rival

_LARGE = 'BEKK(structure="scalar", targeting=True), DCC with method="ml", or CholeskyGARCH'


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
        the others 25.
    targeting : bool
        For the scalar model: ``intercept = (1 - A^2 - B^2) S``, which allows 100 assets.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``intercept``, ``A``, ``B``, ``nu`` and ``mu``.

    Examples
    --------
    >>> fit = cz.BEKK("diagonal", errors="t").fit(returns, method="ml")  # doctest: +SKIP
    """

    structure: str = "full"
    _: KW_ONLY
    targeting: bool = False

    _command_name: ClassVar[str] = "bekk"
    _default_tune: ClassVar[int] = 500

    def __post_init__(self) -> None:
        self._require_choice("structure", "full", "diagonal", "scalar")
        self._require_choice("targeting", True, False)
        if self.targeting and self.structure != "scalar":
            raise CovzooError(
                'targeting=True needs structure="scalar": in the others the intercept that it '
                "implies need not be positive definite."
            )
        super().__post_init__()

    @property
    def _own_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("intercept",) * (not self.targeting) + ("A", "B")

    def _law(self) -> type[RecursiveLaw]:
        return FullBekk if self.structure == "full" else Vech

    def _limit(self) -> tuple[int, str]:
        if self.structure == "full":
            return 12, f'structure="diagonal" up to 25 assets; beyond that {_LARGE}'
        return (100, "OrthogonalGARCH or CholeskyGARCH") if self.targeting else (25, _LARGE)

    def _parameters(self, data: xr.Dataset) -> None:
        if not self.targeting:
            S = data["moment"].to_numpy()
            parameter("intercept", MATRIX, self.priors, lambda: root_product("intercept", S))
        if self.structure == "full":
            sd = np.sqrt(data["variance"].to_numpy())
            unit, eye = sd[:, None] / sd, np.eye(len(sd))
            parameter(
                "A", MATRIX, self.priors, lambda: pm.Normal("A", eye / 4, unit / 5, dims=MATRIX)
            )
            parameter(
                "B", MATRIX, self.priors, lambda: pm.Normal("B", 0.9 * eye, unit / 10, dims=MATRIX)
            )
        else:
            dims = ("asset",) if self.structure == "diagonal" else ()
            stationary_pair(self.priors, "A", "B", dims, power=2)

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        S, A, B = data["moment"].to_numpy(), parameters["A"], parameters["B"]
        intercept = (1 - A**2 - B**2) * S if self.targeting else parameters["intercept"]
        if self.structure == "full":
            return intercept, A, B, S
        A, B = A * np.ones(len(S)), B * np.ones(len(S))
        return intercept, A[:, None] * A, B[:, None] * B, S

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        size = data.sizes["asset"]
        one: Any = {"full": np.eye(size), "diagonal": np.ones(size), "scalar": 1.0}[self.structure]
        return {"A": 0.2 * one, "B": 0.97 * one} | triangle_start("intercept", size, 0.14)

    def _notes(self, fit: Fit) -> list[str]:
        if self.structure != "full" or fit._edited:
            return []
        A, B = (fit._draws(name).mean(axis=0) for name in "AB")
        radius = np.abs(np.linalg.eigvals(np.kron(A, A) + np.kron(B, B))).max()
        if radius < 1:
            return []
        return [
            f"The fitted process is not stationary (spectral radius {radius:.4f}): "
            "its long forecasts grow without bound."
        ]
