"""A fit in a few lines, for a notebook and for the head of its report."""

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covzoo.data.labels import counted, day_name
from covzoo.models.core.card import card, figures
from covzoo.models.inference.convergence import judge

if TYPE_CHECKING:
    from covzoo.models.core.fit import Fit

_METHODS = {"map": "posterior mode", "ml": "maximum likelihood", "fixed": "all parameters fixed"}
_MOST_NAMES = 20


def model_name(fit: "Fit") -> str:
    """The spec as it was typed, with any Python objects that its file could not hold."""
    if fit._stand_in is None:
        return repr(fit.spec)
    return f"{fit.spec!r}, with {', '.join(json.loads(fit._stand_in)['python_objects'])}"


def facts(fit: "Fit", most_names: int | None = None) -> dict[str, str]:
    """What was fitted and how."""
    posterior, attrs, days = fit.idata["posterior"], fit.idata.attrs, fit._data["time"].to_numpy()
    names = fit.assets[:most_names]
    more = len(fit.assets) - len(names)
    found = {
        "Series": ", ".join(names) + f" and {more:,} more" * bool(more),
        "Days": f"{len(days):,}, from {day_name(days[0])} to {day_name(days[-1])}",
    }
    if "fitted_days" in attrs:
        found["Days"] += f"; the parameters are from the first {attrs['fitted_days']:,}"
    if "tuning_steps" in posterior.attrs:
        found["Sampling"] = (
            f"{counted(posterior.sizes['chain'], 'chain')} of {posterior.sizes['draw']:,} draws "
            f"after {posterior.attrs['tuning_steps']:,} of tuning; seed {attrs['random_seed']}"
        ) + "; interrupted" * bool(attrs.get("interrupted"))
    else:
        found["Method"] = _METHODS.get(attrs["method"], attrs["method"])
    if fit._edited:
        found["Edited"] = f"the law of {', '.join(fit._edited)}, so there are no forecasts"
    return found


def fit_card(fit: "Fit") -> str:
    """The facts, the verdict, and a line for each variable."""
    sampled, rows = fit.idata["posterior"].sizes.get("draw", 1) > 1, {}
    for name, variable in fit.idata["posterior"].data_vars.items():
        if variable.size:
            draws = fit._draws(str(name))
            over = ", ".join(f"{dim} ({variable.sizes[dim]})" for dim in variable.dims[2:])
            # Entries that the model fixes, such as a leader's loading, would hide the others.
            free = (draws != draws[0]).any(axis=0)
            mean, sd = (np.asarray(f(draws, axis=0)) for f in (np.mean, np.std))
            if free.any():
                rows[name] = over, _span(mean[free]), _span(sd[free], 2)
            else:
                rows[name] = over, _span(mean), "fixed"
    columns = ["over", "mean" if sampled else "estimate", "sd"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).iloc[:, : 2 + sampled]
    return card(
        f"Fit of {model_name(fit)}",
        facts(fit, _MOST_NAMES),
        verdict=judge(fit.idata),
        table=table.loc[:, (table != "").any()] if rows else None,
        notes=fit.notes,
    )


def _span(values: np.ndarray, digits: int = 3) -> str:
    return " to ".join(dict.fromkeys(figures(x, digits) for x in (values.min(), values.max())))
