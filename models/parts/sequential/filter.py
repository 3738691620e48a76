"""The recursion of one-step Student-t forecasts that defines UWAR and the matrix DLM."""

from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np

from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import diagonal, position, triangle, unpack
from covzoo.kernels.student_days import log_densities, schedule
from covzoo.models.parts.gaps import GapFilter, has_partial_days
from covzoo.models.parts.sequential.day import by_day, resumed_day
from covzoo.models.parts.sequential.halves import (
    AutoregressiveScale,
    ConstantMean,
    DiagonalScale,
    Entries,
    MovingMean,
    State,
)

NO_STATIONARY_LAW = (
    "The process has no stationary law, so every long path does that. Simulate fewer days, or "
    "with discounts of 0.98 or more and A near the identity."
)


@dataclass(frozen=True)
class Days:
    """What a filter saw. Day t's forecast is Student-t, with scale ``Q V / dof`` about ``mean``.

    Attributes
    ----------
    scaled, whitened : (day, asset)
        e / sqrt(Q), and that times the inverse of a triangular root of V. NaN on a missing day.
    log_det, distance : (day,)
        log |V|, and the squared length of ``whitened``.
    spreads : (day, entry)
        The entries of V that were asked for.
    state : State
        After the last day.
    """

    mean: Floats
    Q: Floats
    dof: Floats
    scaled: Floats
    whitened: Floats
    log_det: Floats
    distance: Floats
    spreads: Floats
    state: State

    @property
    def seen(self) -> Array:
        return ~np.isnan(self.scaled[:, 0])

    @property
    def n(self) -> Floats:
        """The degrees of freedom after each day: the covariance's posterior mean is S / (n - 2)."""
        return self.dof + self.seen

    def log_density(self) -> Floats:
        """log p(y_t | all before t). NaN on a missing day."""
        p = self.scaled.shape[1]
        return log_densities(self.dof, self.log_det + p * np.log(self.Q), self.distance, p)[0]

    def filled(self, y: Floats) -> Floats:
        """These returns, with each gap of a partly observed day at its conditional mean."""
        return np.where(np.isnan(y), self.mean + self.scaled * np.sqrt(self.Q)[:, None], y)

    def covariance(self) -> Floats:
        """Each day's forecast covariance (day, asset, asset2), if every entry was kept."""
        p = self.scaled.shape[1]
        return self.spreads.reshape(-1, p, p) * (self.Q / (self.dof - 2))[:, None, None]

    def scales(self, entries: Entries) -> Floats:
        """The same entries of each day's posterior S."""
        scaled = np.nan_to_num(self.scaled)
        return self.spreads + scaled[:, entries[0]] * scaled[:, entries[1]]


@dataclass(frozen=True)
class PartialDays(Days):
    """Of returns with single gaps. V's determinant and distance are of the observed series.

    A gap's ``scaled`` error is its conditional mean. ``whitened`` is NaN there, and elsewhere
    divides by the series' own scale alone. ``posteriors`` are the entries of each day's S.
    """

    posteriors: Floats

    def log_density(self) -> Floats:
        counts, density = (~np.isnan(self.whitened)).sum(axis=1), np.full(len(self.dof), np.nan)
        for p in map(int, np.unique(counts[counts > 0])):
            at = counts == p
            log_det = self.log_det[at] + p * np.log(self.Q[at])
            density[at] = log_densities(self.dof[at], log_det, self.distance[at], p)[0]
        return density

    def scales(self, entries: Entries) -> Floats:
        return self.posteriors


@dataclass(frozen=True)
class Filter:
    """One of the two models, with every parameter known. No method changes a state given to it.

    Attributes
    ----------
    discount : float
        Of the degrees of freedom: UWAR's delta, or the mean of the DLM's beta.
    start : State
        Before the first day.
    """

    discount: float
    scale: DiagonalScale | AutoregressiveScale
    mean: ConstantMean | MovingMean
    start: State

    def run(
        self, y: Floats, state: State | None = None, day: int = 0, entries: Entries | None = None
    ) -> Days:
        """Filter ``y`` from the state before ``day``, and keep these ``entries`` of each V."""
        state = {name: np.array(value, order="C") for name, value in (state or self.start).items()}
        y = np.require(y, float, ["C", "W"])
        if has_partial_days(y):
            return self._run_with_gaps(y, state, day, entries)
        missing = np.isnan(y[:, 0])
        dof, exposure, _ = schedule(missing, self.discount, float(state["n"]))
        state["n"] = np.array(dof[-1] + (not missing[-1]))
        mean, Q = self.mean.run(y, state, day)
        scaled, whitened = y - mean, np.full(y.shape, np.nan)
        if isinstance(self.mean, MovingMean):
            scaled /= np.sqrt(Q)[:, None]
        log_det, distance, spreads = self.scale.run(
            scaled, whitened, exposure, state["root"], entries
        )
        return Days(mean, Q, dof, scaled, whitened, log_det, distance, spreads, state)

    def _run_with_gaps(self, y: Floats, state: State, day: int, entries: Entries | None) -> Days:
        p, scale, mean = y.shape[1], astuple(self.scale), []
        if isinstance(self.mean, MovingMean):
            design = map(by_day, self.mean.design(day, len(y)))
            mean = [state["m"], state["P"], *design, self.mean.delta, self.mean.units]
        S = self.scale.matrices(state["root"])[:, *triangle(p)]
        law = GapFilter.of(resumed_day, self.discount, state["n"], S, len(scale), *scale, *mean)
        own, at = law.program, np.empty(0, int) if entries is None else position(*entries)
        wanted = [np.array([own.nu, own.scale[0]]), own.location, own.moments]
        wanted += [own.spread[diagonal(p)], own.spread[at], own.state[at]]
        log_det, square, kept, last = law.run(law.start(), y - self.mean.offset, np.hstack(wanted))
        ends = np.cumsum([len(part) for part in wanted[:-1]])
        both, location, z, variances, spreads, before = np.split(kept, ends, axis=1)

        (dof, sd), counts = np.array(both.T), (~np.isnan(y)).sum(axis=1)
        n, excess, Q = dof + (counts > 0), dof - 2, sd * sd
        latest, _, older, m, P = np.split(
            last, np.cumsum([S[0].size, 1, S[1:].size, np.size(state.get("m", ()))])
        )
        S = unpack(np.r_[latest * (n[-1] - 2), older].reshape(S.shape), p)
        state |= {"n": np.array(n[-1]), "root": np.full(state["root"].shape, np.nan)}
        with suppress(np.linalg.LinAlgError):
            state["root"] = self.scale.root(S)
        if mean:
            state |= {"m": m.reshape(state["m"].shape), "P": P.reshape(state["P"].shape)}
        return PartialDays(
            mean=location + self.mean.offset,
            Q=Q,
            dof=dof,
            scaled=np.where(counts[:, None] > 0, z, np.nan),
            whitened=np.where(np.isnan(y), np.nan, z / np.sqrt(variances * excess[:, None])),
            log_det=log_det + counts * np.log(excess / Q),
            distance=np.where(counts > 0, square / excess, np.nan),
            spreads=spreads * excess[:, None],
            state=state,
            posteriors=np.vstack([before[1:], last[at]]) * (n - 2)[:, None],
        )

    def shifted(self, mean: Floats) -> "Filter":
        """The filter of returns that have this constant added to their mean."""
        return replace(self, mean=replace(self.mean, offset=self.mean.offset + mean))

    def tomorrow(self, state: State, day: int) -> Days:
        """The forecast of ``day`` alone, with every entry of V."""
        p = state["root"].shape[-1]
        return self.run(np.full((1, p), np.nan), state, day, every_entry(p))

    def draw(
        self, state: State, day: int, steps: int, paths: int, rng: np.random.Generator
    ) -> Floats:
        """Paths (path, step, asset), each by drawing from a day's Student-t and updating."""
        return self.mean.respond(self._errors(state, steps, paths, rng)[0], state, day)

    def random(self, rng: np.random.Generator, days: int) -> Floats:
        """One whole series, with a warning if its covariance has become singular."""
        errors, root = self._errors(self.start, days, 1, rng)
        with np.errstate(all="ignore"):
            columns = np.nan_to_num(root / np.abs(root).max(axis=0))
        if np.linalg.cond(columns) > 1e8:
            warn(
                "A simulated covariance became singular to machine precision, and a filter can "
                f"no longer follow that series. {NO_STATIONARY_LAW}"
            )
        return self.mean.respond(errors, self.start, 0)[0]

    def covariances(
        self, state: State, day: int, steps: int, paths: int, rng: np.random.Generator
    ) -> Floats:
        """The covariance (step, asset, asset2) of each day ahead.

        It is exact where V is linear in S. Elsewhere V's mean is taken over ``paths``.
        """
        p = state["root"].shape[-1]
        (dof, exposure), entries = self._schedule(state, steps), every_entry(p)
        spreads, scale = np.zeros((steps, p, p)), self.scale.matrix(state["root"])
        if self.scale.linear_map(1.0) is None:
            errors = self._errors(state, steps, paths if steps > 1 else 1, rng)[0]
            for e in errors:
                path = self.scale.run(e, e.copy(), exposure, state["root"].copy(), entries)[2]
                spreads += path.reshape(steps, p, p) / len(errors)
        else:
            for step in range(steps):
                B = np.asarray(self.scale.linear_map(exposure[step]))
                spreads[step] = B @ scale @ B.T
                if np.abs(spreads[step]).max() > 1e250:
                    raise CovzooError(
                        f"The forecast covariance overflows at step {step + 1}. {NO_STATIONARY_LAW}"
                    )
                scale = spreads[step] * (dof[step] - 1) / (dof[step] - 2)
        return self.mean.accumulate(spreads / (dof - 2)[:, None, None], state, day)

    def _schedule(self, state: State, steps: int) -> tuple[Floats, Floats]:
        return schedule(np.zeros(steps, dtype=bool), self.discount, float(state["n"]))[:2]

    def _errors(
        self, state: State, steps: int, paths: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        dof, exposure = self._schedule(state, steps)
        whitened = rng.standard_normal((paths, steps, state["root"].shape[-1]))
        whitened /= np.sqrt(rng.chisquare(dof, (paths, steps)))[:, :, None]
        errors, root = self.scale.simulate(whitened, exposure, state["root"])
        usable = ((np.abs(errors) < 1e300) & (errors != 0)).all(axis=(0, 2))
        if not usable.all():
            raise CovzooError(
                f"A simulated path degenerated on day {np.argmin(usable) + 1}: its covariance "
                f"left the range of floating point. {NO_STATIONARY_LAW}"
            )
        return errors, root


def every_entry(p: int) -> Entries:
    """All of a p by p matrix, row after row."""
    return np.divmod(np.arange(p * p), p)
