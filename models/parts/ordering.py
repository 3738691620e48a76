"""What the models that put their assets in an order share: the order, and a structure on it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import listed
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garps import Garps
from covzoo.models.core.fit import Fit
from covzoo.models.core.spec import returns_dataset
from covzoo.models.parts.recursion_results import FilteredSpec


@dataclass(frozen=True)
class OrderedSpec(FilteredSpec):
    """The options ``structure``, ``order``, ``bands``, ``power``, ``per_lag`` and ``mean``."""

    structure: str = "unstructured"
    _: KW_ONLY
    order: str | Sequence[str] = "variance"
    bands: int | None = None
    power: int | Sequence[int] = 1
    per_lag: bool = False
    mean: bool = False

    def __post_init__(self) -> None:
        self._require_choice("per_lag", True, False)
        self._require_choice("mean", True, False)
        super().__post_init__()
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

    def _garps(self, position: Any) -> Garps:
        places = tuple(np.asarray(position).tolist())
        return Garps(self.structure, places, self._bands(len(places)), self._powers, self.per_lag)

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
        returns = as_returns(data, missing=False)
        if returns.shape[1] < 2:
            raise CovzooError(
                f"{type(self).__name__} needs at least two assets. For one, CCC is plain GARCH."
            )
        dataset = returns_dataset(returns)
        variance = np.mean(np.square(self._centred(dataset)), axis=0)
        position = np.argsort(self._sequence(returns))
        return dataset.assign(position=("asset", position), variance=("asset", variance))

    def _centred(self, data: xr.Dataset) -> Floats:
        y = data["y"].to_numpy()
        return np.subtract(y, y.mean(axis=0) if self.mean else 0.0, order="C")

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

    def _require_identified(self, garps: Garps) -> None:
        """Refuse a structure with more parameters than the GARPs that it has to describe."""
        count, entries = garps.size + garps.exponents, len(garps.lags)
        room = garps.bands if self.structure == "polynomial" else entries
        if count > room:
            raise CovzooError(
                f'structure="{self.structure}" has {count} parameters here, but only {room} '
                "different GARPs to describe. Give more assets or bands, or a simpler structure."
            )

    def _notes(self, fit: Fit) -> list[str]:
        names = np.array(fit.assets)[np.argsort(fit._data["position"].to_numpy())].tolist()
        shown = names if len(names) <= 12 else [*names[:6], "...", *names[-3:]]
        how = "by rising variance" if self.order == "variance" else "as given"
        return [f"The model orders the assets {how}: {', '.join(shown)}."]
