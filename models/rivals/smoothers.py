"""Averages of past returns' products: weighted, over a window, and over the whole sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.models.core.options import Data
from covzoo.models.core.priors import parameter
from covzoo.models.inference.base import Inference
from covzoo.models.parts.covariance_laws import Constant, Vech, Window
from covzoo.models.parts.rival import Rival, RivalInference, observe


@dataclass(frozen=True)
class EWMA(Rival):
    """The exponentially weighted moving average of RiskMetrics.

    ::

        H[t + 1] = decay * H[t] + (1 - decay) * y[t] y[t]'

    ``H[0]`` is the sample's second moment.

    Parameters
    ----------
    decay : float, optional
        Between 0 and 1; RiskMetrics uses 0.94. Left out, it is inferred.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``decay``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> cz.EWMA(0.94).fit(returns).forecast(1).covariance
    """

    decay: float | None = None

    command_name = "ewma"

    def __post_init__(self) -> None:
        super().__post_init__()
        prior = self.priors.get("decay") if isinstance(self.priors, Mapping) else None
        if self.decay is not None and prior is not None:
            raise CovzooError("decay is both fixed and in priors=. Give one of the two.")
        decay = prior if isinstance(prior, Real) else self.decay
        if decay is not None and not (isinstance(decay, int | float) and 0 < decay < 1):
            raise CovzooError(f"decay must be between 0 and 1, such as 0.94; not {decay!r}.")

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("decay", *super().prior_names)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            priors = self.priors if self.decay is None else {"decay": self.decay}
            decay = parameter("decay", (), priors, lambda: pm.Uniform("decay", 0, 1))
            S = data["moment"].to_numpy()
            B = decay * np.ones(S.shape)
            observe(self, data, Vech, np.zeros(S.shape), 1 - B, B, S)
        return model

    def inference(self) -> Inference:
        return RivalInference(self, lambda data: {"decay": 1 - 1 / (15 + 5 * data.sizes["asset"])})


@dataclass(frozen=True)
class RollingWindow(Rival):
    """The mean of ``y[t] y[t]'`` over the last ``window`` days.

    Days before the data count as the sample's second moment. A forecast holds the next day's
    covariance for all steps.

    Parameters
    ----------
    window : int
        More than the number of assets. The default is that of Chib, Nardari and Shephard (2006).
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> cz.RollingWindow(250).fit(returns).correlation()
    """

    window: int = 104

    command_name = "rolling-window"

    def __post_init__(self) -> None:
        whole_number("window", self.window, 2)
        super().__post_init__()

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        days, assets = dataset["y"].shape
        if not assets < self.window <= days:
            raise CovzooError(
                f"window must be more than the {assets} assets, or the covariance is singular, "
                f"and at most the {days} days; not {self.window}."
            )
        return dataset

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            observe(self, data, Window, data["moment"].to_numpy(), self.window)
        return model


@dataclass(frozen=True)
class ConstantCovariance(Rival):
    """The mean of ``y[t] y[t]'`` over the fitted days, on every day. Updates leave it as it is.

    Parameters
    ----------
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``. The moment is then about the sample mean.
    priors : dict, optional
        For ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> cz.ConstantCovariance().fit(returns[:"2013"]).log_predictive(returns["2014":]).sum()
    """

    command_name = "constant-covariance"

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            observe(self, data, Constant, data["moment"].to_numpy())
        return model
