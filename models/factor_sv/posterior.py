"""The parts of a factor SV fit, by their place in the model and not by their names."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.priors import where
from covzoo.models.core.record import Record
from covzoo.models.factor_sv.day_law import TERMS, DayLaw
from covzoo.samplers.gaussian_paths import shape_of


def is_general(record: Record) -> bool:
    """Whether the results come from the graph's :class:`DayLaw`, and not the built-in kernels."""
    return "x" in record.idata["state"]


def day_law(record: Record) -> DayLaw:
    if DayLaw not in record.cache:
        record.cache[DayLaw] = DayLaw(record.model(any_priors=True, fitted=True), names(record))
    return record.cache[DayLaw]


def daily_terms(record: Record) -> DailyTerms | None:
    """What changes from day to day with the data: the mean, or the general law's terms."""
    if is_general(record):
        law = day_law(record)
        return DailyTerms(record, law.terms, TERMS) if law.has_terms else None
    return DailyTerms(record, mean_of) if record.idata["state"].attrs["mean_varies"] else None


def mean_of(model: pm.Model) -> list[Variable]:
    """The returns' mean (time, asset) without factors and jumps."""
    daily = (
        name for name in ("f", "q", "zeta") if "time" in model.named_vars_to_dims.get(name, ())
    )
    zeros = {model[name]: pt.zeros(shape_of(model[name]), model[name].dtype) for name in daily}
    location = model["y"].owner.inputs[2]
    return [graph_replace(location, zeros, strict=False) if zeros else location]


def names(record: Record) -> list[str]:
    return record.names


def medians(record: Record) -> dict[str, Array]:
    """Of each variable. A log variance's level has too heavy tails for its mean to serve."""
    found = {name: record.draws(name) for name in names(record)}
    return {name: np.median(draws, axis=0).astype(draws.dtype) for name, draws in found.items()}


def at_draws(record: Record, chosen: Sequence[int] | Array) -> dict[str, Array]:
    return {name: record.draws(name)[chosen] for name in names(record)}


def by_series(record: Record, name: str, chosen: Array, length: int) -> Floats:
    """Draws (sample, series) of a parameter or the last ``h``, also where it is one number."""
    draws = record.draws(name, "state" if name in ("h", "jump_scale") else "posterior")[chosen]
    return np.broadcast_to(draws.reshape(len(chosen), -1), (len(chosen), length))


def loadings(record: Record, chosen: Array) -> Floats:
    """B (sample, asset, factor)."""
    if "f" in record.idata["paths"]:
        return record.draws("B")[chosen]
    return np.zeros((len(chosen), len(record.assets), 0))


def extras(record: Record, chosen: Array) -> dict[str, Floats]:
    """The parameters (sample, asset) of the built-in tails and jumps, if the model has them."""
    state = record.idata["state"]
    tails, jumps = state.attrs.get("tails", "nu" in names(record)), "jump_scale" in state
    present = where(nu=tails, kappa=jumps, delta=jumps, jump_scale=jumps)
    return {name: by_series(record, name, chosen, len(record.assets)) for name in present}
