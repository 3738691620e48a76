"""The base of every model."""

import inspect
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn
from covzoo.data.read_returns import read_returns
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.card import card
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.options import changed_options, freeze
from covzoo.models.core.priors import Priors, check_priors
from covzoo.models.inference.chains import Recorder
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.footprint import require_room
from covzoo.models.inference.sampling import InitialValues, Run, sample
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.graph import Graph


@dataclass(frozen=True, repr=False)
class Spec:
    """A model with its options. It is immutable, and holds no data.

    For a model of your own, extend :class:`~covzoo.RecursiveModel`. A built-in model is a frozen
    dataclass that implements ``_graph``, and those of the other underscored methods that it can;
    docs/architecture.md describes them. Lists and arrays among its options are stored as tuples.
    """

    priors: Priors = field(default=None, kw_only=True)

    _command_name: ClassVar[str] = ""
    _prior_names: ClassVar[tuple[str, ...]] = ()
    _default_draws: ClassVar[int] = 1000
    _default_tune: ClassVar[int] = 500
    _of_rcov: ClassVar[bool] = False
    """Whether ``fit`` takes realized covariances, with the returns as ``returns=``."""

    def __init_subclass__(cls) -> None:
        # Or @dataclass would give each model a repr of its own, with every default in it.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]
        if inspect.isfunction(vars(cls).get("mean")):
            cure = "Override mean_term(self, returns)."
            if not hasattr(cls, "mean_term"):
                cure = "Use mean=True for a constant one."
            raise CovzooError(f"{cls.__name__}.mean would never be called. {cure}")

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, freeze(getattr(self, option.name)))
        check_priors(self.priors, self._prior_names)

    def __repr__(self) -> str:
        cls = type(self)
        # A copy of a model's file keeps the class's name, and must not pass for the built-in one.
        copied = vars(cls).get("_command_name") and not cls.__module__.startswith("covzoo.")
        name = f"{cls.__module__}.{cls.__name__}" if copied else cls.__name__
        return f"{name}({', '.join(changed_options(self))})"

    def _repr_html_(self) -> str:
        about = inspect.cleandoc(type(self).__doc__ or "").split("\n\n")[0].replace("``", "")
        # Without a docstring, @dataclass writes the signature in its place.
        notes = [about] if about and not about.startswith(f"{type(self).__name__}(") else []
        if self._prior_names:
            notes.append(f"priors= takes {', '.join(self._prior_names)}.")
        return card(repr(self), notes=notes)

    def build(self, data: Any, **more_data: Any) -> pm.Model:
        """The PyMC model for these data."""
        return self._graph(self._prepare(data, **more_data))

    def steps(self, model: pm.Model) -> list[BlockedStep]:
        """Step methods for every free variable of a model from :meth:`build`, edited or not."""
        return self._sweep(Graph(model))

    def fit(
        self,
        data: Any,
        *,
        method: str = "mcmc",
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        thin: int = 1,
        paths: int | str = 200,
        random_seed: int | None = None,
        progressbar: bool = True,
        initvals: InitialValues = None,
        model: pm.Model | None = None,
        **more_data: Any,
    ) -> Fit:
        """Fit the model. Ctrl-C stops sampling and keeps the draws so far.

        Parameters
        ----------
        data : DataFrame or array
            For most models returns, one row a day, oldest first.
        method : {"mcmc", "map", "ml"}
            The point estimates need a model with a likelihood to maximise.
        draws, tune : int, optional
            Kept draws and tuning sweeps of each chain. Each model has its own defaults.
        chains, cores : int
            ``cores`` defaults to all that are free, and does not change the draws.
        thin : int
            Sweeps for each kept draw.
        paths : int or "all"
            How many whole latent paths to keep over all chains, for bands.
        random_seed : int, optional
            Left out, one is drawn and stored in ``fit.idata.attrs``.
        initvals : dict or list of dict, optional
            Starting values of free variables, for all chains or for each.
        model : pm.Model, optional
            The result of :meth:`build` on the same data, with your edits.
        """
        if method not in ("mcmc", "map", "ml"):
            raise CovzooError(f'method must be "mcmc", "map" or "ml", not {method!r}.')
        if paths != "all" and (not isinstance(paths, int | np.integer) or paths < 1):
            raise CovzooError(f'paths must be a positive whole number or "all", not {paths!r}.')
        if isinstance(random_seed, np.random.Generator):
            random_seed = int(random_seed.integers(2**31))
        run = Run(
            self._default_draws if draws is None else draws,
            self._default_tune if tune is None else tune,
            chains,
            thin,
            cores,
            secrets.randbits(31) if random_seed is None else random_seed,
            progressbar,
            initvals,
            own_model=model is not None,
        )
        observed = self._prepare(data, **more_data)
        if model is None:
            model = self._graph(observed)
        else:
            _require_same_data(model, self._graph(observed))
        kept_paths = run.draws if paths == "all" else -(-int(paths) // run.chains)
        idata = self._estimate(model, observed, method, run, kept_paths)
        idata["observed_data"] = xr.DataTree(observed)
        idata.attrs = {"method": method, "edited": ""} | idata.attrs
        idata.attrs |= {"random_seed": str(run.seed), "own_model": int(run.own_model)}
        fit = Fit(self, idata, model)
        verdict = judge(idata)
        if not verdict.converged:
            warn(str(verdict), ConvergenceWarning)
        return fit

    def _read(self, path: str, **options: Any) -> Any:
        """The data in a file, for the command line."""
        return read_returns(path, **options)

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        """Check the data. The result is all that ``_graph`` sees, and is saved with the fit."""
        self._refuse_more_data(more_data)
        return returns_dataset(as_returns(data))

    def _graph(self, data: xr.Dataset) -> pm.Model:
        raise NotImplementedError

    def _sweep(self, graph: Graph) -> Sweep:
        return Sweep(graph, pymc_steps(graph, list(graph.free)), edited=())

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        """The posterior and the groups that go with it. Extend it for point estimates."""
        if method != "mcmc":
            raise CovzooError(
                f'{type(self).__name__} has no likelihood to maximise. Use method="mcmc".'
            )
        graph, names = Graph(model), self._reported(model)
        # Before the steps, whose search for a start can itself take long.
        values = graph.read(graph.default_point)
        trial = partial(self._recorder, Sweep(graph, [], edited=()), data)
        state = self._state_bytes({name: np.asarray(values[name]) for name in names}, data)
        require_room(values, names, trial, state, run, paths)

        steps = self._sweep(graph) if type(self).steps is Spec.steps else self.steps(model)
        sweep = steps if isinstance(steps, Sweep) else Sweep(graph, steps, edited=())
        idata = sample(sweep, names, self._recorder(sweep, data, run.draws, paths), run)
        idata.attrs["edited"] = " ".join(sweep.edited)
        return idata

    def _reported(self, model: pm.Model) -> list[str]:
        """The variables of the posterior group: by default all that do not run over time."""
        dims = model.named_vars_to_dims
        names = [v.name for v in model.unobserved_RVs if "time" not in dims.get(v.name, ())]
        # pm.do turns a parameter into data, and results still need its value.
        return names + [v.name for v in model.data_vars if v.name in self._prior_names]

    def _recorder(self, sweep: Sweep, data: xr.Dataset, draws: int, paths: int) -> Recorder | None:
        return None

    def _state_bytes(self, parameters: Mapping[str, Array], data: xr.Dataset) -> int:
        """The size of what ``_estimate`` adds for each kept path, beside the recorder's groups."""
        return 0

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        """Posterior draws of the entries ``[rows[i], columns[i]]``: (sample, time, entry)."""
        raise self._lacks("covariance paths")

    def _path_mean(self, fit: Fit, kind: str, rows: Array, columns: Array) -> Floats | None:
        """A better posterior mean (time, entry) than ``_covariance_draws`` gives, if any."""
        return None

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        raise self._lacks("forecasts")

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        raise self._lacks("log_predictive")

    def _log_density_ahead(
        self, fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats | None:
        """Log densities (path, i) of the returns ``y[i]``, ``steps[i]`` days after the fit's last.

        Each is given one simulated path, so the densities' mean is the predictive density. The
        steps rise. None leaves it to ``log_predictive`` along each path, which is slow.
        """
        return None

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        raise self._lacks("update")

    def _scored(self, data: xr.Dataset) -> xr.Dataset:
        """What the likelihood is a density of: ``y`` or ``rcov`` or both, NaN elsewhere."""
        return data[[name for name in ("rcov", "y") if name in data]]

    def _marginal_likelihood(
        self, fit: Fit, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        """The log marginal likelihood, its standard error and the method's name.

        None leaves it to bridge sampling on the graph, which suits models without latent paths.
        """
        return None

    def _notes(self, fit: Fit) -> list[str]:
        """Sentences on how the data were treated, for the report and the command line."""
        return []

    def _checks(self, fit: Fit) -> dict[str, Check]:
        """Plots and tables of this model's own."""
        return {}

    def _lacks(self, what: str) -> CovzooError:
        return CovzooError(f"{type(self).__name__} does not offer {what}.")

    def _refuse_more_data(self, more_data: Mapping[str, Any]) -> None:
        if more_data:
            raise TypeError(f"{type(self).__name__} takes no argument {next(iter(more_data))!r}.")

    def _require_choice(self, option: str, *choices: Any) -> None:
        if getattr(self, option) not in choices:
            listed = ", ".join(repr(choice) for choice in choices if choice is not None)
            raise CovzooError(f"{option} must be one of {listed}; not {getattr(self, option)!r}.")


def returns_dataset(returns: pd.DataFrame) -> xr.Dataset:
    """Checked returns as the variable ``y`` (time, asset)."""
    coords = {"time": returns.index.to_numpy(), "asset": np.array(returns.columns, dtype=str)}
    return xr.Dataset({"y": (("time", "asset"), returns.to_numpy(dtype=float, copy=True))}, coords)


def _require_same_data(model: pm.Model, reference: pm.Model) -> None:
    for rv in reference.observed_RVs:
        if rv.name in model.named_vars and model[rv.name] in model.observed_RVs:
            theirs, ours = (
                m.rvs_to_values[m[rv.name]].eval(mode="FAST_COMPILE") for m in (model, reference)
            )
            if not np.array_equal(theirs, ours, equal_nan=True):
                raise CovzooError("model= was built from other data. Pass the same data to both.")
