"""Covariance paths, forecasts, densities and simulations of a Wishart-RCOV model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import day_name, default_names
from covzoo.data.rcov import as_rcov, labelled
from covzoo.data.read_rcov import read_rcov
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov import predictive
from covzoo.kernels.wishart_rcov.history import History
from covzoo.kernels.wishart_rcov.paths import Parameters
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast, warn_of_unknown_mean
from covzoo.models.inference.likelihood import LikelihoodSpec
from covzoo.models.inference.sampling import Run
from covzoo.models.parts.inverse_wishart import InverseWishartRV
from covzoo.models.wishart_rcov.checks import fit_checks, window_check
from covzoo.models.wishart_rcov.inputs import (
    check_matrix,
    check_nu,
    fixed_windows,
    following_days,
    rcov_dataset,
)
from covzoo.models.wishart_rcov.law import simulate_process
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.wishart_rcov.atlas import Chart, survey
from covzoo.samplers.wishart_rcov.start import WishartStart
from covzoo.samplers.wishart_rcov.target import Conditional, WishartTarget

# The series from which the check of persistence is simulated.
_CHECK_SERIES = 96


class WishartResults(LikelihoodSpec):
    """All of :class:`~covzoo.WishartRCOV` but its options, graph and steps."""

    components: int | None
    windows: Sequence[int] | None
    max_window: int

    _of_rcov = True

    def simulate(
        self,
        days: int,
        *,
        d: Any,
        nu: float,
        A: Any,
        initial: Any = None,
        random_seed: int | np.random.Generator | None = None,
    ) -> xr.Dataset:
        """Simulate from a spec whose ``windows`` are fixed.

        Parameters
        ----------
        days : int
        d : (component,)
        nu : float
        A : (asset, asset2)
        initial : (time, asset, asset2), optional
            The matrices before the first day, at least as many as the longest window. Left out,
            the path starts in its stationary law.

        Returns
        -------
        xarray.Dataset
            ``rcov`` (time, asset, asset2) and ``returns`` (time, asset), with days from 0.

        Examples
        --------
        >>> spec = cz.WishartRCOV(windows=[1, 5, 22], max_window=22)  # doctest: +SKIP
        >>> data = spec.simulate(1000, d=[0.3, 0.3, 0.3], nu=15, A=np.eye(3))  # doctest: +SKIP
        >>> fit = spec.fit(data.rcov, returns=data.returns)  # doctest: +SKIP
        """
        days = whole_number("days", days, 1)
        if (windows := self._fixed_windows) is None:
            raise CovzooError("To simulate, fix the windows: WishartRCOV(windows=[1, 5, 22]).")
        names = A["asset"].to_numpy().tolist() if "asset" in getattr(A, "coords", ()) else None
        powers, matrix = np.atleast_1d(np.asarray(d, float)), np.atleast_2d(np.asarray(A, float))
        if powers.shape != (len(windows),) or not np.isfinite(powers).all():
            raise CovzooError(f"d must be {len(windows)} finite numbers, one for each window.")
        if initial is not None:
            past = as_rcov(initial, min_days=windows[-1], fresh=windows[-1] == 1)
            initial, names = past.to_numpy(), past["asset"].to_numpy().tolist()
        names = names or default_names(len(matrix))
        check_matrix(matrix, len(names))
        check_nu(np.asarray(nu, float), len(names))
        parameters = Parameters(
            powers[None], np.array([windows]), np.array([float(nu)]), matrix[None]
        )
        rng = np.random.default_rng(random_seed)
        matrices, returns = simulate_process(rng, initial, parameters, days)
        rcov = labelled(matrices, pd.RangeIndex(days), names)
        return xr.Dataset({"rcov": rcov, "returns": (("time", "asset"), returns)})

    @property
    def _count(self) -> int:
        assert self.components is not None
        return self.components

    @property
    def _fixed_windows(self) -> Sequence[int] | None:
        return (1,) if self._count == 1 else fixed_windows(self.windows, self.priors)

    def _prepare(self, data: Any, returns: Any = None, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
        return rcov_dataset(data, returns, self.max_window)

    def _read(self, path: str, **options: Any) -> xr.DataArray:
        return read_rcov(path, **options)

    def _scored(self, data: xr.Dataset) -> xr.Dataset:
        modelled = xr.DataArray(np.arange(data.sizes["time"]) >= self.max_window, dims="time")
        scored = super()._scored(data)
        return scored.assign(rcov=data["rcov"].where(modelled))

    def _target(self, graph: Graph) -> WishartTarget:
        law = graph.model["A"].owner if "A" in graph.free else None
        if law is not None and isinstance(law.op, InverseWishartRV):
            return WishartTarget(graph, self.max_window, law.op.dist_params(law))
        return WishartTarget(graph, self.max_window, None)

    def _start(self, graph: Graph) -> Mapping[str, Any]:
        return WishartStart(self._target(graph))(np.random.default_rng(0))

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        inferred = any(rv.name == "window" for rv in model.free_RVs)
        if inferred and method != "mcmc":
            model = pm.do(model, {"window": self._likeliest_windows(Graph(model))})
        idata = super()._estimate(model, data, method, run, paths)
        idata.attrs["paths"] = paths * run.chains
        idata.attrs["windows_inferred"] = int(inferred)
        idata.attrs["mean_varies"] = int("y" in data and "y_mean" not in model.named_vars)
        return idata

    def _likeliest_windows(self, graph: Graph) -> Array:
        target, values = self._target(graph), graph.read(self._starting_point(graph, {}))
        density = Conditional(target, values, None, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            density.fit_site()
            atlas = survey(density.profile, density.window, Chart.around(density.x), target.given)
        return np.array([*atlas.best(1.0), density.window][0])

    def _reported(self, model: pm.Model) -> list[str]:
        names = super()._reported(model)
        fixed = "y_mean" in names and not pm.pytensorf.rvs_in_graph([model["y_mean"]])
        if fixed and not NumpyFunction(model["y_mean"])({}).any():
            names.remove("y_mean")
        return names

    def _fitted(self, fit: Fit) -> tuple[Floats, Iterator[Floats]]:
        """The conditioning days' matrices, and for each of some draws the other days' means."""
        fit._require_structure("covariance paths", ["rcov"])
        history = History(fit._data["rcov"].to_numpy(), self.max_window)
        parameters = _parameters(fit, _path_draws(fit))
        return history.matrices[: self.max_window], predictive.fitted_means(history, parameters)

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        given, means = self._fitted(fit)
        result = np.empty((len(_path_draws(fit)), fit._data.sizes["time"], len(rows)))
        result[:, : len(given)] = given[:, rows, columns]
        for draw, mean in zip(result, means, strict=True):
            draw[len(given) :] = mean[:, rows, columns]
        return result

    def _path_mean(self, fit: Fit, kind: str, rows: Array, columns: Array) -> Floats:
        def entries(matrices: Floats) -> Floats:
            if kind == "covariance":
                return matrices[:, rows, columns]
            sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
            if kind == "volatility":
                return sd[:, rows]
            return matrices[:, rows, columns] / (sd[:, rows] * sd[:, columns])

        given, means = self._fitted(fit)
        mean = sum(map(entries, means)) / len(_path_draws(fit))
        return np.concatenate([entries(given), mean])

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        chosen = rng.permutation(_spread_over(fit, draws, repeat=True))
        past, parameters = fit._data["rcov"].to_numpy(), _parameters(fit, chosen)
        covariance, returns = predictive.forecast(rng, past, parameters, steps)
        if not (finite := np.isfinite(covariance).all(axis=(1, 2))).all():
            raise CovzooError(
                f"Some paths explode or become singular at step {finite.argmin() + 1}, as they do "
                "when d sums to about 1 or more. Forecast fewer steps, or keep the sum lower by a "
                "prior."
            )
        if fit.idata.attrs.get("mean_varies"):
            warn_of_unknown_mean()
        mean = _mean_draws(fit, chosen)
        covariance += np.atleast_2d(np.cov(mean.T, ddof=0))
        return Forecast._from_arrays(covariance, returns + mean[:, None], fit.assets)

    def _log_predictive(
        self,
        fit: Fit,
        new: Any,
        *,
        returns: Any = None,
        of: str | None = None,
        draws: int = 400,
        **options: Any,
    ) -> xr.DataArray:
        self._refuse_more_data(options)
        of = of or ("rcov" if returns is None else "returns")
        if of not in ("rcov", "returns"):
            raise CovzooError(f'of must be "rcov" or "returns", not {of!r}.')
        matrices = fit._data["rcov"].to_numpy()
        if new is None:
            data = (
                fit._data if returns is None else self._prepare(fit._data["rcov"], returns=returns)
            )
            days = data.isel(time=slice(self.max_window, None))
        else:
            days = following_days(fit._data, new, returns)
            matrices = np.concatenate([matrices[-self.max_window :], days["rcov"].to_numpy()])
        chosen, residuals = _spread_over(fit, whole_number("draws", draws, 1)), None
        if of == "returns":
            if "y" not in days:
                raise CovzooError('of="returns" needs the returns of these days. Pass returns=.')
            residuals = _residuals(fit, days["y"].to_numpy(), chosen)
        history = History(matrices, self.max_window)
        densities = predictive.log_predictive(history, _parameters(fit, chosen), residuals)
        time = {"time": days["time"].to_numpy()}
        return xr.DataArray(densities, time, name="log_predictive", attrs={"of": of})

    def _log_density_ahead(
        self, fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        chosen = _spread_over(fit, paths, repeat=True)
        past, parameters = fit._data["rcov"].to_numpy(), _parameters(fit, chosen)
        residuals = _residuals(fit, y, chosen)
        return predictive.log_density_ahead(rng, past, parameters, steps, residuals)

    def _update(self, fit: Fit, new: Any, returns: Any = None, **more_data: Any) -> xr.DataTree:
        self._refuse_more_data(more_data)
        days = following_days(fit._data, new, returns)
        if "y" in fit._data and "y" not in days:
            raise CovzooError(
                "This fit holds returns. Pass those of the new days too, as returns=."
            )
        idata = fit.idata.copy()
        idata.attrs = {"fitted_days": fit._data.sizes["time"]} | idata.attrs
        joined = xr.concat([fit._data, days[list(fit._data.data_vars)]], "time")
        idata["observed_data"] = xr.DataTree(joined)
        return idata

    def _notes(self, fit: Fit) -> list[str]:
        time = fit._data["time"].to_numpy()
        notes = [
            f"The first {self.max_window} matrices, up to {day_name(time[self.max_window - 1])}, "
            "only start the windows, and stand for their own fitted values. The likelihood is "
            "that of the rest."
        ]
        if "rcov" in fit._edited:
            return notes
        if fit.idata.attrs.get("windows_inferred"):
            windows, counts = np.unique(fit._draws("window"), axis=0, return_counts=True)
            likeliest = ", ".join(map(str, windows[counts.argmax()]))
            share = f" (probability {counts.max() / counts.sum():.2f})" if counts.sum() > 1 else ""
            notes.append(f"The likeliest windows are {likeliest}{share}.")
            if np.mean(fit._draws("window")[:, -1] == self.max_window) > 0.25:
                notes.append("The longest window is often at its limit: try a larger max_window.")
        if (explosive := np.mean(fit._draws("d").sum(axis=1) >= 1)) > 0.05:
            notes.append(
                f"In {explosive:.0%} of the draws d sums to 1 or more, so that the process is not "
                "stationary: distrust long forecasts."
            )
        return notes

    def _checks(self, fit: Fit) -> dict[str, Check]:
        if "rcov" in fit._edited:
            return window_check(fit)
        parameters = _parameters(fit, _spread_over(fit, _CHECK_SERIES, repeat=True))
        return window_check(fit) | fit_checks(fit, self.max_window, parameters)


def named_mean(mean: Any) -> TensorVariable:
    """Name the returns' mean ``y_location``, and also ``y_mean`` if it is the same on all days."""
    coords, mean = pm.modelcontext(None).coords, pt.as_tensor(mean).astype("float64")
    shape = len(coords["time"]), len(coords["asset"])
    if mean.ndim < 2 or mean.type.shape[0] == 1:
        mean = pm.Deterministic("y_mean", pt.broadcast_to(mean.flatten(), shape[1:]), dims="asset")
    return pm.Deterministic("y_location", pt.broadcast_to(mean, shape), dims=("time", "asset"))


def _spread_over(fit: Fit, count: int, *, repeat: bool = False) -> Array:
    """Indices of ``count`` draws, evenly over the chains; of all, if that is fewer."""
    total = len(fit._draws("nu"))
    count = count if repeat else min(count, total)
    return np.arange(count) * total // count


def _parameters(fit: Fit, chosen: Array) -> Parameters:
    """The chosen draws."""
    d, window, nu, A = (fit._draws(name)[chosen] for name in Parameters._fields)
    return Parameters(d.astype(float), window.astype(int), nu.astype(float), A.astype(float))


def _path_draws(fit: Fit) -> Array:
    """The draws behind fitted paths. Earlier fits did not record their number, and used 200."""
    return _spread_over(fit, int(fit.idata.attrs.get("paths", 200)))


def _mean_draws(fit: Fit, chosen: Array) -> Floats:
    """The constant mean of the returns: (draw, asset)."""
    if "y_mean" in fit.idata["posterior"]:
        return fit._draws("y_mean")[chosen]
    return np.zeros((len(chosen), len(fit.assets)))


def _residuals(fit: Fit, y: Floats, chosen: Array) -> Floats:
    """The returns less each chosen draw's mean: (draw, day, asset)."""
    if fit.idata.attrs.get("mean_varies"):
        raise CovzooError(
            "The mean term changes from day to day, and the fit does not hold its path. "
            "Fit the plain model to the returns less that term, and score those."
        )
    return y - _mean_draws(fit, chosen)[:, None]
