"""Simulate the days after a factor SV fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.daily import Ahead, DailyTerms
from covzoo.models.core.forecast import Forecast, labelled_forecast, warn_of_unknown_mean
from covzoo.models.core.record import Record
from covzoo.models.factor_sv import posterior
from covzoo.models.factor_sv.day_law import daily_rows
from covzoo.models.factor_sv.recorder import own_variance
from covzoo.models.factor_sv.shock_laws import NODES
from covzoo.models.parts.factor_variances import mean_covariance, usable_shares, warn_of_extremes

_FEWEST_PATHS, _DRAWS_WITH_TERMS, _TABLE_SIZE = 2000, 500, 3e7


class Day(NamedTuple):
    """One simulated day. Each array's first axis runs over the paths.

    ``mean`` is the returns', and ``variances`` the processes', given that path's latent variables.
    """

    y: Floats
    terms: Floats
    mean: Floats
    variances: Floats
    loadings: Floats


def forecast(record: Record, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
    total, general = len(record.draws("h", "state")), posterior.is_general(record)
    terms = posterior.daily_terms(record) if general else _mean_if_known(record)
    paths = max(draws, _FEWEST_PATHS) if general or terms else draws
    distinct = min(total, _DRAWS_WITH_TERMS) if terms else total
    if general:
        distinct = min(distinct, int(_TABLE_SIZE / NODES / record.idata["state"].sizes["process"]))
    # Evenly spread over the chains, and each as often as any other.
    owner = rng.permutation(np.arange(paths) * distinct // paths)
    kept, ahead = np.arange(distinct) * total // distinct, None
    if terms:
        ahead = terms.ahead(record.parameters(kept), owner, steps, rng)

    exact = None if general else _expected_variances(record, total)
    y, covariances, limited = [], [], np.zeros(record.idata["state"].sizes["process"], dtype=bool)
    for _, day in zip(range(steps), simulate(record, kept[owner], ahead, rng), strict=False):
        variances, typical, B = (
            next(exact) if exact else (day.variances, day.variances, day.loadings)
        )
        shares = usable_shares(variances, typical, B)
        mean = day.mean if general or terms else constant_mean(record, np.arange(total))
        spread = np.atleast_2d(np.cov(mean.T, ddof=0))
        covariances.append(mean_covariance(variances * shares, B) + spread)
        limited |= shares < 1
        y.append(day.y[:draws])
    warn_of_extremes(record.idata["state"]["process"].to_numpy()[limited].tolist())
    return labelled_forecast(np.array(covariances), np.stack(y, axis=1), record.assets)


def simulate(
    record: Record, chosen: Array, ahead: Ahead | None, rng: np.random.Generator
) -> Iterator[Day]:
    """Day after day, along a path for each of the ``chosen`` draws."""
    route = _general_days if posterior.is_general(record) else _built_in_days
    for day in route(record, chosen, ahead, rng):
        if ahead is not None:
            ahead.feed(day.y)
        yield day


def constant_mean(record: Record, chosen: Array) -> Floats:
    """The mean (sample, asset) of the built-in model, or zero if it changes from day to day."""
    state = record.idata["state"]
    if "mean" in state and not state.attrs["mean_varies"]:
        return record.draws("mean", "state")[chosen]
    return np.zeros((len(chosen), len(record.assets)))


def _mean_if_known(record: Record) -> DailyTerms | None:
    """The daily mean, unless it has no later days, or its class was lost with a file."""
    if not record.idata["state"].attrs["mean_varies"]:
        return None
    terms = None if record.lost else posterior.daily_terms(record)
    if terms is None or terms.problem:
        warn_of_unknown_mean()
        return None
    return terms


def _built_in_days(
    record: Record, chosen: Array, ahead: Ahead | None, rng: np.random.Generator
) -> Iterator[Day]:
    assets, mean = len(record.assets), constant_mean(record, chosen)
    h, mu, phi, sigma = _dynamics(record, chosen)
    B, extra = posterior.loadings(record, chosen), posterior.extras(record, chosen)
    while True:
        h = mu + phi * (h - mu) + sigma * rng.standard_normal(h.shape)
        shocks = np.exp(h / 2) * rng.standard_normal(h.shape)
        own = shocks[:, :assets]
        if "nu" in extra:
            own = own / np.sqrt(rng.gamma(extra["nu"] / 2, 2 / extra["nu"]))
        if "kappa" in extra:
            zeta = rng.normal(-(extra["delta"] ** 2) / 2, extra["delta"])
            jumped = rng.random(own.shape) < extra["kappa"]
            own = own + jumped * extra["jump_scale"] * np.expm1(zeta)
        mean = mean if ahead is None else ahead.next()[0]
        y = own + np.einsum("sia,sa->si", B, shocks[:, assets:]) + mean
        yield Day(y, mean, mean, _with_extras(np.exp(h), assets, extra), B)


def _general_days(
    record: Record, chosen: Array, ahead: Ahead | None, rng: np.random.Generator
) -> Iterator[Day]:
    law, paths = posterior.day_law(record), len(chosen)
    given, assets = law.given(posterior.at_draws(record, chosen), paths), law.assets
    dynamics = law.dynamics(given=given).reshape(len(law.owners), -1, paths)
    B = law.loadings(given=given).T.reshape(paths, assets, law.processes - assets)
    state = record.draws("x", "state")[chosen].transpose(1, 2, 0)
    history, shocks = state[:, :-1], rng.standard_normal(state[:, -1].shape)
    shocks[: law.leading] = state[: law.leading, -1]

    def returns(cells: Floats) -> Floats:
        return cells[:assets].T + np.einsum("sia,as->si", B, cells[assets:])

    while True:
        x = dynamics[:, 0] + (dynamics[:, 2:] * history).sum(axis=1) + dynamics[:, 1] * shocks
        history = np.concatenate([x[:, None], history[:, :-1]], axis=1)
        shocks, daily = (
            rng.standard_normal(x.shape),
            daily_rows(ahead.next() if ahead else [], paths),
        )
        means, variances = law.moments(given=given, daily=daily, x=x)
        cells = law.draw(rng, given=given, daily=daily, x=x, ahead=shocks[: law.leading])
        yield Day(returns(cells), daily.T, returns(means), variances.T, B)


def _expected_variances(record: Record, total: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Given a draw, the built-in variances are lognormal: their means, their medians, and B."""
    every, assets = np.arange(total), len(record.assets)
    h, mu, phi, sigma = _dynamics(record, every)
    B, extra, spread = posterior.loadings(record, every), posterior.extras(record, every), 0 * h
    while True:
        h, spread = mu + phi * (h - mu), phi**2 * spread + sigma**2
        means = np.exp(np.minimum(h + spread / 2, 300))
        yield _with_extras(means, assets, extra), _with_extras(np.exp(h), assets, extra), B


def _with_extras(variances: Floats, assets: int, extra: dict[str, Floats]) -> Floats:
    return np.c_[own_variance(variances[:, :assets], extra), variances[:, assets:]]


def _dynamics(record: Record, chosen: Array) -> list[Floats]:
    count = record.idata["state"].sizes["process"]
    return [posterior.by_series(record, n, chosen, count) for n in ("h", "mu", "phi", "sigma")]
