"""A fit's draws and data, as its results read them."""

import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.regressors import rows_of
from covzoo.models.parts.growing import appended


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
    later_x : DataFrame, optional
        The user's ``x=`` of the days after the last, for the length of one call.
    stamp : str, optional
        The fingerprint that ``built`` had when it was fitted, if the user may change it.
    """

    idata: xr.DataTree
    graph: Callable[[xr.Dataset], pm.Model]
    built: pm.Model | None = None
    stand_in: str | None = None
    cache: dict[Hashable, Any] = field(default_factory=dict)
    later_x: pd.DataFrame | None = None
    stamp: str | None = None

    @property
    def data(self) -> xr.Dataset:
        return self.idata["observed_data"].to_dataset()

    @property
    def fitted_data(self) -> xr.Dataset:
        """The data without the days that updates added."""
        return self.data.isel(time=slice(self.idata.attrs.get("fitted_days")))

    def extended(self, days: pd.Index, **rows: Floats) -> xr.Dataset:
        """The data with new ``days``: their ``y`` or ``rcov`` as given, and ``x`` as the user gave.

        Data that do not run over time stay as fitted, and the earlier days are not copied.
        """
        data = self.data
        if "x" in data:
            assert self.later_x is not None, "Fit asks for it."
            rows["x"] = rows_of(self.later_x, days)
        time = pd.Index(appended(data.indexes["time"].to_numpy(), days.to_numpy()), copy=False)
        longer = {n: (data[n].dims, appended(data[n].to_numpy(), new)) for n, new in rows.items()}
        return data.drop_dims("time").assign_coords(time=time.rename("time")).assign(longer)

    @property
    def assets(self) -> list[str]:
        return self.idata["observed_data"]["asset"].to_numpy().tolist()

    @property
    def names(self) -> list[str]:
        """The posterior's variables, but for those that only repeat another's entries."""
        variables = self.idata["posterior"].data_vars
        return [str(name) for name, draws in variables.items() if "repeats" not in draws.attrs]

    @property
    def edited(self) -> list[str]:
        """The terms whose law the results cannot follow."""
        return self.idata.attrs.get("edited", "").split()

    @property
    def oddities(self) -> list[str]:
        """What was found in the fitted data that can spoil the results."""
        return self.idata.attrs.get("oddities", "").splitlines()

    @property
    def mean_varies(self) -> bool:
        """Whether the returns have a mean that changes from day to day."""
        groups = [self.idata, *self.idata.children.values()]
        return any(group.attrs.get("mean_varies") for group in groups)

    @property
    def lost(self) -> list[str]:
        """The Python objects of the spec that its file could not hold."""
        return [] if self.stand_in is None else json.loads(self.stand_in)["python_objects"]

    def model(self, *, any_priors: bool = False, fitted: bool = False) -> pm.Model:
        """The fitted model; with ``any_priors``, one that differs from it in priors at most.

        With ``fitted`` it leaves out the days that updates added.
        """
        fitted = fitted and "fitted_days" in self.idata.attrs
        data = self.fitted_data if fitted else self.data
        attrs = self.idata.attrs
        by_hand = attrs.get("own_model") and attrs.get("laws_by_hand", attrs.get("own_laws"))
        rebuilt = any_priors and not by_hand and not (self.stand_in and attrs.get("own_laws"))
        # The user may go on to change a model that they hold. Its fixed values are in the draws.
        if self.built is not None and not fitted and not (rebuilt and self.stamp):
            return self.built
        if rebuilt:
            return self.graph(data)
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
        if fitted:
            return self.graph(data)
        self.built = self.graph(data)
        return self.built

    def draws(self, name: str, group: str = "posterior") -> Array:
        """A variable with its chains end to end: (sample, ...)."""
        array = self.idata[group][name].to_numpy()
        return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])

    def scored(self, stated: xr.Dataset) -> xr.Dataset:
        """What the graph is a density of, given what the spec ``stated`` that it is."""
        if "scored" not in self.idata.children:
            return stated
        return stated.assign(self.idata["scored"].to_dataset().data_vars)

    def parameters(self, samples: Array) -> list[dict[str, Array]]:
        """The posterior's variables at each of these draws, counted with the chains end to end."""
        every = {str(name): self.draws(str(name)) for name in self.idata["posterior"].data_vars}
        return [{name: np.array(draws[i]) for name, draws in every.items()} for i in samples]

    def rng(self, random_seed: int | None = None) -> np.random.Generator:
        """A generator from this seed, or else from the fit's own."""
        if random_seed is None:
            return np.random.default_rng([int(self.idata.attrs["random_seed"]), 1])
        return np.random.default_rng(random_seed)

    def continued(self, idata: xr.DataTree) -> Self:
        """The record of the same fit with more days."""
        return replace(self, idata=idata, built=None, stamp=None)

    def at_draw(self, chain: int, draw: int, random_seed: int) -> Self:
        """The record of a fit that had only this draw, for results on the fitted days.

        The other groups give their nearest kept draw. The cache is the same for all such records,
        less what rests on the posterior.
        """
        at = self.idata["posterior"]["draw"].to_numpy()[draw]
        groups: dict[str, xr.Dataset | xr.DataTree] = {}
        for name, group in self.idata.children.items():
            if {"chain", "draw"} <= set(group.sizes):
                nearest = np.abs(group["draw"].to_numpy() - at).argmin()
                one = group.to_dataset().isel(chain=[chain], draw=[nearest])
                groups[name] = one.assign_coords(chain=[0], draw=[0])
            elif name not in ("filter", "filtered", "observed_data"):
                groups[name] = group if group.children else group.to_dataset()
        tree = xr.DataTree.from_dict(groups | {"observed_data": self.fitted_data})
        tree.attrs = {name: x for name, x in self.idata.attrs.items() if name != "fitted_days"}
        tree.attrs["random_seed"] = str(random_seed)
        built = None if "fitted_days" in self.idata.attrs else self.built
        cache = self.cache.setdefault("at one draw", {})
        for key in [key for key, value in cache.items() if not _is_of_the_graph(key, value)]:
            del cache[key]
        return replace(self, idata=tree, built=built, cache=cache)

    def require_structure(self, what: str, terms: Sequence[str] | None = None) -> None:
        """Refuse a result that assumes the unedited law of ``terms`` (by default, of any)."""
        edited = [term for term in self.edited if terms is None or term in terms]
        if edited:
            raise CovzooError(
                f"The law of {', '.join(edited)} was edited, and {what} would assume the old one. "
                "fit.to_arviz() and cz.plot_replicates(fit) simulate from the edited graph."
            )


def _is_of_the_graph(key: Hashable, cached: object) -> bool:
    return key == "law" or getattr(cached, "of_the_graph", False)
