"""The data, starting values and results of the structured correlation models."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import garch_expected, garch_simulate, standardise
from covzoo.kernels.garch_regression import fit_row, inside
from covzoo.kernels.structured_correlation.correlations import DailyCorrelation
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.inference.optimise import covariance_root, maximise
from covzoo.models.inference.sampling import Run, evenly_spaced
from covzoo.models.parts.ordering import OrderedSpec
from covzoo.models.parts.particle_filter import no_marginal_likelihood
from covzoo.models.parts.recursion import Recursion
from covzoo.models.structured_correlation.filter import (
    DriftFilter,
    DriftRecorder,
    drift_paths,
)
from covzoo.models.structured_correlation.law import (
    IV,
    Correlations,
    require_positive_definite,
)
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction

CORRELATIONS = ("exchangeable", "ar1", "ma", "box-cox")

# Time-varying GARPs cost assets^3 a day, and each driver is a latent path.
_MOST_ASSETS, _MOST_DRIVERS = 20, 12


@lru_cache(maxsize=8)
def evaluator(structure: Correlations) -> Callable[[Mapping[str, Any], Floats], DailyCorrelation]:
    """The graph's own map from parameters and drift (day, driver) to matrices, for NumPy arrays."""
    ranks = {"rho": int(structure.rho_by_lag), "garp": 1, "lam": 1} | dict.fromkeys(IV, 0)
    inputs = {name: pt.tensor(name, shape=(None,) * rank) for name, rank in ranks.items()}
    form, arguments = structure.daily(inputs, pt.dmatrix("drift"))
    functions = [NumpyFunction(pt.as_tensor(argument)) for argument in arguments]
    return lambda values, drift: form(*(f({**values, "drift": drift}) for f in functions))


class CorrelationRecursion(Recursion):
    """The state is the next day's variances. ``path`` is the drift of the fitted days, if any."""

    def __init__(
        self, structure: Correlations, parameters: Mapping[str, Array], first: Floats
    ) -> None:
        self.matrices, self.first = partial(evaluator(structure), parameters), first
        self.parameters = parameters
        self.garch = parameters["omega"], parameters["alpha"], parameters["beta"]
        self.path: Floats | None = None

    def along(self, path: Floats) -> Self:
        self.path = path
        return self

    def start(self) -> Floats:
        return np.array(self.first)

    def advance(self, state: Floats, y: Floats) -> Floats:
        return standardise(y, *self.garch, state)[1][-1]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        z, h, _ = standardise(y, *self.garch, state)
        return self._fitted().log_density(z) - np.log(h[:-1]).sum(axis=1) / 2, h[-1]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        sd = np.sqrt(standardise(y, *self.garch, self.start())[1][:-1])
        if np.array_equal(rows, columns):
            return np.square(sd[:, rows])
        return self._fitted().entries(rows, columns) * sd[:, rows] * sd[:, columns]

    def beside_sample(self, y: Floats) -> tuple[Floats, Floats]:
        """The correlations of the standardised returns, and the model's mean over the days."""
        ones = np.ones((1 if self.path is None else len(y), y.shape[1]))
        z = standardise(y, *self.garch, self.start())[0]
        return np.atleast_2d(np.corrcoef(z.T)), self._fitted().total(ones) / len(ones)

    def _fitted(self) -> DailyCorrelation:
        return self.matrices(np.zeros((1, 0)) if self.path is None else self.path)

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        size = len(state)
        returns, covariance = np.empty((paths, steps, size)), np.empty((steps, size, size))
        expected = garch_expected(steps, *self.garch, state)
        for step, (matrices, h, x) in enumerate(self._future(state, paths, steps, rng)):
            # The variances have an exact mean; only the correlations rest on the paths.
            total = matrices.total(np.sqrt(h))
            scale = np.sqrt(expected[step] / np.diag(total))
            returns[:, step], covariance[step] = x, total * np.outer(scale, scale)
        return returns, covariance

    def ahead(
        self, state: Floats, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        wanted, densities = dict(zip(steps, y, strict=True)), []
        for step, (matrices, h, _) in enumerate(self._future(state, paths, steps[-1], rng), 1):
            if step in wanted:
                z = wanted[step] / np.sqrt(h)
                densities.append(matrices.log_density(z) - np.log(h).sum(axis=1) / 2)
        return np.transpose(densities)

    def _future(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[DailyCorrelation, Floats, Floats]]:
        """Each simulated day's correlations, variances (path, asset) and returns."""
        h = np.tile(state, (paths, 1))
        drift = np.tile(np.zeros(0) if self.path is None else self.path[-1], (paths, 1))
        for step in range(steps):
            if self.path is not None:
                shocks = self.parameters["sigma"] * rng.standard_normal(drift.shape)
                drift = self.parameters["phi"] * drift + shocks
            if step == 0 or self.path is not None:
                matrices = self.matrices(drift)
            z = matrices.colour(rng.standard_normal(h.shape))
            x, variances = garch_simulate(np.stack([z, z], axis=1), *self.garch, h)
            yield matrices, h, x[:, 0]
            h = variances[:, 1]


@dataclass(frozen=True)
class CorrelationResults(OrderedSpec):
    """All of ``StructuredCorrelation`` but its graph and its steps."""

    structure: str = "exchangeable"
    on: str | None = field(default=None, kw_only=True)
    dynamic: bool | str = field(default=False, kw_only=True)

    @property
    def _on_garps(self) -> bool:
        return self.on == "garp" or self.structure not in CORRELATIONS

    def _correlations(self, position: Any) -> Correlations:
        dynamic = self.dynamic if isinstance(self.dynamic, str) else bool(self.dynamic)
        return Correlations(self._garps(position), self._on_garps, dynamic)

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        dataset = super()._prepare(data, **more_data)
        structure = self._correlations(dataset["position"])
        if self._on_garps or (self.structure == "box-cox" and not self.per_lag):
            self._require_identified(structure.layout)
        assets, drivers = structure.assets, len(structure.drivers([""] * structure.assets))
        if self._on_garps and self.dynamic and (assets > _MOST_ASSETS or drivers > _MOST_DRIVERS):
            raise CovzooError(
                f"Time-varying GARPs are practical up to {_MOST_ASSETS} assets and {_MOST_DRIVERS} "
                f"moving parameters, and here are {assets} and {drivers}. Use fewer bands, "
                'dynamic="variances", a dynamic "exchangeable" correlation, or CholeskyGARCH.'
            )
        return dataset

    def _require_valid(self, structure: Correlations, parameters: Mapping[str, Any]) -> None:
        """Refuse fixed parameters that give no correlation matrix."""
        if not pm.pytensorf.rvs_in_graph(list(parameters.values())):
            values = {name: NumpyFunction(value)({}) for name, value in parameters.items()}
            constant = Correlations(structure.layout, structure.on_garps, dynamic=False)
            require_positive_definite(evaluator(constant)(values, np.zeros((1, 0))))

    def _start(self, graph: Graph) -> Mapping[str, Any]:
        if "position" not in graph:
            return {}
        values = graph.read(graph.default_point)
        structure, y = self._correlations(values["position"]), np.array(values["y"])
        x = y - self.mean * y.mean(axis=0)
        variance = np.mean(x * x, axis=0)
        start = inside(np.transpose([fit_row(column, x[:, :0]).garch for column in x.T]), variance)
        z = standardise(x, start["omega"], start["alpha"], start["beta"], variance)[0]
        return start | structure.start(z) | {"mu": y.mean(axis=0)}

    def _without_drift(self, density: FlatDensity) -> tuple[Floats, Floats]:
        """The mode with every shock at zero, and a root of the parameters' covariance there."""
        centre = density.vector(self._starting_point(density.graph, {}))
        parameters = density.owners != "shock"

        def objective(vector: Floats) -> tuple[float, Floats]:
            whole = centre.copy()
            whole[parameters] = vector
            value, gradient = density(whole)
            return value, gradient[parameters]

        with threadpool_limits(1):
            mode = maximise(objective, centre[parameters])
        centre[parameters] = mode.vector
        # With no shocks, only their priors bend phi and sigma.
        stiffer = 30.0 * np.isin(density.owners[parameters], ("phi", "sigma"))
        return centre, covariance_root(mode.curvature + np.diag(stiffer))

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        if self.dynamic and method != "mcmc":
            raise CovzooError(
                "With dynamic=, the correlations have latent noise, and there is no likelihood to "
                'maximise. Use method="mcmc".'
            )
        return super()._estimate(model, data, method, run, paths)

    def _recorder(
        self, sweep: Sweep, data: xr.Dataset, draws: int, paths: int
    ) -> DriftRecorder | None:
        if not self.dynamic:
            return None
        coords = {
            "time": data["time"].to_numpy(),
            "driver": list(sweep.graph.model.coords["driver"]),
        }
        return DriftRecorder(coords, draws, paths)

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> Recursion:
        structure = self._correlations(data["position"])
        return CorrelationRecursion(structure, parameters, data["variance"].to_numpy())

    def _add_state(self, idata: xr.DataTree, data: xr.Dataset, paths: int) -> None:
        source = idata
        if self.dynamic:  # The draws whose paths were kept, even if the run was cut short.
            kept = idata["posterior"].to_dataset().sel(draw=idata["paths"]["draw"].to_numpy())
            source = xr.DataTree.from_dict({"posterior": kept})
        super()._add_state(source, data, paths)
        idata["state"] = source["state"].copy()

    def _kept(self, fit: Fit) -> Iterator[tuple[Recursion, Floats, Floats]]:
        kept: Any = super()._kept(fit)
        if not self.dynamic:
            return kept
        paths = zip(kept, drift_paths(fit), strict=True)
        return ((model.along(path), mean, state) for (model, mean, state), path in paths)

    def _filter(self, fit: Fit, options: Mapping[str, Any]) -> DriftFilter:
        return DriftFilter(fit, options, evaluator(self._correlations(fit._data["position"])))

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        if self.dynamic:
            return self._filter(fit, options).log_predictive(new)
        return super()._log_predictive(fit, new, **options)

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        if self.dynamic:
            return self._filter(fit, more_data).update(new)
        return super()._update(fit, new, **more_data)

    def _marginal_likelihood(
        self, fit: Fit, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        if self.dynamic:
            raise no_marginal_likelihood("StructuredCorrelation with dynamic=")
        return super()._marginal_likelihood(fit, rng, **options)

    def _notes(self, fit: Fit) -> list[str]:
        ordered = self._on_garps or self.structure != "exchangeable"
        return super()._notes(fit) if ordered else []

    def _checks(self, fit: Fit) -> dict[str, Check]:
        position, y = fit._data["position"].to_numpy(), fit._data["y"].to_numpy()
        lags = np.subtract.outer(position, position)
        kept: list[Any] = list(self._kept(fit))
        both = [
            model.beside_sample(np.subtract(y, mean, order="C"))
            for model, mean, _ in (kept[i] for i in evenly_spaced(len(kept), 10))
        ]
        pairs = pd.DataFrame(np.mean(both, axis=0)[:, lags > 0].T, columns=["sample", "model"])
        by_lag = pairs.groupby(lags[lags > 0])
        lines = by_lag.mean().assign(lowest=by_lag["sample"].min(), highest=by_lag["sample"].max())
        data = xr.DataArray(lines.T, dims=("line", "lag"), name="correlation")
        caption = (
            "Correlations of the standardised returns, by how far apart two assets are in the "
            "model's order: their mean, lowest and highest, and the model's mean. A wide range "
            "calls for a richer structure."
        )
        return {"correlogram": Check("Correlations by lag", caption, data)}
