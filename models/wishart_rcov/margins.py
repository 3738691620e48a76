"""Where each day's realized variances, or its returns, fell in their one-day forecasts."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from covzoo.kernels.compiled import Floats
from covzoo.models.core.margins import (
    Margins,
    Terms,
    averaged,
    terms_of_draws,
    variances_of,
    wishart_terms,
    with_portfolios,
)
from covzoo.models.wishart_rcov.compiled import Compiled, spread_over
from covzoo.models.wishart_rcov.stated import Stated

_DRAWS, _SIMULATIONS, _NODES = 8, 64, 24


def margins_of(law: Compiled | Stated, first: int, weights: Floats, of: str) -> Margins:
    """From day ``first`` on. The paper's laws are integrated, and edited ones simulated."""
    data, chosen = law.record.data.isel(time=slice(first, None)), spread_over(law.record, _DRAWS)
    reduce = with_portfolios if of == "returns" else variances_of
    values = reduce(data["y" if of == "returns" else "rcov"].to_numpy(), weights)
    if isinstance(law, Compiled):
        return averaged(data.indexes["time"], values, _exactly(law, values, weights, of), of)
    each = _DRAWS * _SIMULATIONS // len(chosen)
    drawn = law.drawn_days(len(values), chosen, each, of, law.record.rng())
    days = np.stack([reduce(draw, weights) for draw in drawn], axis=1)
    return averaged(data.indexes["time"], values, enumerate(map(terms_of_draws, values, days)), of)


def _exactly(
    law: Compiled, values: Floats, weights: Floats, of: str
) -> Iterator[tuple[slice, Terms]]:
    """A realized variance is its mean times a chi-square over nu, and a return normal given it."""
    chosen, every = spread_over(law.record, _DRAWS), slice(None)
    means = law.means(law.record.data, len(values), chosen)
    locations = with_portfolios(law.locations(chosen), weights)
    for matrices, nu, location in zip(means, law.parameters(chosen).nu, locations, strict=True):
        mean, ratio = variances_of(matrices, weights), stats.gamma(nu / 2, scale=2 / nu)
        if of == "rcov":
            yield every, wishart_terms(values, mean, nu)
            continue
        # The trapezoid rule in the ratio's log, which reaches far into both tails.
        nodes = np.geomspace(ratio.ppf(1e-7), ratio.isf(1e-10), _NODES)
        masses = nodes * ratio.pdf(nodes)
        masses /= masses.sum()
        normal = stats.norm(location[:, None], np.sqrt(mean[..., None] * nodes))
        pit, density = (each(values[..., None]) @ masses for each in (normal.cdf, normal.pdf))
        yield every, (pit, density, location + 0 * mean, mean)
