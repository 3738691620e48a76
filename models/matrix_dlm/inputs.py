"""What the matrix DLM is given, checked: its design, its discounts and its states' prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, day_name, listed
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.matrix_dlm.design import Design, regression
from covzoo.models.parts.growing import appended
from covzoo.models.parts.sequential.inputs import covariance_option, numbers

_DIMS = {"F": ("F_row", "state"), "G": ("G_row", "state", "state2")}


@dataclass(frozen=True)
class Discounts:
    """Which of a vector of discounts are known, and which share one that is inferred.

    Attributes
    ----------
    known : ndarray
        Zero where the discount is inferred.
    members : ndarray (discount, group)
        One where a discount is that of a group.
    """

    known: Floats
    members: Floats
    groups: list[str]


def discounts(name: str, option: Any, labels: Sequence[str]) -> Discounts:
    """Read ``delta`` or ``beta``: a number is known, a text names a group, and None is inferred."""
    if isinstance(option, Mapping):
        if unknown := [label for label in option if label not in labels]:
            raise CovzooError(f"{name} names {listed(unknown)}; choose from {', '.join(labels)}.")
        option = tuple(option.get(label) for label in labels)
    if isinstance(option, str) and option not in ("shared", "identity"):
        raise CovzooError(f'{name} must be a number, "shared", a list or a dict; not {option!r}.')
    if not isinstance(option, tuple):
        option = (1.0 if option == "identity" else option,) * len(labels)
    if len(option) != len(labels):
        raise CovzooError(
            f"{name} has {len(option)} entries. Give one number, or an entry for each of "
            f"{listed(labels)}."
        )
    tags = [label if entry is None else entry for label, entry in zip(labels, option, strict=True)]
    groups = list(dict.fromkeys(tag for tag in tags if isinstance(tag, str)))
    members = np.array([[tag == group for group in groups] for tag in tags], dtype=float)
    known = numbers(name, [0.0 if isinstance(tag, str) else tag for tag in tags])
    if known.ndim != 1:
        raise CovzooError(f"{name} is the diagonal alone: give a vector, not a matrix.")
    check_dlm_discounts(name, known + members.sum(axis=1))
    return Discounts(known, members, groups)


def check_dlm_discounts(name: str, values: Floats) -> None:
    """Refuse a state discount (``name`` "delta") or volatility discount ("beta") out of range."""
    listed = ", ".join(f"{value:g}" for value in values)
    if not ((values > 0) & (values <= 1)).all() or (name == "beta" and values.mean() <= 2 / 3):
        mean = (
            ", and their mean above 2/3 for forecasts to have a covariance"
            if name == "beta"
            else ""
        )
        raise CovzooError(
            f"Each {name} must be in the range 0 < {name} <= 1{mean}; not {listed}. "
            "Leave it out to infer it."
        )


def check_options(delta: Any, beta: Any, n0: float | None, states: Sequence[str]) -> None:
    """Refuse what is out of range, as far as that shows without the returns."""
    discounts("delta", delta, states)
    if not isinstance(beta, Mapping):
        discounts(
            "beta", beta, [str(i) for i in range(len(beta) if isinstance(beta, tuple) else 1)]
        )
    if n0 is not None and not (isinstance(n0, Real) and 2 < n0 < np.inf):
        raise CovzooError(f"n0 must be a number above 2, not {n0!r}.")


def unpacked_design(F: Any, G: Any, states: Any, dates: Any) -> dict[str, Any]:
    """These options by name, with a design or a table of regressors taken apart."""
    dated = isinstance(F, pd.Series) and isinstance(F.index, pd.DatetimeIndex)
    if dated or isinstance(F, pd.DataFrame):
        F = regression(F)
    options = {"F": F, "G": G, "states": states, "dates": dates}
    if isinstance(F, Design):
        options = {n: getattr(F, n) if x is None or n == "F" else x for n, x in options.items()}
    if options["dates"] is not None:
        options["dates"] = [str(date) for date in options["dates"]]
    return options


def design_arrays(F: Any, G: Any, states: Any) -> tuple[Floats, Floats, list[str]]:
    """F (row, state), G (row, state, state2) and the states' names. One row serves every day."""
    evolution = None if G is None else numbers("G", G)
    if evolution is not None and evolution.ndim < 2:
        evolution = np.diag(evolution) if evolution.ndim else evolution.reshape(1, 1)
    size = 1 if evolution is None else evolution.shape[-1]
    design = np.atleast_2d(np.eye(size)[0] if F is None else numbers("F", F))
    d = design.shape[-1]
    if evolution is None or evolution.size == 1:
        evolution = np.eye(d) * (1.0 if evolution is None else evolution.item())
    if design.ndim > 2 or evolution.ndim > 3 or evolution.shape[-2:] != (d, d):
        raise CovzooError(
            f"F has shape {np.shape(F)} and G {np.shape(G)}. With d states F is (d,) or (days, d), "
            "and G is (d, d) or (days, d, d)."
        )
    if states is None:
        states = ["level"] if F is None and G is None else [f"state {i + 1}" for i in range(d)]
    names = asset_names(states)
    if len(names) != d:
        raise CovzooError(f"states has {len(names)} names for {d} states. Give one for each.")
    return design, evolution.reshape(-1, d, d), names


def with_design(
    data: xr.Dataset, F: Floats, G: Floats, states: list[str], dates: Any
) -> xr.Dataset:
    """The data with F and G from the first day on."""
    if (
        len(F) == 1
        and len(states) >= max(data.sizes["time"], 20)
        and (np.eye(len(states)) == G).all()
    ):
        raise CovzooError(
            f"F is one row of {len(states)} states, for {data.sizes['time']} days. If it holds a "
            "regressor's value on each day, give MatrixDLM.regression(F)."
        )
    data = data.assign_coords(state=states, state2=states)
    for name, rows in (("F", F), ("G", G)):
        if len(rows) > 1:
            rows, ahead = _rows_from(name, rows, dates, data.indexes["time"])
            data = data if ahead is None else data.assign(ahead=("date_ahead", ahead))
        data[name] = _DIMS[name], rows
    return data


def first_level(data: xr.Dataset) -> Floats:
    """An m0 that forecasts each series' first value, through the first state that is seen."""
    seen = data["F"].to_numpy()[0] @ data["G"].to_numpy()[0]
    m0, states = np.zeros((len(seen), data.sizes["asset"])), data["state"].to_numpy().tolist()
    state = states.index("level") if "level" in states else int(np.argmax(seen != 0))
    if seen[state]:
        m0[state] = pd.DataFrame(data["y"].to_numpy()).bfill().to_numpy()[0] / seen[state]
    return m0


def with_state_prior(data: xr.Dataset, m0: Any, P0: Any) -> xr.Dataset:
    """The data with m0, P0, and each state's unit of variance."""
    shape = (data.sizes["state"], data.sizes["asset"])
    states, mean = data["state"].to_numpy().tolist(), numbers("m0", m0)
    if isinstance(m0, Mapping):
        if set(m0) != set(states):
            raise CovzooError(f"m0 names {listed(m0)}. Give an entry for each of {listed(states)}.")
        mean = mean[[list(m0).index(state) for state in states]]
    if mean.shape not in ((), shape[:1], shape):
        raise CovzooError(
            f"m0 has shape {mean.shape}. Give a number, one for each state, or a matrix of shape "
            f"{shape} for (state, asset)."
        )
    # The paper's 1000, in the unit of each state's regressor as that first shows itself.
    sizes = [np.square(column[column != 0][:20]) for column in data["F"].to_numpy().T]
    vague = 1000 / np.array([size.mean() if size.size else 1.0 for size in sizes])
    spread = np.diag(vague) if P0 is None else covariance_option("P0", P0, states, singular=True)
    return data.assign(
        m0=(("state", "asset"), np.full(shape, mean[:, None] if mean.ndim == 1 else mean)),
        P0=(("state", "state2"), spread),
        state_unit=("state", np.maximum(vague, np.diag(spread))),
    )


def continued_design(data: xr.Dataset, days: pd.Index, F: Any, G: Any) -> xr.Dataset:
    """The data with any new rows of F and G, which start on the first of the new ``days``."""
    ahead = data["ahead"].to_numpy() if "ahead" in data else None
    for name, given in (("F", F), ("G", G)):
        if given is None:
            continue
        old = data[name].to_numpy()
        if len(old) == 1:
            raise CovzooError(f"{name} is constant in this model, so new days take no {name}=.")
        rows = numbers(name, given.F if isinstance(given, Design) else given)
        if rows.size == old[0].size:
            rows = rows.reshape(1, *old.shape[1:])
        if rows.shape[1:] != old.shape[1:]:
            raise CovzooError(f"Each new row of {name} must have shape {old.shape[1:]}.")
        rows, later = _rows_from(name, rows, getattr(given, "dates", None), days)
        if name == "F":
            ahead = None if later is None else np.r_[days.to_numpy(), later]
        extended = appended(old[: data.sizes["time"]], rows)
        data = data.drop_vars(name).assign({name: (_DIMS[name], extended)})
    data = data.drop_vars("ahead", errors="ignore")
    if ahead is None:
        return data
    for expected, day in zip(ahead, days.to_numpy(), strict=False):
        if expected != day:
            raise CovzooError(
                f"The next regressors are those of {day_name(expected)}, but the next returns are "
                f"those of {day_name(day)}. Add the missing day as NaN, or pass the new rows as F=."
            )
    return data.assign(ahead=("date_ahead", ahead[len(days) :]))


def _rows_from(name: str, rows: Floats, dates: Any, days: pd.Index) -> tuple[Floats, Array | None]:
    """The rows for ``days`` and all later ones, with the later ones' dates if they have any."""
    if dates is None or not isinstance(days, pd.DatetimeIndex):
        if len(rows) < len(days):
            raise CovzooError(
                f"{name} has {len(rows)} rows for {len(days)} days. Give a row for each day, or "
                "one for all."
            )
        return rows, None
    own = pd.DatetimeIndex(dates)
    if len(own) != len(rows) or not (own.is_unique and own.is_monotonic_increasing):
        raise CovzooError(f"dates must rise, with one for each of the {len(rows)} rows of {name}.")
    found, later = own.get_indexer(days), own > days[-1]
    if (found < 0).any():
        raise CovzooError(
            f"{name} has no row for {day_name(days[np.argmin(found)])}. Give regressors for every "
            "day of the returns, or drop that day."
        )
    return np.concatenate([rows[found], rows[later]]), own[later].to_numpy()
