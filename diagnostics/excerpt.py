"""The worst and the typical series of a fit that has too many to show."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from covzoo.diagnostics.checks.result import worst_and_typical
from covzoo.models.core.fit import Fit

MOST_SERIES = 24
_SLOWEST, _MOST_LABELS = 6, 120


def shown_series(
    assets: list[str], worst_first: Sequence[str], doubtful: Sequence[str]
) -> list[str]:
    """Those with the ``doubtful`` parameters, those that fit worst, and typical ones."""
    if len(assets) <= MOST_SERIES:
        return assets
    known, slow = set(assets), dict[str, None]()
    for label in doubtful[:100]:
        slow |= dict.fromkeys(_named(label.partition("[")[2].removesuffix("]"), known))
    first = list(slow)[:_SLOWEST]
    rest = [name for name in worst_first if name in known and name not in first]
    return first + worst_and_typical(rest, MOST_SERIES - len(first))


def excerpt(fit: Fit, shown: list[str]) -> Fit:
    """A fit whose posterior has only the entries of these series. It serves tables and traces."""
    if len(shown) == len(fit.assets):
        return fit
    posterior, known, kept = fit.idata["posterior"].to_dataset(), set(fit.assets), {}
    for dim in posterior.sizes.keys() - {"chain", "draw"}:
        labels = posterior[dim].to_numpy()
        own = np.flatnonzero([set(_named(str(label), known)) <= set(shown) for label in labels])
        kept[dim] = own[:: -(-len(own) // _MOST_LABELS) or 1]
    groups = {
        name: fit.idata[name].to_dataset().isel(kept, missing_dims="ignore")
        for name in ("posterior", "standard_error")
        if name in fit.idata.children
    }
    part = copy(fit)
    part.record = replace(fit.record, idata=xr.DataTree.from_dict(groups))
    return part


def _named(label: str, assets: set[str]) -> list[str]:
    return [label] if label in assets else [part for part in label.split(", ") if part in assets]
