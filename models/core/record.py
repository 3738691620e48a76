"""A fit's draws and data, as its results read them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array


@dataclass
class Record:
    """What was fitted, and what came of it.

    Attributes
    ----------
    graph : function
        The spec's, from data to the model.
    built : pm.Model, optional
        The model of these data, if it is at hand.
    stand_in : str, optional
        The saved description of a spec that could not be rebuilt in full.
    cache : dict
        What results have read off the graph. An updated fit shares it.
    """

    idata: xr.DataTree
    graph: Callable[[xr.Dataset], pm.Model]
    built: pm.Model | None = None
    stand_in: str | None = None
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def data(self) -> xr.Dataset:
        return self.idata["observed_data"].to_dataset()

    @property
    def assets(self) -> list[str]:
        return self.idata["observed_data"]["asset"].to_numpy().tolist()

    @property
    def edited(self) -> list[str]:
        """The terms whose law the results cannot follow."""
        return self.idata.attrs.get("edited", "").split()

    @property
    def lost(self) -> list[str]:
        """The Python objects of the spec that its file could not hold."""
        return [] if self.stand_in is None else json.loads(self.stand_in)["python_objects"]

    def model(self, *, any_priors: bool = False) -> pm.Model:
        """The fitted model; with ``any_priors``, one that differs from it in priors at most."""
        if self.built is not None:
            return self.built
        if any_priors and not self.idata.attrs.get("own_laws"):
            return self.graph(self.data)
        if self.stand_in is not None:
            raise CovzooError(
                "This fit was made with Python objects that a file cannot hold (custom priors "
                "or an edited model). Give them back with cz.load(path, spec=...)."
            )
        if self.idata.attrs.get("own_model"):
            raise CovzooError(
                "This fit was made with model=, which a file cannot hold. Build that model "
                "again, or put the edit in a subclass so that cz.load(path, spec=...) has it."
            )
        self.built = self.graph(self.data)
        return self.built

    def draws(self, name: str, group: str = "posterior") -> Array:
        """A variable with its chains end to end: (sample, ...)."""
        array = self.idata[group][name].to_numpy()
        return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])

    def rng(self, random_seed: int | None = None) -> np.random.Generator:
        """A generator from this seed, or else from the fit's own."""
        if random_seed is None:
            return np.random.default_rng([int(self.idata.attrs["random_seed"]), 1])
        return np.random.default_rng(random_seed)

    def continued(self, idata: xr.DataTree) -> Self:
        """The record of the same fit with more days."""
        return replace(self, idata=idata, built=None)

    def require_structure(self, what: str, terms: Sequence[str] | None = None) -> None:
        """Refuse a result that assumes the unedited law of ``terms`` (by default, of any)."""
        edited = [term for term in self.edited if terms is None or term in terms]
        if edited:
            raise CovzooError(
                f"The law of {', '.join(edited)} was edited, and {what} would assume the old one. "
                "Work from fit.idata and fit.model instead, with pm.sample_posterior_predictive."
            )
