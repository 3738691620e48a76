"""A fit in a few lines, for a notebook and for the head of its report."""

import numpy as np
import pandas as pd

from covzoo.data.labels import counted, day_name
from covzoo.models.core.card import card, figures
from covzoo.models.core.record import Record
from covzoo.models.inference.convergence import judge

_METHODS = {"map": "posterior mode", "ml": "maximum likelihood", "fixed": "all parameters fixed"}
_MOST_NAMES = 20


def model_name(spec: object, record: Record) -> str:
    """The spec as it was typed, with any Python objects that its file could not hold."""
    return f"{spec!r}, with {', '.join(record.lost)}" if record.lost else repr(spec)


def facts(record: Record, most_names: int | None = None) -> dict[str, str]:
    """What was fitted and how."""
    posterior, attrs, days = (
        record.idata["posterior"],
        record.idata.attrs,
        record.data["time"].to_numpy(),
    )
    names = record.assets[:most_names]
    more = len(record.assets) - len(names)
    found = {
        "Series": ", ".join(names) + (f" and {more:,} more" if more else ""),
        "Days": f"{len(days):,}, from {day_name(days[0])} to {day_name(days[-1])}",
    }
    if "fitted_days" in attrs:
        found["Days"] += f"; the parameters are from the first {attrs['fitted_days']:,}"
    if "tuning_steps" in posterior.attrs:
        found["Sampling"] = (
            f"{counted(posterior.sizes['chain'], 'chain')} of {posterior.sizes['draw']:,} draws "
            f"after {posterior.attrs['tuning_steps']:,} of tuning; seed {attrs['random_seed']}"
        ) + ("; interrupted" if attrs.get("interrupted") else "")
    else:
        found["Method"] = _METHODS.get(attrs["method"], attrs["method"])
    if record.edited:
        found["Edited"] = f"the law of {', '.join(record.edited)}, so there are no forecasts"
    return found


def fit_card(name: str, record: Record, notes: list[str]) -> str:
    """The facts, the verdict, and a line for each variable."""
    sampled, rows = record.idata["posterior"].sizes.get("draw", 1) > 1, {}
    for label in record.names:
        if (variable := record.idata["posterior"].data_vars[label]).size:
            draws = record.draws(label)
            over = ", ".join(f"{dim} ({variable.sizes[dim]})" for dim in variable.dims[2:])
            # Entries that the model fixes, such as a leader's loading, would hide the others.
            free = (draws != draws[0]).any(axis=0)
            mean, sd = (np.asarray(f(draws, axis=0)) for f in (np.mean, np.std))
            if free.any():
                rows[label] = over, _span(mean[free]), _span(sd[free], 2)
            else:
                rows[label] = over, _span(mean), "fixed"
    columns = ["over", "mean" if sampled else "estimate", "sd"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).iloc[:, : 3 if sampled else 2]
    return card(
        f"Fit of {name}",
        facts(record, _MOST_NAMES),
        verdict=judge(record.idata),
        table=table.loc[:, (table != "").any()] if rows else None,
        notes=notes,
    )


def _span(values: np.ndarray, digits: int = 3) -> str:
    return " to ".join(dict.fromkeys(figures(x, digits) for x in (values.min(), values.max())))
