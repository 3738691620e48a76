"""What UWAR is given, checked; and its option A, in the forms that its graph and kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.models.core.options import Data, Labelled, require_choice
from covzoo.models.core.priors import Priors, where
from covzoo.models.parts.sequential.inputs import (
    by_label,
    covariance_option,
    fixed,
    numbers,
    sequential_dataset,
)

Form = Literal["identity", "scalar", "diagonal", "full"]
FORMS = ("scalar", "diagonal", "full")
# Each entry of A that is inferred costs a gradient in every Hessian.
_MOST_ENTRIES = 1000


@dataclass(frozen=True)
class Autoregression:
    """The options ``A`` and ``order``, and whether there is a ``Lambda``."""

    A: Any
    order: int
    with_lambda: bool

    @property
    def _lags(self) -> tuple[int, ...]:
        return (self.order,) if self.order > 1 else ()

    @property
    def known(self) -> Floats | None:
        """A, unless it is inferred. It has an axis of lags only above order 1."""
        if self.A == "identity":
            return np.full(self._lags, self.order**-0.5)
        return None if self.A in FORMS else numbers("A", self.A)

    @property
    def dims(self) -> tuple[str, ...]:
        lag, known = where(lag=self.order > 1), self.known
        axes = FORMS.index(self.A) if known is None else known.ndim - len(lag)
        return lag + ("asset", "asset2")[:axes]

    def ordered(self, assets: list[str]) -> Floats | None:
        """The known A, checked and in the order of these assets."""
        if (known := self.known) is None:
            return None
        if isinstance(self.A, Mapping):
            if self.order > 1:
                raise CovzooError(
                    "Above order 1, A takes no labels. Give an array with a row for each lag, and "
                    "the assets in the order of the returns."
                )
            known = by_label("A", self.A, assets, min(known.ndim, 2))
        p, lag = len(assets), self._lags
        if known.shape not in (shapes := [lag, (*lag, p), (*lag, p, p)]):
            raise CovzooError(
                f"A has shape {known.shape}. At order {self.order} on {p} assets a scalar, "
                f"diagonal or full A has shape {shapes[0]}, {shapes[1]} or {shapes[2]}."
            )
        if not self.with_lambda and np.linalg.matrix_rank(np.hstack(self.matrices(known, p))) < p:
            raise CovzooError("A is singular, and so would every precision be. Give it full rank.")
        return known

    def matrices(self, A: Any, p: int) -> Any:
        """A as (lag, asset, asset2), whether it is an array or a tensor."""
        if "asset2" in self.dims:
            return A.reshape((self.order, p, p))
        return A.reshape((self.order, p if "asset" in self.dims else 1, 1)) * np.eye(p)

    def identity(self, p: int, first_lag: float, later_lags: float) -> Any:
        """The identity in A's form, times a number at each lag."""
        identity = (np.array(1.0), np.ones(p), np.eye(p))[FORMS.index(self.A)]
        lags = np.multiply.outer([first_lag] + [later_lags] * (self.order - 1), identity)
        return np.array(lags[0]) if self.order == 1 else lags


def check_uwar_discount(delta: Any) -> None:
    """Refuse a delta for which UWAR's forecasts have no covariance."""
    if not isinstance(delta, float | int) or not 2 / 3 < delta < 1:
        raise CovzooError(
            f"delta must be a number in the range 2/3 < delta < 1, such as 0.95; not {delta!r}. "
            "Leave it out to infer it."
        )


def check_options(A: Autoregression, delta: float | None, priors: Priors) -> None:
    """Refuse options that are out of range, or that contradict the priors."""
    whole_number("order", A.order, 1)
    if A.A is None or isinstance(A.A, str):
        require_choice("A", A.A, Form)
    if fixed(delta, priors, "delta") is not None:
        check_uwar_discount(fixed(delta, priors, "delta"))
    for name, known in (("A", A.known), ("delta", delta)):
        if known is not None and isinstance(priors, Mapping) and name in priors:
            cure = 'Set A="scalar", "diagonal" or "full"' if name == "A" else "Leave it out"
            raise CovzooError(f"{name} is fixed, so it can have no prior. {cure} to infer it.")


def uwar_dataset(
    data: Data, A: Autoregression, Lambda: Labelled | None, mean: Labelled, first: Labelled | None
) -> xr.Dataset:
    """The returns, with the options that go by asset. ``first`` is the initial covariance."""
    returns = as_returns(data)
    assets = list(returns.columns)
    centre = by_label("mean", mean, assets, 1)
    dataset = sequential_dataset(returns, first, centre)
    if Lambda is not None:
        matrix = covariance_option("Lambda", Lambda, assets, singular=True)
        dataset["Lambda"] = ("asset", "asset2"), matrix
    if A.A == "full" and (entries := A.order * len(assets) ** 2) > _MOST_ENTRIES:
        raise CovzooError(
            f"A full A has {entries:,} entries here, and at most {_MOST_ENTRIES:,} can be "
            'inferred in practice. Use A="diagonal" or "scalar".'
        )
    A.ordered(assets)
    return dataset.assign(mean=("asset", centre))
