"""The marginal likelihood of a factor SV fit. docs/filtering.md derives the estimators."""

import warnings
from collections.abc import Callable
from functools import cached_property

import arviz_stats
import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.particle_grid import Parameters
from covzoo.kernels.factor_sv.particle_likelihood import (
    Sites,
    adapt_sites,
    fit_sites,
    log_likelihood,
)
from covzoo.models.core.priors import require_proper
from covzoo.models.core.record import Record
from covzoo.models.factor_sv.filter import central_parameters, gather
from covzoo.models.factor_sv.posterior import is_general
from covzoo.models.factor_sv.proposal import Proposal
from covzoo.models.factor_sv.recorder import extra_parameters
from covzoo.models.factor_sv.tempering import tempered_evidence
from covzoo.models.inference.recorder import evenly_spaced
from covzoo.models.parts.centring import centred
from covzoo.samplers.daywise import Untraceable
from covzoo.samplers.factor_sv.joint import JointMove
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK
from covzoo.samplers.gaussian_paths import from_rows
from covzoo.samplers.graph import Graph, Point, Values
from covzoo.samplers.numpy_function import NumpyFunction

METHODS = {"importance": "importance sampling", "chib": "Chib-Jeliazkov", "tempering": "tempering"}
# The level comes after what sets its spread.
_ORDER = ("nu_index", "nu", "kappa", "delta", "sigma", "phi", "mu")
_FEWEST_PARTICLES, _MOST_PARTICLES, _PILOT_RUNS = 64, 1024, 20
# The variance of a log likelihood estimate that the number of particles is chosen for.
_NOISE = {"importance": 1.0, "chib": 0.25}
_FEWEST_EFFECTIVE = 5
_MOST_ROUNDS = 4
_TOLERABLE_ERROR = 1.0
_SWEEPS = 4  # Of tempering, for each evaluation that is asked for.
_OTHERWISE = 'Use cz.compare(fits, method="lfo").'


class Posterior:
    """Prior times likelihood as a function of one unbounded vector of all free parameters.

    A discrete parameter is spread evenly over a cell of the line, which keeps its probability.
    """

    def __init__(self, record: Record) -> None:
        self.record, model = record, centred(record.model())
        require_proper(model)
        self.graph = graph = Graph(model)
        self.panel, self.base = Panel(graph), graph.read(graph.default_point)
        kept = (*record.idata["posterior"].data_vars, "B_free", "nu_index", NEXT_SHOCK)
        daily = (name for name in graph.free if self.panel.days in self.base[name].shape)
        latent = {NEXT_SHOCK, *(name for name in daily if name not in kept)}
        free = [name for name in graph.free if name not in latent]
        self.names = sorted(free, key=lambda name: _ORDER.index(name) if name in _ORDER else -1)
        others = [rv for rv in model.observed_RVs if rv.name != "y"]
        terms = [model[name] for name in self.names] + others
        self.prior = NumpyFunction(model.logp(terms)) if terms else lambda point: 0.0
        self.cells: dict[str, tuple[Array, Array]] = {}

    @cached_property
    def centre(self) -> Parameters:
        return central_parameters(self.record)

    @cached_property
    def sites(self) -> Sites:
        start = self.record.draws("h", "paths").mean(axis=0, dtype=float).T
        return fit_sites(self._returns(None), self.centre, np.ascontiguousarray(start))

    def tempered(self, sweeps: int, rng: np.random.Generator) -> tuple[float, float]:
        """The estimate that needs no particle likelihood, started from the first kept path."""
        graph, paths, points = self.graph, self.record.idata["paths"], self._points()
        discrete = {n: self._natural(n) for n in self.names if self.base[n].dtype.kind != "f"}
        names = [name for name in self.names if name not in discrete]
        move = JointMove(self.panel, names, paths=True)
        start = {name: np.asarray(self._natural(name)[0]) for name in self.names}
        if "f" in paths:
            start["f"] = paths["f"].to_numpy()[0, 0].astype(float)
        x = paths["x" if "x" in paths else "h"].to_numpy()[0, 0].astype(float)
        for path in move.density.statement.paths:
            start[path.name], x = from_rows(x[: path.rows], path.shape), x[path.rows :]
        theta = np.hstack(
            [np.empty((len(points), 0)), *(_table(points, graph.key(n)) for n in names)]
        )
        _require_draws(len(theta), theta.shape[1])
        return tempered_evidence(
            move, graph.read(graph.write(self.base, start)), theta, discrete, sweeps, rng
        )

    def draws(self, rng: np.random.Generator) -> tuple[Floats, Array]:
        """The posterior draws as vectors (sample, coordinate), and each coordinate's process."""
        points = self._points()
        columns, groups = [np.empty((len(points), 0))], [np.empty(0, int)]
        for name in self.names:
            x = _table(points, self.graph.key(name))
            if x.dtype.kind != "f":
                x = self._spread(name, x, rng)
            columns.append(x)
            groups.append(np.arange(x.shape[1]) if name in _ORDER else np.full(x.shape[1], -1))
        return np.hstack(columns), np.concatenate(groups)

    def log_density(self, vector: Floats, particles: int, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate."""
        point, total = dict(self.graph.default_point), 0.0
        for name in self.names:
            like = point[key := self.graph.key(name)]
            x, vector = vector[: like.size], vector[like.size :]
            if name in self.cells:
                support, edges = self.cells[name]
                cell = (ndtr(x)[:, None] > edges[:, 1:-1]).sum(axis=1)
                widths = np.diff(edges)[np.arange(len(x)), cell]
                total -= (0.5 * (x * x + np.log(2 * np.pi)) + np.log(widths)).sum()
                x = support[cell]
            point[key] = x.reshape(like.shape).astype(like.dtype)
        total += float(self.prior(point))
        if not np.isfinite(total):
            return -np.inf
        values, panel = self.graph.read(point), self.panel
        parameters = gather(values, extra_parameters(panel, values), panel.loadings(values))
        y = self._returns(values)
        try:
            sites = adapt_sites(y, parameters, self.sites)
        except np.linalg.LinAlgError:  # Any sites will do, if less well.
            sites = self.sites
        return total + log_likelihood(y, parameters, sites, particles, rng)

    def particles(self, points: Floats, noise: float, rng: np.random.Generator) -> int:
        """Enough that the log likelihood at such points has about this variance."""
        count = 2 * _FEWEST_PARTICLES
        pairs = [[self.log_density(x, count, rng) for _ in range(2)] for x in points]
        gaps = np.diff(pairs)
        variance = np.square(gaps[np.isfinite(gaps)]).sum() / max(2 * np.isfinite(gaps).sum(), 1)
        wanted = 32 * np.ceil(count * variance / noise / 32)
        return int(np.clip(wanted, _FEWEST_PARTICLES, _MOST_PARTICLES))

    def _points(self) -> list[Point]:
        natural = {name: self._natural(name) for name in self.names}
        return [
            self.graph.write(self.base, {name: np.asarray(x[i]) for name, x in natural.items()})
            for i in range(len(self.record.draws("h", "state")))
        ]

    def _returns(self, values: Values | None) -> Floats:
        """The padded returns less their mean term; by default at the posterior medians."""
        if values is None:
            found = {n: np.quantile(self._natural(n), 0.5, 0, method="lower") for n in self.names}
            values = self.base.replace({name: np.asarray(x) for name, x in found.items()})
        return self.centre.padded(np.where(self.panel.seen, self.panel.centred(values), np.nan).T)

    def _natural(self, name: str) -> Array:
        """A free variable's draws. The posterior holds two of them only through B and nu."""
        posterior = self.record.idata["posterior"]
        if name in posterior:
            return self.record.draws(name)
        if name == "B_free" and self.panel.pattern is not None:
            rows, columns = self.panel.pattern[1]
            return self.record.draws("B")[:, rows, columns]
        if name == "nu_index":
            gaps = [
                np.abs(
                    self.record.draws("nu")
                    - self.base.replace({name: self.base[name] * 0 + i})["nu"]
                )
                for i in self._support(name)
            ]
            return self._support(name)[np.argmin(gaps, axis=0)]
        raise CovzooError(f"The fit keeps no draws of {name!r} to integrate over. {_OTHERWISE}")

    def _support(self, name: str, drawn: Array | None = None) -> Array:
        """The whole numbers near those drawn that the prior allows."""
        low, high = (0, 64) if drawn is None else (drawn.min() - 8, drawn.max() + 8)
        tried = (self.base.replace({name: self.base[name] * 0 + i}) for i in range(low, high + 1))
        with np.errstate(all="ignore"):
            allowed = [np.isfinite(self.graph.term(name, values)).any() for values in tried]
        return np.arange(low, high + 1)[allowed]

    def _spread(self, name: str, drawn: Array, rng: np.random.Generator) -> Floats:
        """Cells as wide as their posterior probabilities make each coordinate standard normal."""
        support = self._support(name, drawn)
        counts = (drawn[:, :, None] == support).sum(axis=0) + 1.0
        edges = np.c_[np.zeros(len(counts)), counts.cumsum(axis=1) / counts.sum(axis=1)[:, None]]
        self.cells[name] = support, edges
        cell, column = np.searchsorted(support, drawn), np.arange(drawn.shape[1])
        return ndtri(rng.uniform(edges[column, cell], edges[column, cell + 1]))


def marginal_likelihood(
    record: Record,
    rng: np.random.Generator,
    *,
    method: str | None = None,
    evaluations: int = 500,
    particles: int | None = None,
) -> tuple[float, float, str]:
    """The log marginal likelihood, its standard error, and the method's name."""
    if method is not None and method not in METHODS:
        raise CovzooError(f'method must be "importance", "chib" or "tempering", not {method!r}.')
    evaluations = whole_number("evaluations", evaluations, 50)
    if particles is not None:
        particles = whole_number("particles", particles, 8)
    record.require_structure("the marginal likelihood")
    general, jumps = is_general(record), "jump_scale" in record.idata["state"]
    if (general and method in _NOISE) or (jumps and method == "tempering"):
        raise CovzooError(f"The method {method!r} does not suit this model. Leave method= out.")
    with threadpool_limits(1), np.errstate(all="ignore"):
        posterior, found = Posterior(record), []
        if not general and method != "tempering":
            found.append(
                _by_particles(posterior, method or "importance", evaluations, particles, rng)
            )
        if not found or not (method or jumps or found[0][1] <= _TOLERABLE_ERROR):
            try:
                found.append((*posterior.tempered(_SWEEPS * evaluations, rng), "tempering"))
            except Untraceable as error:
                if not found:
                    raise CovzooError(
                        f"The marginal likelihood needs each day to stand alone in the model, but "
                        f"{error}. {_OTHERWISE}"
                    ) from error
    return min(found, key=lambda each: np.nan_to_num(each[1], nan=np.inf))


def _by_particles(
    posterior: Posterior,
    method: str,
    evaluations: int,
    particles: int | None,
    rng: np.random.Generator,
) -> tuple[float, float, str]:
    draws, groups = posterior.draws(rng)
    draws = np.array(np.split(draws, posterior.record.idata["posterior"].sizes["chain"]))
    # Chib's estimator must not be judged on the draws that shaped its proposal.
    split = draws.shape[1] * 2 // 3 if method == "chib" else draws.shape[1]
    proposal = _proposal(draws[:, :split], groups)
    count = particles or posterior.particles(proposal.draw(rng, _PILOT_RUNS), _NOISE[method], rng)

    def log_weights(points: Floats) -> Floats:
        target = np.array([posterior.log_density(point, count, rng) for point in points])
        return target - proposal.log_density(points)

    if method == "importance":
        found = until_shared(lambda: log_weights(proposal.draw(rng, evaluations)))
        return *found, METHODS[method]
    later = draws[:, split:]
    later = later[:, evenly_spaced(later.shape[1], max(evaluations // (2 * len(draws)), 4))]
    ours = np.array([log_weights(chain) for chain in later])
    return *chib(ours, log_weights(proposal.draw(rng, evaluations // 2))), METHODS[method]


def importance(log_weights: Floats) -> tuple[float, float]:
    """The log of the mean weight, and its jackknife standard error.

    Unlike the usual formula, the jackknife grows without bound as one weight takes over.
    """
    count, total = len(log_weights), logsumexp(log_weights)
    shares = np.exp(log_weights - total)
    if not np.square(shares).sum() < 1 / _FEWEST_EFFECTIVE:
        return float(total - np.log(count)), np.inf
    return float(total - np.log(count)), float(np.sqrt((count - 1) * np.log1p(-shares).var()))


def until_shared(more_log_weights: Callable[[], Floats]) -> tuple[float, float]:
    """``importance``, with further rounds of weights while a few of them carry the estimate.

    A level has long tails where its persistence nears one, and now and then a point lands there.
    """
    log_weights = np.empty(0)
    for _ in range(_MOST_ROUNDS):
        log_weights = np.r_[log_weights, more_log_weights()]
        value, error = importance(log_weights)
        if not np.isinf(error):
            break
    return value, error


def chib(posterior: Floats, proposed: Floats) -> tuple[float, float]:
    """Chib's identity, with Chib and Jeliazkov's ordinate for one independence step.

    The arguments are log weights, of posterior draws (chain, draw) and of proposals. The point of
    the identity enters only through its own weight, which is set between the two samples.
    """
    star = (np.median(posterior) + np.median(proposed)) / 2
    towards, away = np.exp(np.minimum(star - posterior, 0)), np.exp(np.minimum(proposed - star, 0))
    estimate = float(star - np.log(towards.mean()) + np.log(away.mean()))
    if not min(towards.sum(), away.sum()) > _FEWEST_EFFECTIVE:
        return estimate, np.inf
    variance = away.var() / away.mean() ** 2 / len(away)
    if np.ptp(towards) > 1e-9:
        effective = min(float(arviz_stats.ess(towards, method="mean")), towards.size)
        variance += towards.var() / towards.mean() ** 2 / effective
    return estimate, float(np.sqrt(variance))


def _table(points: list[Point], key: str) -> Array:
    return np.array([point[key] for point in points]).reshape(len(points), -1)


def _require_draws(count: int, size: int) -> None:
    if size and count < (least := 4 * size + 200):
        raise CovzooError(
            f"A marginal likelihood over {size} parameters needs at least {least} draws to shape "
            f"its proposal, and has {count}. Fit with more draws."
        )


def _proposal(draws: Floats, groups: Array) -> Proposal:
    chains, length, size = draws.shape
    _require_draws(chains * length, size)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            effective = [float(arviz_stats.ess(draws[:, :, j])) for j in range(size)]
        typical = float(np.median(effective)) if size else 1.0
        return Proposal(draws.reshape(chains * length, size), groups, typical)
    except np.linalg.LinAlgError as error:
        raise CovzooError(
            "Some parameter's chains hardly moved, so the marginal likelihood cannot be estimated. "
            "Look at cz.summary(fit), and tune for longer."
        ) from error
