"""The base of every model."""

import inspect
import secrets
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor import TensorLike

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn
from covzoo.data.returns import as_returns
from covzoo.models.core.card import card
from covzoo.models.core.catalogue import is_built_in, original_of
from covzoo.models.core.fit import Fit
from covzoo.models.core.options import Data, call, changed_options, freeze, require_choice
from covzoo.models.core.priors import Priors, check_priors
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import reads_regressors, with_regressors
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference, Method, Task
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.edits import edited_terms
from covzoo.models.inference.sampling import InitialValues, Run
from covzoo.samplers.graph import Graph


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
        return card(repr(self), notes=notes)

    def build(self, data: Data, *, x: Data | None = None, **more_data: Any) -> pm.Model:
        """The PyMC model for these data, and any regressors ``x``."""
        return self.graph(self._dataset(data, x, more_data))

    def steps(self, model: pm.Model) -> list[BlockedStep]:
        """Step methods for every free variable of a model from :meth:`build`, edited or not."""
        return self.inference().sweep(Graph(model))

    def fit(
        self,
        data: Data,
        *,
        method: Method = "mcmc",
        draws: int | None = None,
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
        **more_data: Any,
    ) -> Fit[Self]:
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
        x : DataFrame or Series, optional
            Regressors, for the hooks that name ``x``. They are matched to the days by date, or by
            position if the days have none.
        """
        if method not in get_args(Method):
            raise CovzooError(f'method must be "mcmc", "map" or "ml", not {method!r}.')
        if paths != "all" and (not isinstance(paths, int | np.integer) or paths < 1):
            raise CovzooError(f'paths must be a positive whole number or "all", not {paths!r}.')
        if isinstance(random_seed, np.random.Generator):
            random_seed = int(random_seed.integers(2**31))
        inference = self.inference()
        run = Run(
            inference.draws if draws is None else draws,
            inference.tune if tune is None else tune,
            chains,
            thin,
            cores,
            secrets.randbits(31) if random_seed is None else random_seed,
            progressbar,
            initvals,
        )
        observed, own_model = self._dataset(data, x, more_data), model is not None
        if model is None:
            model = self.graph(observed)
        else:
            _require_same_data(model, self.graph(observed))
        task = Task(
            type(self).__name__,
            model,
            observed,
            method,
            run,
            paths=run.draws if paths == "all" else -(-int(paths) // run.chains),
            parameters=self.prior_names,
            own_laws=self._own_laws(model, observed, own_model),
            as_built=is_built_in(type(self)) and not own_model,
            steps=None if type(self).steps is Spec.steps else self.steps,
            graph=self.graph,
            own_model=own_model,
        )
        idata = inference.estimate(task)
        idata["observed_data"] = xr.DataTree(observed)
        idata.attrs = {"method": method, "edited": ""} | idata.attrs
        idata.attrs |= {"random_seed": str(run.seed), "own_model": int(own_model)}
        idata.attrs |= {"own_laws": " ".join(task.own_laws)} if task.own_laws else {}
        fit = Fit(self, idata, model)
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
        return dataset

    def _own_laws(self, model: pm.Model, data: xr.Dataset, own_model: bool) -> list[str]:
        """The observed variables whose law is not that of the built-in model."""
        original = original_of(type(self))
        if original is None or original is type(self):
            return edited_terms(model, self.graph(data)) if own_model else []
        options = {f.name: getattr(self, f.name, f.default) for f in fields(original)}
        # A copy may take priors for parameters of its own, which leave the likelihood as it is.
        for priors in (self.priors, None):
            with suppress(CovzooError):
                return edited_terms(model, original(**options | {"priors": priors}).graph(data))
        return [rv.name for rv in model.observed_RVs]  # The original has no such options.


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
