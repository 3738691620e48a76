"""The base of every model."""

import inspect
import warnings
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorLike

from covzoo.data.errors import ConvergenceWarning, CovzooError, CovzooWarning, warn
from covzoo.data.returns import as_returns
from covzoo.models.core.awkward import said_aloud
from covzoo.models.core.card import card
from covzoo.models.core.catalogue import is_built_in, original_of
from covzoo.models.core.daily import OneStepWarning
from covzoo.models.core.description import Description, description
from covzoo.models.core.fit import Fit
from covzoo.models.core.hooks import require_called
from covzoo.models.core.observations import changed_observations, require_same_data
from covzoo.models.core.options import Data, call, changed_options, freeze, require_choice
from covzoo.models.core.priors import Priors, check_priors
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import reads_regressors, with_regressors
from covzoo.models.core.results import Results
from covzoo.models.core.saving import describe
from covzoo.models.inference.base import Draws, Inference, Method, Task
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.edits import (
    LimitWarning,
    edited_terms,
    fingerprint,
    fixed_values,
)
from covzoo.models.inference.resuming import GROUP, kept_seed
from covzoo.models.inference.sampling import InitialValues, Run
from covzoo.models.inference.workers import DaskClient, as_executor
from covzoo.samplers.graph import Graph

_NO_RUN = Run(1, 0, 1, 1, 1, 0, False, None)


@dataclass(frozen=True, repr=False)
class Spec:
    """A model with its options. It is immutable, and holds no data.

    For a model of your own, extend :class:`~covzoo.RecursiveModel`. Lists and arrays among a
    spec's options are stored as tuples.
    """

    priors: Priors = field(default=None, kw_only=True)

    command_name: ClassVar[str] = ""
    of_rcov: ClassVar[bool] = False
    """Whether ``fit`` takes realized covariances, with the returns as ``returns=``."""

    def __init_subclass__(cls) -> None:
        # Or @dataclass would give each model a repr of its own, with every default in it.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]
        if inspect.isfunction(vars(cls).get("mean")):
            raise CovzooError(
                f"{cls.__name__}.mean would never be called. Override mean_term(self, returns), "
                "or use mean=True for a constant one."
            )
        if not cls.__module__.startswith("covzoo."):
            require_called(cls, Spec)

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, freeze(getattr(self, option.name)))
        stated = next(
            c
            for c in type(self).__mro__
            if vars(c).get("command_name") or "covzoo." in c.__module__
        )
        for option in fields(stated):
            require_choice(option.name, getattr(self, option.name), option.type)
        check_priors(self.priors, self.prior_names)

    def __repr__(self) -> str:
        cls = type(self)
        # A copy of a model's file keeps the class's name, and must not pass for the built-in one.
        copied = vars(cls).get("command_name") and not is_built_in(cls)
        name = f"{cls.__module__}.{cls.__name__}" if copied else cls.__name__
        return f"{name}({', '.join(changed_options(self))})"

    def _repr_html_(self) -> str:
        about = inspect.cleandoc(type(self).__doc__ or "").split("\n\n")[0].replace("``", "")
        # Without a docstring, @dataclass writes the signature in its place.
        notes = [about] if about and not about.startswith(f"{type(self).__name__}(") else []
        if self.prior_names:
            notes.append(f"priors= takes {', '.join(self.prior_names)}.")
        notes.append("describe(returns) shows the equations, priors and samplers.")
        return card(repr(self), notes=notes)

    def build(self, data: Data, *, x: Data | None = None, **more_data: Any) -> pm.Model:
        """The PyMC model for these data, and any regressors ``x``."""
        return self.graph(self._dataset(data, x, more_data))

    def describe(
        self, data: Data, *, x: Data | None = None, model: pm.Model | None = None, **more_data: Any
    ) -> Description:
        """The model's equations and your edits, its priors on these data, and each block's sampler.

        The arguments are those of :meth:`fit`. Nothing is sampled.
        """
        inference = self.inference()
        inference.seeks_mode = False
        with warnings.catch_warnings(record=True, action="always", category=CovzooWarning) as said:
            task = self._task(self._dataset(data, x, more_data), model, "mcmc", _NO_RUN, 1)
            inference.check(task)
            steps = (
                task.steps(task.model)
                if task.steps
                else inference.sweep(inference.graph(task.model))
            )
        notes = [str(each.message) for each in said if issubclass(each.category, CovzooWarning)]
        if model is not None:
            notes.append("The equations are the spec's. All after them is of your model=.")
        return description(self, task.model, steps, list(dict.fromkeys(notes)))

    def steps(self, model: pm.Model) -> list[BlockedStep]:
        """Step methods for every free variable of a model from :meth:`build`, edited or not."""
        return self.inference().sweep(Graph(model))

    def fit(
        self,
        data: Data,
        *,
        method: Method = "mcmc",
        draws: Draws | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        thin: int = 1,
        paths: int | Literal["all"] = 200,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
        initvals: InitialValues = None,
        model: pm.Model | None = None,
        x: Data | None = None,
        executor: Executor | DaskClient | None = None,
        checkpoint: str | PathLike[str] | None = None,
        **more_data: Any,
    ) -> Fit[Self]:
        """Fit the model. Ctrl-C stops sampling and keeps the draws so far.

        Parameters
        ----------
        data : DataFrame or array
            For most models returns, one row a day, oldest first.
        method : {"mcmc", "map", "ml"}
            The point estimates need a model with a likelihood to maximise.
        draws : int or "auto", optional
            Kept draws of each chain. ``"auto"`` samples until the chains have converged, up to the
            model's cap. It is the factor models' default.
        tune : int, optional
            Tuning sweeps of each chain. Each model has its own default.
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
        x : DataFrame or Series, optional
            Regressors, for the hooks that name ``x``. They are matched to the days by date, or by
            position if the days have none.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Runs the chains, in place of ``cores``. It does not change the draws.
        checkpoint : path, optional
            A folder in which the chains are kept as they run. The same call resumes from it.
        """
        if method not in get_args(Method):
            raise CovzooError(f'method must be "mcmc", "map" or "ml", not {method!r}.')
        if paths != "all" and (not isinstance(paths, int | np.integer) or paths < 1):
            raise CovzooError(f'paths must be a positive whole number or "all", not {paths!r}.')
        if isinstance(random_seed, np.random.Generator):
            random_seed = int(random_seed.integers(2**31))
        inference = self.inference()
        least, most = _draw_limits(inference.draws if draws is None else draws, inference)
        tune, seed = inference.tune if tune is None else tune, kept_seed(checkpoint, random_seed)
        run = Run(least, tune, chains, thin, cores, seed, progressbar, initvals, most)
        run = replace(run, executor=as_executor(executor), checkpoint=_folder(checkpoint))
        kept = run.longest if paths == "all" else -(-int(paths) // run.chains)
        task = self._task(self._dataset(data, x, more_data), model, method, run, kept)
        return self._estimate(inference, task, model, paths == "all")

    def sample_further(
        self,
        record: Record,
        draws: Draws,
        cores: int | None,
        progressbar: bool,
        executor: Executor | DaskClient | None,
        checkpoint: str | PathLike[str] | None,
    ) -> Fit[Self]:
        """The work of :meth:`Fit.extend`. It is internal."""
        idata, inference = record.idata, self.inference()
        posterior, attrs = idata["posterior"], idata.attrs
        least, most = _draw_limits(draws, inference)
        tune, chains = int(posterior.attrs["tuning_steps"]), posterior.sizes["chain"]
        seed, folder = kept_seed(checkpoint, int(attrs["random_seed"])), _folder(checkpoint)
        run = Run(least, tune, chains, int(attrs["thin"]), cores, seed, progressbar, None, most)
        run = replace(run, earlier=idata, executor=as_executor(executor), checkpoint=folder)
        about = idata[GROUP].attrs if GROUP in idata.children else {}
        every = bool(about.get("all_paths"))
        kept = run.longest if every else about.get("paths", -(-200 // chains))
        given = record.model() if attrs.get("own_model") or record.stand_in else None
        task = self._task(record.data, given, "mcmc", run, int(kept))
        if "graph" in about and about["graph"] != fingerprint(task.model):
            raise CovzooError(
                "The model has changed since this fit was made, so new draws would be of another "
                "posterior. Undo the change, or fit again."
            )
        return self._estimate(inference, task, given, every)

    def _estimate(
        self, inference: Inference, task: Task, model: pm.Model | None, all_paths: bool
    ) -> Fit[Self]:
        observed, method, run, described = task.data, task.method, task.run, describe(self)
        if run.checkpoint is not None:
            identity = f"{described} {fingerprint(task.model, task.model.logp())}"
            task = replace(task, run=replace(run, identity=identity))
        inference.check(task)
        changed = changed_observations(task, self.scored(observed))
        with said_aloud(self.scored(observed)) as found:
            idata = inference.estimate(task)
        if found and "optimiser_problem" in idata.attrs:
            problem = idata.attrs["optimiser_problem"]
            idata.attrs["optimiser_problem"] = problem.replace("The fit can be used; for", "For")
        idata.attrs |= {"oddities": "\n".join(found)} if found else {}
        idata["observed_data"] = xr.DataTree(observed)
        idata.attrs = {"method": method, "edited": ""} | idata.attrs
        idata.attrs |= {"random_seed": str(run.seed), "own_model": int(model is not None)}
        if model is not None:
            idata.attrs["laws_by_hand"] = int(task.stated is model)
        if changed:
            idata["scored"] = xr.DataTree(changed)
        idata.attrs |= {"own_laws": " ".join(task.own_laws)} if task.own_laws else {}
        if GROUP in idata.children:
            idata[GROUP].attrs |= {"paths": task.paths, "all_paths": int(all_paths)}
            if model is not None or described["python_objects"]:
                idata[GROUP].attrs["graph"] = fingerprint(task.model)
        fit = Fit(self, idata, task.model)
        if model is not None or task.model.data_vars:
            fit.record.stamp = fingerprint(task.model)
        fit.results.complete(task.paths)
        verdict = judge(idata)
        if not verdict.converged:
            warn(str(verdict), ConvergenceWarning)
        return fit

    def mean_term(self, returns: xr.DataArray) -> TensorLike:
        """Added to the mean: anything that broadcasts to (time, asset), PyMC variables included.

        It may read dates and earlier returns, and the regressors if it takes a further ``x``.
        """
        return 0.0

    # The contract of a built-in model. It is internal: docs/architecture.md describes it.

    @property
    def prior_names(self) -> tuple[str, ...]:
        """The parameters that ``priors`` may name."""
        return ()

    def prepare(self, data: Data) -> xr.Dataset:
        """Check the data. The result is all that :meth:`graph` sees, and is saved with the fit."""
        return returns_dataset(as_returns(data))

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        """What the likelihood is a density of: ``y`` or ``rcov`` or both, NaN elsewhere."""
        return data[[name for name in ("rcov", "y") if name in data]]

    def graph(self, data: xr.Dataset) -> pm.Model:
        """The model."""
        raise NotImplementedError

    def inference(self) -> Inference:
        """How the model is fitted."""
        return Inference()

    def results(self, record: Record) -> Results:
        """What follows from a fit."""
        return Results(record)

    def _dataset(self, data: Data, x: Data | None, more_data: dict[str, Any]) -> xr.Dataset:
        dataset = with_regressors(call(self, self.prepare, data, **more_data), x)
        if x is not None and not reads_regressors(self.graph, dataset):
            raise CovzooError(
                f"Nothing in {type(self).__name__} reads x. Give a hook a parameter of that name, "
                "as in mean_term(self, returns, x), or leave x out."
            )
        return self.inference().refined(dataset)

    def _task(
        self, data: xr.Dataset, given: pm.Model | None, method: Method, run: Run, paths: int
    ) -> Task:
        """Build the graph, and find all that was edited."""
        own = self.graph(data)
        model, original = own if given is None else given, self._original(data, own)
        by_hand = given is not None and bool(edited_terms(given, own))
        if given is not None:
            require_same_data(given, own)
        if original is None:  # It has no such options.
            own_laws = [rv.name for rv in model.observed_RVs]
        else:
            own_laws = [] if original is model else edited_terms(model, original)
        fixed = [] if given is None else fixed_values(given, own)
        return Task(
            type(self).__name__,
            model,
            data,
            method,
            run,
            paths,
            parameters=tuple(dict.fromkeys([*self.prior_names, *fixed])),
            own_laws=own_laws,
            as_built=is_built_in(type(self)) and given is None,
            steps=None if type(self).steps is Spec.steps else self.steps,
            graph=self.graph,
            stated=model if by_hand else own,
            original=original,
        )

    def _original(self, data: xr.Dataset, own: pm.Model) -> pm.Model | None:
        """The graph of the built-in model that this spec extends or was copied from."""
        original = original_of(type(self))
        if original is None or original is type(self):
            return own
        options = {f.name: getattr(self, f.name, f.default) for f in fields(original)}
        # A copy may take priors for parameters of its own, which leave the likelihood as it is.
        for priors in (self.priors, None):
            with suppress(CovzooError, KeyError):
                return original(**options | {"priors": priors}).graph(data)
        return None


def _draw_limits(draws: Draws, inference: Inference) -> tuple[int, int | None]:
    if not isinstance(draws, str):
        return draws, None
    if draws != "auto":
        raise CovzooError(f'draws must be a positive whole number or "auto", not {draws!r}.')
    return min(inference.least_draws, inference.most_draws), inference.most_draws


def _folder(checkpoint: str | PathLike[str] | None) -> Path | None:
    return None if checkpoint is None else Path(checkpoint)


def require_new_days(
    name: str, spec: Spec, data: Data, x: Data | None, steps: int, **more_data: Any
) -> None:
    """Refuse, without fitting, a model whose fit would not forecast this many ``steps``."""
    if is_built_in(type(spec)):
        return
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", LimitWarning)
        warnings.simplefilter("error" if steps > 1 else "ignore", OneStepWarning)
        try:
            task = spec._task(spec._dataset(data, x, more_data), None, "mcmc", _NO_RUN, 1)
        except Exception:  # The fit will fail at once, and report it.
            return
        try:
            spec.inference().check(task)
        except (LimitWarning, OneStepWarning, CovzooError) as limit:
            raise CovzooError(f"{name!r} cannot be scored on new days. {limit}") from None


def returns_dataset(returns: pd.DataFrame) -> xr.Dataset:
    """Checked returns as the variable ``y`` (time, asset)."""
    coords = {"time": returns.index.to_numpy(), "asset": np.array(returns.columns, dtype=str)}
    return xr.Dataset({"y": (("time", "asset"), returns.to_numpy(dtype=float, copy=True))}, coords)
