"""Each day's density and a replicate at thousands of draws, without a particle filter for each.

Three estimates are joined. The particle filter, at a few *anchor* draws, gives each day's level.
The quick filter gives how a day differs from draw to draw, as far as the anchors bear it out. The
likelihood estimate of the evidence gives each draw's sum over days.
"""

from collections.abc import Callable, Iterator

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.moment_filter import filtered_moments
from covzoo.kernels.factor_sv.particle_grid import Parameters
from covzoo.kernels.factor_sv.particle_likelihood import adapt_sites, fit_sites, log_likelihood
from covzoo.models.core.record import Record
from covzoo.models.factor_sv import posterior
from covzoo.models.factor_sv.filter import central_parameters, gather
from covzoo.models.factor_sv.forecast import constant_mean

Replicates = Iterator[tuple[Array, Array]]

ANCHORS = 16
_PARTICLES, _SERIES_AT_ONCE = 64, 2500
_FURTHEST = 4.0  # A draw's density stays within this many of the anchors' standard deviations.


def replicates(
    record: Record,
    samples: Array,
    exact: Callable[[Array, np.random.Generator], Replicates],
    rng: np.random.Generator,
) -> Replicates:
    """``Results.replicates`` for the built-in laws. ``exact`` is that by the particle filter."""
    y = record.fitted_data["y"].to_numpy()
    y, anchors = np.where(y == 0, np.nan, y), samples[np.arange(ANCHORS) * len(samples) // ANCHORS]
    slow = np.array([density for density, _ in exact(anchors, rng)])
    parameters, means = _at(record, anchors)
    quick = _quick(y, parameters, means, rng)[0]
    level, centre, reach = slow.mean(axis=0), quick.mean(axis=0), _FURTHEST * slow.std(axis=0)
    slope = ((slow - level) * (quick - centre)).mean(axis=0) / (quick.var(axis=0) + 1e-12)
    slope = slope.clip(0, 1.5)
    # What a draw's days lack of their sum goes to the days that the quick filter follows least.
    missed = (slow - slope * quick).var(axis=0) + 1e-12
    central, paths = central_parameters(record), record.draws("h", "paths")
    sites = fit_sites(
        central.padded(y - means.mean(axis=0)), central, paths.mean(0, float).T.copy()
    )

    size = len(y.T) + central.rows.shape[1]
    for some in np.array_split(samples, -(-len(samples) * size // _SERIES_AT_ONCE)):
        parameters, means = _at(record, some)
        quick, panels = _quick(y, parameters, means, rng)
        for own, mean, rough, panel in zip(parameters, means, quick, panels, strict=True):
            days = level + np.nan_to_num(slope * (rough - centre)).clip(-reach, reach)
            centred = own.padded(y - mean)
            with np.errstate(all="ignore"):
                try:
                    adapted = adapt_sites(centred, own, sites)
                except np.linalg.LinAlgError:  # Any sites will do, if less well.
                    adapted = sites
                lacking = log_likelihood(centred, own, adapted, _PARTICLES, rng) - days.sum()
            yield days + (lacking * missed / missed.sum() if np.isfinite(lacking) else 0), panel


def _at(record: Record, samples: Array) -> tuple[list[Parameters], Floats]:
    """The parameters and the means (sample, time, asset) at these draws."""
    values, extras = record.parameters(samples), posterior.extras(record, samples)
    parameters = [
        gather(values[i], {name: x[i] for name, x in extras.items()}, B)
        for i, B in enumerate(posterior.loadings(record, samples))
    ]
    data = record.fitted_data
    if (terms := posterior.daily_terms(record)) is not None:
        at = terms.on(data)
        return parameters, np.array([at(each)[0] for each in values])
    shape = (len(samples), *data["y"].shape)
    return parameters, np.broadcast_to(constant_mean(record, samples)[:, None], shape)


def _quick(
    y: Floats, each: list[Parameters], means: Floats, rng: np.random.Generator
) -> tuple[Floats, Array]:
    """The quick filter's densities (sample, time), and a draw from each of its forecasts."""
    parameters, assets = Parameters(*map(np.array, zip(*each, strict=True))), y.shape[1]
    densities, panels = np.empty(means.shape[:2]), np.array(means, dtype=np.float32)
    nu, kappa, delta, scale = np.moveaxis(parameters.law[:, :assets], -1, 0)
    days = (each[0].padded(y[day] - means[:, day]) for day in range(len(y)))
    with np.errstate(all="ignore"):
        for day, (density, h, sd) in enumerate(filtered_moments(days, parameters)):
            own, f = np.hsplit(rng.normal(0, np.exp(rng.normal(h, sd) / 2)), [assets])
            if nu.any():
                own *= np.sqrt(nu / rng.chisquare(nu))
            if kappa.any():
                sizes = scale * np.expm1(rng.normal(-(delta**2) / 2, delta))
                own += np.where(rng.random(own.shape) < kappa, sizes, 0.0)
            panels[:, day] += own + np.matvec(parameters.rows[:, :assets], f)
            densities[:, day] = density
    return densities, panels
