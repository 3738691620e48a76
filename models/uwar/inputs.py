"""UWAR's option A, in the forms that its graph and its kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import where
from covzoo.models.parts.sequential.inputs import (
    by_label,
    numbers,
)

FORMS = ("scalar", "diagonal", "full")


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
