"""Fitted means, densities and forecasts of an edited model, from what its graph states."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import earlier_means, is_present, recent_days
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.record import Record
from covzoo.models.wishart_rcov import mixing
from covzoo.models.wishart_rcov.obstacles import LAW_OF_MATRICES, LAW_OF_RETURNS, NO_DRAWS
from covzoo.models.wishart_rcov.one_day import (
    LOCATION,
    MATRIX,
    MEAN,
    RETURNS,
    Inputs,
    OneDay,
    keyed,
    matrix_terms,
    return_terms,
)

_PATH_BYTES = 200e6
# Where no shorter way is known, the matrices simulated for one day's density, and for all days'.
_FOR_A_DAY, _FOR_ALL_DAYS = 40_000, 500_000
_LARGE_ERROR = 0.05


class Stated:
    """``chosen`` are indices of posterior draws, and ``last`` counts the days asked for."""

    def __init__(self, record: Record, max_window: int) -> None:
        self.record, self.max_window = record, max_window
        if OneDay not in record.cache:
            if record.lost and record.idata.attrs.get("own_laws"):
                raise CovzooError(
                    "This result needs the edited model, which a file cannot hold. Import its "
                    "class, and give the spec back with cz.load(path, spec=...)."
                )
            record.cache[OneDay] = OneDay(
                record.model(any_priors=True, fitted=True),
                list(map(str, record.idata["posterior"].data_vars)),
            )
        self.day: OneDay = record.cache[OneDay]

    @cached_property
    def of_matrices(self) -> DailyTerms:
        return DailyTerms(self.record, matrix_terms, LAW_OF_MATRICES)

    @cached_property
    def of_returns(self) -> DailyTerms:
        return DailyTerms(self.record, return_terms, LAW_OF_RETURNS)

    def means(self, data: xr.Dataset, last: int, chosen: Array) -> Iterator[Floats]:
        return map(self.day.expected, self._days(data, last, chosen, with_returns=False))

    def log_matrices(self, data: xr.Dataset, last: int, chosen: Array) -> Floats:
        matrices = data["rcov"].to_numpy()[-last:]
        present = is_present(matrices)
        filled = np.where(present[:, None, None], matrices, np.eye(self.day.size))
        days = self._days(data, last, chosen, with_returns=False)
        each = [self.day.log_matrix({**inputs, MATRIX: filled}) for inputs in days]
        return np.where(present, logsumexp(each, axis=0) - np.log(len(each)), np.nan)

    def log_returns(self, data: xr.Dataset, y: Floats, chosen: Array) -> Floats:
        rng, days = self.record.rng(), self._days(data, len(y), chosen, with_returns=True)
        count = -(-min(_FOR_A_DAY, _FOR_ALL_DAYS // len(y)) // len(chosen))
        each = np.array([self._log_returns(inputs, y, count, rng) for inputs in days])
        mean = logsumexp(each, axis=0) - np.log(len(each))
        if not (self._is_exact or self._is_elliptical):
            errors = np.exp(each - mean).std(axis=0) / np.sqrt(len(each))
            if (error := np.sqrt(np.nanmean(np.square(errors)))) > _LARGE_ERROR:
                warn(
                    f"Under these laws the returns' densities are simulated, with an error of "
                    f"about {error:.2f} a day. Ask for fewer days at a time, or for more draws=."
                )
        return mean

    def drawn_days(
        self, last: int, chosen: Array, each: int, of: str, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Draws from the one-day forecasts of the ``last`` days, ``each`` for each chosen draw."""
        self._require_draws()
        for inputs in self._days(self.record.data, last, chosen, with_returns=of == "returns"):
            for _ in range(each):
                drawn = {**inputs, MATRIX: self.day.draw_matrix(inputs, rng)}
                if of == "returns":
                    yield self.day.draw_returns(drawn | {LOCATION: self.day.location(drawn)}, rng)
                else:
                    yield drawn[MATRIX]

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The returns' covariance (step, k, k), and their paths (draw, step, k)."""
        size, day = self.day.size, self.day
        y, locations = np.empty((2, draws, steps, size))
        matrices, spread = np.zeros((steps, size, size)), 0.0
        for step, paths, inputs in self._simulate(steps, draws, rng):
            y[paths, step], locations[paths, step] = inputs[RETURNS], inputs[LOCATION]
            matrices[step] += day.expected(inputs).sum(axis=0) / draws
            if not day.normal:
                spread += mixing.spread_of_returns(inputs) * len(paths) / (draws * steps)
        if day.normal or self._is_elliptical:
            covariance = (1.0 if day.normal else spread) * matrices + _covariance(locations)
        else:
            covariance = _covariance(y)
        return (covariance + covariance.mT) / 2, y[rng.permutation(draws)]

    def log_density_ahead(
        self, steps: Array, y: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        densities = np.empty((count, len(steps)))
        for step, paths, inputs in self._simulate(int(steps[-1]), count, rng):
            for i in np.flatnonzero(steps == step + 1):
                same, each = np.tile(y[i], (len(paths), 1)), -(-_FOR_A_DAY // (4 * count))
                densities[paths, i] = self._log_returns(inputs, same, each, rng)
        return densities

    @property
    def _is_exact(self) -> bool:
        return self.day.wishart and self.day.normal and not self.day.location_reads_matrix

    @cached_property
    def _is_elliptical(self) -> bool:
        return mixing.is_elliptical(self.day, self.record.parameters(np.zeros(1, dtype=int))[0])

    def _log_returns(
        self, inputs: Inputs, y: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        if self._is_exact:
            return mixing.exactly(self.day, inputs, y)
        self._require_draws()
        if self._is_elliptical:
            return mixing.over_the_scale(self.day, inputs, y, rng)
        return mixing.over_matrices(self.day, inputs, y, count, rng)

    def _require_draws(self) -> None:
        if hook := self.record.idata.attrs.get("cannot_draw"):
            raise CovzooError(f"The law from {hook} {NO_DRAWS}.")

    def _days(
        self, data: xr.Dataset, last: int, chosen: Array, with_returns: bool
    ) -> Iterator[Inputs]:
        """Each draw's inputs on observed days."""
        matrices = recent_days(data["rcov"].to_numpy(), last, self.max_window)
        average = cache(lambda length: earlier_means(matrices, length)[-last:])
        terms = {"matrix term": self.of_matrices.on(data, last)}
        if with_returns:
            terms["return term"] = self.of_returns.on(data, last)
        for parameters in self.record.parameters(chosen):
            averages = [average(length) for length in self.day.lengths(parameters)]
            inputs = {**parameters, **keyed("average", averages)}
            for kind, at in terms.items():
                inputs |= keyed(kind, at(parameters))
            yield inputs | {MEAN: self.day.mean(inputs)}

    def _simulate(
        self, steps: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, Inputs]]:
        """A step, some paths that share a draw, and their inputs with that day's outcomes."""
        self._require_draws()
        posterior = self.record.idata["posterior"]
        total, groups = posterior.sizes["chain"] * posterior.sizes["draw"], max(count // 100, 20)
        groups = min(groups, count)
        draws = self.record.parameters(np.arange(groups) * total // groups)
        paths = np.array_split(np.arange(count), groups)
        pieces = min(int(8 * count * steps * self.day.size**2 / _PATH_BYTES) + 1, groups)
        for some in np.array_split(np.arange(groups), pieces):
            yield from self._side_by_side(
                [draws[g] for g in some], [paths[g] for g in some], steps, rng
            )

    def _side_by_side(
        self, draws: Sequence[Inputs], paths: list[Array], steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array, Inputs]]:
        day, past = self.day, self.record.data["rcov"].to_numpy()
        past = past[is_present(past)][-self.max_window :]
        owner, seed = np.repeat(np.arange(len(draws)), list(map(len, paths))), rng.integers(2**62)
        # One seed, so that both laws see the same simulated regressors.
        ahead = {
            kind: terms.ahead(draws, owner, steps, np.random.default_rng(seed))
            for kind, terms in [("matrix term", self.of_matrices), ("return term", self.of_returns)]
        }
        matrices, y = (
            np.empty((steps, len(owner), *past.shape[1:])),
            np.empty((len(owner), day.size)),
        )
        sums = [{n: past[-n:].sum(axis=0) for n in day.lengths(draw)} for draw in draws]
        for step in range(steps):
            terms = {kind: each.next() for kind, each in ahead.items()}
            for group, draw in enumerate(draws):
                own = slice(*np.searchsorted(owner, [group, group + 1]))
                today, total = matrices[step, own], sums[group]
                averages = [np.broadcast_to(total[n] / n, today.shape) for n in day.lengths(draw)]
                inputs = {**draw, **keyed("average", averages)}
                for kind, values in terms.items():
                    inputs |= keyed(kind, [value[own] for value in values])
                inputs[MEAN] = day.mean(inputs)
                _require_finite(inputs[MEAN], step)
                inputs[MATRIX] = today[:] = day.draw_matrix(inputs, rng)
                _require_finite(today, step)
                inputs[LOCATION] = day.location(inputs)
                inputs[RETURNS] = y[own] = day.draw_returns(inputs, rng)
                yield step, paths[group], inputs
                for n in total:
                    leaving = matrices[step - n, own] if step >= n else past[step - n]
                    total[n] = today if n == 1 else total[n] - leaving + today
            for each in ahead.values():
                each.feed(y, rcov=matrices[step])


def exploded(step: int) -> CovzooError:
    return CovzooError(
        f"Some paths explode or become singular at step {step + 1}, as they do when d sums to "
        "about 1 or more. Forecast fewer steps, or keep the sum lower by a prior."
    )


def _require_finite(matrices: Floats, step: int) -> None:
    if not np.isfinite(matrices).all():
        raise exploded(step)


def _covariance(paths: Floats) -> Floats:
    centred = (paths - paths.mean(axis=0)).transpose(1, 0, 2)
    return centred.mT @ centred / len(paths)
