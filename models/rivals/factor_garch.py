"""Factor GARCH: Dellaportas and Pourahmadi, section 2."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from covzoo.data.errors import whole_number
from covzoo.kernels.garch import GARCH
from covzoo.kernels.static_factors import triangular_fit
from covzoo.models.core.options import Data
from covzoo.models.core.priors import parameter
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import garch_parameters, garch_start
from covzoo.models.parts.leaders import (
    checked_leaders,
    factor_dataset,
    leader_notes,
    loading_pattern,
)
from covzoo.models.parts.moments import residuals
from covzoo.models.parts.rival import Rival, RivalInference, RivalResults, observe
from covzoo.models.rivals.garch_laws import Factors
from covzoo.samplers.step import Changes


@dataclass(frozen=True)
class FactorGARCH(Rival):
    """Returns driven by a few factors, with GARCH(1,1) variances for factors and residuals.

    For process r (the assets' residuals e, then the factors f)::

        y[t] = B @ f[t] + e[t]
        h[t + 1, r] = omega[r] + alpha[r] * E[shock[t, r]^2 | y up to t] + beta[r] * h[t, r]
        H[t] = B diag(h[t, factors]) B' + diag(h[t, assets])

    The shocks are not seen, so their expected squares drive the variances. Each factor has a
    leader: an asset that loads one on it, and zero on all later factors.

    Parameters
    ----------
    factors : int
    leaders : "auto" or list of str
        "auto" takes them from a static factor fit.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``B`` (its free entries), ``omega``, ``alpha``, ``beta``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(start="2013", end="2014")
    >>> fit = cz.FactorGARCH(2, leaders=["EUR", "AUD"]).fit(returns, method="ml")
    """

    factors: int = 1
    _: KW_ONLY
    leaders: Literal["auto"] | Sequence[str] = "auto"

    command_name = "factor-garch"

    def __post_init__(self) -> None:
        whole_number("factors", self.factors, 1)
        object.__setattr__(self, "leaders", checked_leaders(self.leaders, self.factors))
        super().__post_init__()

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        y = pd.DataFrame(residuals(dataset), dataset.indexes["time"], dataset.indexes["asset"])
        dataset["leads"] = factor_dataset(y, self.factors, self.leaders)["leads"]
        leaders = np.argsort(dataset["leads"].to_numpy())[-self.factors :]
        B, variances, _ = triangular_fit(y.to_numpy(), leaders)
        coords = loading_pattern(dataset)[2]
        labels = {dim: np.array(coords[dim]) for dim in ("process", "factor", "loading")}
        return dataset.assign_coords(labels).assign(
            static_B=(("asset", "factor"), B), before=("process", variances)
        )

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("B", *GARCH, *super().prior_names)

    def graph(self, data: xr.Dataset) -> pm.Model:
        pattern, free, _ = loading_pattern(data)
        variance = data["variance"].to_numpy()
        of_leaders = variance[pattern.argmax(axis=0)]
        unit = np.sqrt(variance[:, None] / of_leaders)[free]
        default = partial(pm.Normal, "B_free", 0, 3 * unit, dims="loading")
        with pm.Model(coords=dict(data.indexes)) as model:
            B_free = parameter("B_free", ("loading",), self.priors, default, key="B")
            B = pt.as_tensor(pattern)[free].set(B_free)
            B = pm.Deterministic("B", B, dims=("asset", "factor"))
            garch = garch_parameters(self.priors, np.r_[variance, of_leaders], "process")
            observe(self, data, Factors, *garch, B, data["before"].to_numpy())
        return model

    def inference(self) -> Inference:
        limit = 500 // (3 + self.factors), "fewer factors, OrthogonalGARCH or FactorSV"
        return RivalInference(self, self._initial, limit)

    def results(self, record: Record) -> Results:
        return LeaderResults(record)

    def _initial(self, data: xr.Dataset) -> Changes:
        B_free = data["static_B"].to_numpy()[loading_pattern(data)[1]]
        return garch_start(data["before"].to_numpy()) | {"B_free": B_free}


class LeaderResults(RivalResults):
    def notes(self) -> list[str]:
        return leader_notes(self.record.data)
