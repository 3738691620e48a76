"""A fitted model."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.overview import fit_card, model_name
from covzoo.models.inference.memory import require_memory

if TYPE_CHECKING:
    from covzoo.models.core.spec import Spec

Quantiles = Sequence[float] | None
Assets = Sequence[str] | None

# Path draws are worked through in pieces of about this many draws times days times entries.
_PIECE = 20_000_000


class Fit:
    """The result of ``spec.fit`` or ``covzoo.load``.

    Attributes
    ----------
    spec : Spec
    idata : xarray.DataTree
        The draws, the data and the state at the last day, in ArviZ's layout.
    """

    def __init__(self, spec: "Spec", idata: xr.DataTree, model: pm.Model | None = None) -> None:
        self.spec = spec
        self.idata = idata
        self._model = model
        self._stand_in: str | None = None
        """The saved description of a spec that could not be rebuilt in full."""

    def __repr__(self) -> str:
        chains, draws = (self.idata["posterior"].sizes.get(dim, 1) for dim in ("chain", "draw"))
        return (
            f"<Fit of {model_name(self)}: {len(self.assets)} assets, "
            f"{self._data.sizes['time']} days, {chains} x {draws} draws>"
        )

    def _repr_html_(self) -> str:
        return fit_card(self)

    @property
    def assets(self) -> list[str]:
        """The names of the series, in the user's order."""
        return self._data["asset"].to_numpy().tolist()

    @property
    def model(self) -> pm.Model:
        """The PyMC model."""
        if self._model is None:
            if self._stand_in is not None:
                raise CovzooError(
                    "This fit was made with Python objects that a file cannot hold (custom priors "
                    "or an edited model). Give them back with cz.load(path, spec=...)."
                )
            if self.idata.attrs.get("own_model"):
                raise CovzooError(
                    "This fit was made with model=, which a file cannot hold. Build that model "
                    "again, or put the edit in a subclass so that cz.load(path, spec=...) has it."
                )
            self._model = self.spec._graph(self._data)
        return self._model

    @property
    def notes(self) -> list[str]:
        """How the data were treated, such as the count of returns taken as missing."""
        return self.spec._notes(self)

    def covariance(self, quantiles: Quantiles = None, *, assets: Assets = None) -> xr.DataArray:
        """Each day's covariance matrix: its posterior mean, (time, asset, asset2).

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
        self, steps: int = 1, *, draws: int = 10_000, random_seed: int | None = None
    ) -> Forecast:
        """Forecast the next ``steps`` days from ``draws`` simulated paths.

        Without a ``random_seed`` the fit's own is used, so a fit always gives the same forecast.
        """
        steps, draws = whole_number("steps", steps, 1), whole_number("draws", draws, 1)
        self._require_structure("forecasts")
        assets = len(self.assets)
        require_memory(
            8 * 3 * steps * assets * (draws + assets),
            f"A forecast of {draws:,} paths of {steps:,} steps for {assets:,} assets",
            "Lower draws= or steps=.",
        )
        return self.spec._forecast(self, steps, draws, self._rng(random_seed))

    def log_predictive(self, new: Any = None, **options: Any) -> xr.DataArray:
        """For each day, log p(y_t | all before t): of the ``new`` days, or else the fitted ones."""
        self._require_structure("predictive densities")
        return self.spec._log_predictive(self, new, **options)

    def update(self, new: Any, **more_data: Any) -> "Fit":
        """A fit whose state has moved through the ``new`` days, with the parameters as fitted."""
        self._require_structure("updates")
        updated = Fit(self.spec, self.spec._update(self, new, **more_data))
        updated._stand_in = self._stand_in
        return updated

    def checks(self) -> dict[str, Check]:
        """The model's own diagnostics by name; ``covzoo.plot_check`` draws them."""
        return self.spec._checks(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which ``covzoo.load`` and ArviZ open."""
        from covzoo.models.core.saving import save

        save(self, path)

    @property
    def _data(self) -> xr.Dataset:
        return self.idata["observed_data"].to_dataset()

    @property
    def _edited(self) -> list[str]:
        return self.idata.attrs.get("edited", "").split()

    def _draws(self, name: str, group: str = "posterior") -> Array:
        """A variable with its chains end to end: (sample, ...)."""
        array = self.idata[group][name].to_numpy()
        return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])

    def _rng(self, random_seed: int | None = None) -> np.random.Generator:
        if random_seed is None:
            return np.random.default_rng([int(self.idata.attrs["random_seed"]), 1])
        return np.random.default_rng(random_seed)

    def _require_structure(self, what: str, terms: Sequence[str] | None = None) -> None:
        """Refuse a result that assumes the unedited law of ``terms`` (by default, of any)."""
        edited = [term for term in self._edited if terms is None or term in terms]
        if edited:
            raise CovzooError(
                f"The law of {', '.join(edited)} was edited, and {what} would assume the old one. "
                "Work from fit.idata and fit.model instead, with pm.sample_posterior_predictive."
            )

    def _path(self, kind: str, quantiles: Quantiles, assets: Assets) -> xr.DataArray:
        every = self.assets
        names = every if assets is None else [assets] if isinstance(assets, str) else list(assets)
        if unknown := [name for name in names if name not in every]:
            raise CovzooError(f"There is no asset {unknown[0]!r}; choose from {', '.join(every)}.")
        if not names:
            raise CovzooError("assets is empty. Name some, or leave it out for all.")
        chosen = np.array([every.index(name) for name in names])
        coords: dict[str, Any] = {"time": self._data["time"].to_numpy(), "asset": names}
        if quantiles is not None:
            levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
            if not ((levels >= 0) & (levels <= 1)).all():
                raise CovzooError(f"quantiles lie between 0 and 1, unlike {quantiles!r}.")
            coords = {"quantile": levels} | coords
        cells = self._data.sizes["time"] * len(names) ** (1 if kind == "volatility" else 2)
        require_memory(
            8 * 2 * cells * len(coords.get("quantile", [None])),
            f"The {kind} of {len(names):,} assets on {self._data.sizes['time']:,} days",
            "Ask for a few at a time, with assets=[...].",
        )
        if kind == "volatility":
            entries = self._entries(kind, coords.get("quantile"), chosen, chosen)
            return xr.DataArray(entries, coords, name=kind)
        rows, columns = np.tril_indices(len(names))
        entries = self._entries(kind, coords.get("quantile"), chosen[rows], chosen[columns])
        matrices = np.empty((*entries.shape[:-1], len(names), len(names)))
        matrices[..., rows, columns] = matrices[..., columns, rows] = entries
        return xr.DataArray(matrices, coords | {"asset2": names}, name=kind)

    def _entries(self, kind: str, levels: Floats | None, rows: Array, columns: Array) -> Floats:
        if levels is None and (mean := self.spec._path_mean(self, kind, rows, columns)) is not None:
            return mean
        kept = next((self.idata[g] for g in ("paths", "state") if g in self.idata.children), None)
        samples = 1 if kept is None else kept.sizes.get("chain", 1) * kept.sizes.get("draw", 1)
        width = max(_PIECE // (max(samples, 200) * self._data.sizes["time"]), 1)
        pieces = []
        for first in range(0, len(rows), width):
            i, j = rows[first : first + width], columns[first : first + width]
            if kind == "correlation":
                own, where = np.unique(np.r_[i, j], return_inverse=True)
                both = self.spec._covariance_draws(self, np.r_[i, own], np.r_[j, own])
                sd = np.sqrt(both[..., len(i) :])
                draws = both[..., : len(i)] / sd[..., where[: len(i)]] / sd[..., where[len(i) :]]
            else:
                draws = self.spec._covariance_draws(self, i, j)
                draws = np.sqrt(draws) if kind == "volatility" else draws
            pieces.append(draws.mean(axis=0) if levels is None else np.quantile(draws, levels, 0))
        return np.concatenate(pieces, axis=-1)
