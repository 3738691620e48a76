"""A fitted model."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.data.labels import asset_names
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast, by_asset
from covzoo.models.core.margins import Margins
from covzoo.models.core.options import Data, Labelled, Options, call
from covzoo.models.core.overview import fit_card, model_name
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import as_regressors, rows_ahead
from covzoo.models.core.results import Results
from covzoo.models.core.saving import save
from covzoo.models.core.to_arviz import to_arviz
from covzoo.models.inference.base import Draws
from covzoo.models.inference.memory import require_memory
from covzoo.models.inference.workers import DaskClient

Quantiles = Sequence[float] | None
Assets = Sequence[str | int] | None

# Path draws are worked through in pieces of about this many draws times days times entries.
_PIECE = 20_000_000
_OF_RESIDUALS = (
    "The mean changes from day to day, so the paths of covariance, correlation and volatility are "
    "the residuals'. Forecasts are of the returns, with the mean's own risk in them."
)


class Fitted(Options, Protocol):
    """What a fit asks of its spec."""

    def graph(self, data: xr.Dataset) -> pm.Model: ...

    def scored(self, data: xr.Dataset) -> xr.Dataset: ...

    def results(self, record: Record) -> Results: ...

    @property
    def sample_further(self) -> Callable[..., "Fit[Any]"]: ...


class Fit[S: Fitted]:
    """The result of ``spec.fit`` or ``covzoo.load``.

    Attributes
    ----------
    spec : Spec
    idata : xarray.DataTree
        The draws, the data and the state at the last day, in ArviZ's layout.
    """

    def __init__(self, spec: S, idata: xr.DataTree, model: pm.Model | None = None) -> None:
        self.spec = spec
        self.record = Record(idata, spec.graph, model)

    def __repr__(self) -> str:
        chains, draws = (self.idata["posterior"].sizes.get(dim, 1) for dim in ("chain", "draw"))
        return (
            f"<Fit of {model_name(self.spec, self.record)}: {len(self.assets)} assets, "
            f"{self.record.data.sizes['time']} days, {chains} x {draws} draws>"
        )

    def _repr_html_(self) -> str:
        return fit_card(model_name(self.spec, self.record), self.record, self.notes)

    @property
    def assets(self) -> list[str]:
        """The names of the series, in the user's order."""
        return self.record.assets

    @property
    def idata(self) -> xr.DataTree:
        return self.record.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self.record.idata = idata

    @property
    def results(self) -> Results:
        """The family's own part of the methods below. It is internal."""
        return self.spec.results(self.record)

    @property
    def model(self) -> pm.Model:
        """The PyMC model."""
        return self.record.model()

    @property
    def notes(self) -> list[str]:
        """How the data were treated, such as the count of returns taken as missing."""
        notes = self.results.notes() + self.record.oddities
        return notes + ([_OF_RESIDUALS] if self.record.mean_varies else [])

    def covariance(self, quantiles: Quantiles = None, *, assets: Assets = None) -> xr.DataArray:
        """Each day's covariance matrix: its posterior mean, (time, asset, asset2).

        Under a mean that changes from day to day it is the residuals', as ``attrs["of"]`` says.

        Parameters
        ----------
        quantiles : sequence of float, optional
            For bands, such as ``[0.05, 0.95]``: the result gains a first dimension ``quantile``.
        assets : sequence of str, optional
            Only these.
        """
        return self._path("covariance", quantiles, assets)

    def correlation(self, quantiles: Quantiles = None, *, assets: Assets = None) -> xr.DataArray:
        """Each day's correlation matrix, like :meth:`covariance`."""
        return self._path("correlation", quantiles, assets)

    def volatility(self, quantiles: Quantiles = None, *, assets: Assets = None) -> xr.DataArray:
        """Each day's standard deviations, (time, asset), like :meth:`covariance`."""
        return self._path("volatility", quantiles, assets)

    def forecast(
        self,
        steps: int = 1,
        *,
        draws: int = 10_000,
        random_seed: int | None = None,
        x: Data | None = None,
    ) -> Forecast:
        """Forecast the next ``steps`` days from ``draws`` simulated paths.

        Without a ``random_seed`` the fit's own is used, so a fit always gives the same forecast.
        With ``x``, a row of regressors for each step, the forecast is conditional on them. Without
        it, any regressors are simulated from their own past, so that their risk is in the forecast.
        """
        steps, draws = whole_number("steps", steps, 1), whole_number("draws", draws, 1)
        self.record.require_structure("forecasts")
        for sentence in self.record.oddities:
            warn(sentence)
        assets = len(self.assets)
        require_memory(
            8 * 3 * steps * assets * (draws + assets),
            f"A forecast of {draws:,} paths of {steps:,} steps for {assets:,} assets",
            "Lower draws= or steps=.",
        )
        if (rows := self._regressors(x, needed=False)) is not None:
            rows = rows_ahead(rows, self.record.data.indexes["time"], steps)
        forecast = self._given(rows).forecast(steps, draws, self.record.rng(random_seed))
        if "x" in self.record.data:
            for array in (forecast.covariance, forecast.draws):
                array.attrs["x"] = "simulated from its past" if x is None else "as given"
        return forecast

    def log_predictive(
        self, new: Data | None = None, *, x: Data | None = None, **options: Any
    ) -> xr.DataArray:
        """For each day, log p(y_t | all before t): of the ``new`` days, or else the fitted ones.

        A fit with regressors needs the new days' ``x``, and each density is conditional on it.
        """
        self.record.require_structure("predictive densities")
        results = self._given(self._regressors(x, needed=new is not None))
        return call(self.spec, results.log_predictive, new, **options)

    def update(self, new: Data, *, x: Data | None = None, **more_data: Any) -> "Fit[S]":
        """A fit whose state has moved through the ``new`` days, with the parameters as fitted.

        A fit with regressors needs the new days' ``x``.
        """
        self.record.require_structure("updates")
        updated = copy(self)
        results = self._given(self._regressors(x, needed=True))
        updated.record = self.record.continued(call(self.spec, results.update, new, **more_data))
        return updated

    def extend(
        self,
        draws: Draws = "auto",
        *,
        cores: int | None = None,
        progressbar: bool = True,
        executor: Executor | DaskClient | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> "Fit[S]":
        """A fit with ``draws`` more in each chain, from where this one's chains stopped.

        ``"auto"`` adds draws until they converge, up to the model's cap again. The other arguments
        are those of ``spec.fit``.
        """
        if "tuning_steps" not in self.idata["posterior"].attrs:
            raise CovzooError(
                'This fit has no chains to extend. For a point estimate, fit with method="mcmc". '
                "For a pool, extend its members' fits and join them with Pool.of."
            )
        if "fitted_days" in self.idata.attrs:
            raise CovzooError(
                "This fit was updated, and its chains have not seen the new days. Extend the fit "
                "before the update, or fit again to all the days."
            )
        where = {"cores": cores, "executor": executor, "checkpoint": checkpoint}
        return self.spec.sample_further(self.record, draws, progressbar=progressbar, **where)

    def pit(
        self, new: Data | None = None, *, weights: Labelled | None = None, **more: Any
    ) -> xr.DataArray:
        """Each return's probability of being undercut, by its forecast from the days before it.

        If the model is right, a series' values are uniform on (0, 1) and independent over time.

        Parameters
        ----------
        new : DataFrame or array, optional
            Days after the fit's. Left out, the fitted days are taken.
        weights : sequence, dict or Series, optional
            For this portfolio, (time,), instead of each asset, (time, asset).
        **more
            What :meth:`update` takes with the new days, such as ``x``.
        """
        return self._of_margins("pit", new, weights, more)

    def residuals(
        self, new: Data | None = None, *, weights: Labelled | None = None, **more: Any
    ) -> xr.DataArray:
        """Returns less their one-day forecast's mean, over its standard deviation.

        If the model is right they have mean 0 and variance 1. The arguments are those of
        :meth:`pit`.
        """
        return self._of_margins("residuals", new, weights, more)

    def margins(self, new: Data | None, weights: Floats, **more: Any) -> Margins:
        """What :meth:`pit` and the checks rest on. It is internal."""
        self.record.require_structure("one-day forecasts")
        own = {"of": more.pop("of")} if "of" in more else {}
        if new is None and (stray := [name for name, given in more.items() if given is not None]):
            raise CovzooError(f"{stray[0]}= goes with new days. Pass those too, or leave it out.")
        fit = self if new is None else self.update(new, **more)
        first = 0 if new is None else self.record.data.sizes["time"]
        return call(self.spec, fit.results.margins, first, weights, **own)

    def to_arviz(
        self,
        *,
        draws: int | None = None,
        random_seed: int | None = None,
        of: str | None = None,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """A new tree with the groups that ArviZ's checks and comparisons read.

        ``log_likelihood`` and ``posterior_predictive`` are of each fitted day given the days before
        it. A group that cannot be valid is left out with a warning, which ``attrs`` repeats.

        Parameters
        ----------
        draws : int, optional
            How many the posterior is thinned to. By default 1,000, or as many as
            ``az.psense_summary`` needs; 100 where each takes a run of a particle filter; and fewer
            if the data are large.
        of : {"rcov", "returns"}, optional
            What counts as observed in a model of realized covariances. By default the matrices.
        """
        scored = self.record.scored(self.spec.scored(self.record.fitted_data))
        rng = self.record.rng(random_seed)
        return to_arviz(self.results, scored, of, draws, rng, progressbar)

    def checks(self) -> dict[str, Check]:
        """The model's own diagnostics by name; ``covzoo.plot_check`` draws them."""
        return self.results.checks()

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which ``covzoo.load`` and ArviZ open."""
        save(self.spec, self.record, path)

    def _of_margins(
        self, name: str, new: Data | None, weights: Labelled | None, more: dict[str, Any]
    ) -> xr.DataArray:
        assets = self.assets
        held = np.empty((0, len(assets))) if weights is None else by_asset(weights, assets)[None]
        if len(held) and not held.any():
            raise CovzooError("The weights are all zero. Give some asset a weight.")
        margins = self.margins(new, held, **more)
        values, coords = getattr(margins, name), {"time": margins.time.to_numpy()}
        values, coords = (
            (values[:, -1], coords) if len(held) else (values, coords | {"asset": assets})
        )
        return xr.DataArray(values, coords, name=name, attrs={"of": margins.of})

    def _regressors(self, x: Data | None, needed: bool) -> pd.DataFrame | None:
        data = self.record.idata["observed_data"]
        if "x" not in data:
            if x is not None:
                raise CovzooError("This fit has no regressors. Leave x out, or fit with x=.")
            return None
        if x is None and needed:
            raise CovzooError("This fit has regressors. Pass those of the new days too, as x=.")
        return None if x is None else as_regressors(x, data["regressor"].to_numpy().tolist())

    def _given(self, x: pd.DataFrame | None) -> Results:
        return self.results if x is None else self.spec.results(replace(self.record, later_x=x))

    def _path(self, kind: Kind, quantiles: Quantiles, assets: Assets) -> xr.DataArray:
        every = self.assets
        names = every if assets is None else asset_names(assets)
        if unknown := [name for name in names if name not in every]:
            raise CovzooError(f"There is no asset {unknown[0]!r}; choose from {', '.join(every)}.")
        if not names:
            raise CovzooError("assets is empty. Name some, or leave it out for all.")
        chosen = np.array([every.index(name) for name in names])
        coords: dict[str, Any] = {"time": self.record.data["time"].to_numpy(), "asset": names}
        if quantiles is not None:
            levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
            if not ((levels >= 0) & (levels <= 1)).all():
                raise CovzooError(f"quantiles lie between 0 and 1, unlike {quantiles!r}.")
            coords = {"quantile": levels} | coords
        cells = self.record.data.sizes["time"] * len(names) ** (1 if kind == "volatility" else 2)
        require_memory(
            8 * 2 * cells * len(coords.get("quantile", [None])),
            f"The {kind} of {len(names):,} assets on {self.record.data.sizes['time']:,} days",
            "Ask for a few at a time, with assets=[...].",
        )
        attrs = {"of": "residuals"} if self.record.mean_varies else {}
        if kind == "volatility":
            entries = self._entries(kind, coords.get("quantile"), chosen, chosen)
            return xr.DataArray(entries, coords, name=kind, attrs=attrs)
        rows, columns = np.tril_indices(len(names))
        entries = self._entries(kind, coords.get("quantile"), chosen[rows], chosen[columns])
        matrices = np.empty((*entries.shape[:-1], len(names), len(names)))
        matrices[..., rows, columns] = matrices[..., columns, rows] = entries
        return xr.DataArray(matrices, coords | {"asset2": names}, name=kind, attrs=attrs)

    def _entries(self, kind: Kind, levels: Floats | None, rows: Array, columns: Array) -> Floats:
        results = self.results
        if levels is None and (mean := results.path_mean(kind, rows, columns)) is not None:
            return mean
        kept = next((self.idata[g] for g in ("paths", "state") if g in self.idata.children), None)
        samples = 1 if kept is None else kept.sizes.get("chain", 1) * kept.sizes.get("draw", 1)
        width = max(_PIECE // (max(samples, 200) * self.record.data.sizes["time"]), 1)
        pieces = []
        for first in range(0, len(rows), width):
            some = slice(first, first + width)
            draws = entries_of(kind, results.covariance_draws, rows[some], columns[some])
            pieces.append(draws.mean(axis=0) if levels is None else np.quantile(draws, levels, 0))
        return np.concatenate(pieces, axis=-1)
