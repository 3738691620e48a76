"""What the models that put their assets in an order share: the order, and a structure on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import listed
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garps import Garps
from covzoo.kernels.incomplete import completed
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.spec import returns_dataset


@dataclass(frozen=True)
class Ordering:
    """The options of ``CholeskyGARCH`` that order the assets and put a structure on them."""

    structure: str
    order: str | Sequence[str]
    bands: int | None
    power: int | Sequence[int]
    per_lag: bool
    mean: bool

    def __post_init__(self) -> None:
        if self.order not in ("variance", "given") and not isinstance(self.order, tuple):
            raise CovzooError(
                f'order must be "variance", "given" or a list of asset names; not {self.order!r}.'
            )
        if self.bands is not None:
            whole_number("bands", self.bands, 1)
        powers = self._powers
        whole = all(isinstance(power, Integral) and power for power in powers)
        if not powers or not whole or len(set(powers)) < len(powers):
            raise CovzooError(
                "power must be a whole number other than 0, or a list of different ones; "
                f"not {self.power!r}."
            )
        for option, unset, owner in (("power", 1, "polynomial"), ("per_lag", False, "box-cox")):
            if getattr(self, option) != unset and self.structure != owner:
                raise CovzooError(f'{option} belongs to structure="{owner}". Leave it out.')

    @property
    def _powers(self) -> tuple[Any, ...]:
        return self.power if isinstance(self.power, tuple) else (self.power,)

    def _bands(self, assets: int) -> int:
        usual = 1 if self.structure in ("banded", "ma") else assets - 1
        return min(self.bands or usual, assets - 1)

    def garps(self, position: ArrayLike) -> Garps:
        places = tuple(np.asarray(position).tolist())
        return Garps(self.structure, places, self._bands(len(places)), self._powers, self.per_lag)

    def dataset(self, data: Data, model: str) -> xr.Dataset:
        """The returns, with each asset's ``position`` in the order and its ``variance``."""
        returns = as_returns(data)
        if returns.shape[1] < 2:
            raise CovzooError(f"{model} needs at least two assets. For one, CCC is plain GARCH.")
        dataset = returns_dataset(returns)
        variance = np.nanmean(np.square(self.residuals(dataset)), axis=0)
        position = np.argsort(self._sequence(returns))
        return dataset.assign(position=("asset", position), variance=("asset", variance))

    def residuals(self, data: xr.Dataset) -> Floats:
        y = data["y"].to_numpy()
        return np.subtract(y, np.nanmean(y, axis=0) if self.mean else 0.0, order="C")

    def centred(self, data: xr.Dataset) -> Floats:
        """The residuals with any gaps filled, for regressions that need whole rows."""
        return completed(self.residuals(data))

    def _sequence(self, returns: pd.DataFrame) -> Array:
        """The columns in the model's order."""
        names = list(returns.columns)
        if self.order == "given":
            return np.arange(len(names))
        if self.order == "variance":
            # Rounded, so that series scaled to one variance keep their order in any unit.
            variance = returns.var().to_numpy()
            return np.argsort(np.round(np.log(variance / variance[0]), 9), kind="stable")
        wanted = [str(name) for name in self.order]
        if sorted(wanted) != sorted(names):
            raise CovzooError(
                f"order must name each asset once: {listed(names)}. It has {listed(wanted)}."
            )
        return np.array([names.index(name) for name in wanted])

    def require_identified(self, garps: Garps) -> None:
        """Refuse a structure with more parameters than the GARPs that it has to describe."""
        count, entries = garps.size + garps.exponents, len(garps.lags)
        room = garps.bands if self.structure == "polynomial" else entries
        if count > room:
            raise CovzooError(
                f'structure="{self.structure}" has {count} parameters here, but only {room} '
                "different GARPs to describe. Give more assets or bands, or a simpler structure."
            )

    def notes(self, record: Record) -> list[str]:
        """The order, in words."""
        names = np.array(record.assets)[np.argsort(record.data["position"].to_numpy())].tolist()
        shown = names if len(names) <= 12 else [*names[:6], "...", *names[-3:]]
        how = "by rising variance" if self.order == "variance" else "as given"
        return [f"The model orders the assets {how}: {', '.join(shown)}."]
