"""A graph run forwards: draws from its prior, whole panels, and its prior's density."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.pytensorf import compile
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.record import Record
from covzoo.models.inference.edits import runs_over_time
from covzoo.samplers.graph import in_terms_of

Parameters = Mapping[str, Array]


def is_slow(record: Record) -> bool:
    """Whether each simulated day factorises a large matrix, which factor models never do."""
    return len(record.assets) > 100 and "paths" not in record.idata.children


def require_data(model: pm.Model) -> None:
    if not {"y", "rcov"} & {rv.name for rv in model.observed_RVs}:
        raise CovzooError("This is a forecasting rule, with no prior and no model to simulate.")


def parameter_names(model: pm.Model) -> list[str]:
    return [rv.name for rv in model.free_RVs if not runs_over_time(model, rv)]


def prior_draws(
    model: pm.Model, names: Collection[str], count: int, rng: np.random.Generator
) -> list[dict[str, Array]]:
    """Draws of these variables."""
    require_data(model)
    improper = [rv.name for rv in model.free_RVs if "flat" in str(rv.owner.op).lower()]
    if unscaled := improper + [potential.name for potential in model.potentials]:
        raise CovzooError(f"With {unscaled[0]!r}, flat or a Potential, the prior cannot be drawn.")
    names = [name for name in names if name in model]
    outputs = [
        model.rvs_to_values[model[name]] if model[name] in model.observed_RVs else model[name]
        for name in names
    ]
    draw = _function([], outputs, rng)
    try:
        with np.errstate(all="ignore"):
            return [dict(zip(names, draw(), strict=True)) for _ in range(count)]
    except (NotImplementedError, ValueError, RuntimeError) as error:
        raise CovzooError(f"PyMC cannot draw from this prior: {_first_line(error)}") from error


def panels(
    model: pm.Model, name: str, parameters: Sequence[Parameters], rng: np.random.Generator
) -> Callable[[Parameters], Floats]:
    """From one of the ``parameters`` to a new series of ``name``, with new hidden paths.

    A series that overflows or leaves the model is NaN.
    """
    require_data(model)
    known = [model[name] for name in parameters[0] if name in model]
    unknown = {model[name] for name in parameter_names(model)} - set(known)
    given = [v for v in known if v not in model.deterministics or unknown & {*ancestors([v])}]
    inputs = {v: v.type(name=v.name) for v in given}
    draw = _function([*inputs.values()], clone_replace([model[name]], inputs), rng)
    shape = tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims[name])

    def panel(values: Parameters) -> Floats:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                [drawn] = draw(*(values[v.name] for v in given))
        except NotImplementedError as error:
            raise CovzooError(f"PyMC cannot draw from this model: {_first_line(error)}") from error
        except (ValueError, ArithmeticError, CovzooError):
            return np.full(shape, np.nan)
        return drawn if np.abs(drawn[-1]).max() < 1e30 else np.full(shape, np.nan)

    return panel


def log_prior(model: pm.Model, parameters: Sequence[Parameters]) -> dict[str, Floats]:
    """The log density (sample, ...) of each free parameter, and of any ``Potential`` in them."""
    names = [name for name in parameters[0] if name in model]
    terms = {
        rv.name: pm.logp(rv, rv.type(name=rv.name), warn_rvs=False)
        for rv in model.free_RVs
        if rv.name in names
    }
    terms |= {potential.name: potential for potential in model.potentials}
    kept, found = [model[name] for name in names], {}
    for name, term in terms.items():
        if set(ancestors([term], blockers=kept)) & set(model.basic_RVs) <= set(kept):
            function = in_terms_of(model, names, term)
            found[name] = np.array([function(values) for values in parameters], dtype=float)
    return found


def _function(
    inputs: list[Variable], outputs: Sequence[Variable], rng: np.random.Generator
) -> Callable[..., list[Array]]:
    # Draws are mostly one call of NumPy or of a kernel, which compiling would not speed up.
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "allow_input_downcast": True}
    return compile(inputs, outputs, random_seed=int(rng.integers(2**31)), **options)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
