"""Draws of the parameters, each with a normal law of the state. A draw is a *lane*."""

from math import prod
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.record import Record
from covzoo.models.dynamic_factor_sv import added
from covzoo.samplers.dynamic_factor_sv.laws import Tables
from covzoo.samplers.dynamic_factor_sv.panel import mean_and_offset
from covzoo.samplers.dynamic_factor_sv.state import State

TERMS = "What mean_term or log_variance adds"
DIMS: dict[str, tuple[str, ...]] = {"log_variance": ("process", "time"), "common": ("time",)}
DIMS |= dict.fromkeys(("mu", "phi", "sigma", "nu", "last_h"), ("process",))
DIMS |= dict.fromkeys(("gamma", "last_z"), ("factor",))
DIMS |= dict.fromkeys(("common_phi", "common_sigma", "daily_sd", "memory"), ())
DIMS |= dict.fromkeys(("B", "drift_sd"), ("factor", "asset"))
DIMS |= {"loadings": ("block", "factor", "asset"), "law": ("process", "node")} | added.DIMS


def kept_parameters(state: State) -> dict[str, Array]:
    """What a kept draw needs to go on after the last day. ``last_h`` has ``push`` in it."""
    found = {name: state.by_process(name) for name in ("mu", "phi", "sigma", "nu")}
    found |= {n: state[n] for n in ("gamma", "common_phi", "common_sigma", "daily_sd", "memory")}
    found |= {"B": state["B"].T, "drift_sd": state.drift_sd()}
    found |= {"law": state.laws.heights.astype(np.float32)} if state.panel.laws else {}
    return found | added.kept(state) | {"last_h": state.H[:, -1], "last_z": state.z()[:, -1]}


def daily_terms(record: Record) -> DailyTerms | None:
    """The mean and the log variances' offset, if hooks gave either."""
    if not record.idata["paths"].attrs.get("has_terms"):
        return None
    return DailyTerms(record, mean_and_offset, TERMS)


class Belief(NamedTuple):
    """Means, and variances under the same name with ``_var``. Each first axis is the lane.

    ``h`` has the assets, the factors with their ``push``, and last ``common``. A loading is ``B +
    drift``, both (lane, factor, asset), and ``cross`` is their covariance. ``x`` are the added
    paths. All else is independent.
    """

    h: Floats
    h_var: Floats
    z: Floats
    z_var: Floats
    B: Floats
    drift: Floats
    B_var: Floats
    drift_var: Floats
    cross: Floats
    x: Floats
    x_var: Floats

    @property
    def loadings(self) -> Floats:
        return self.B + self.drift

    @property
    def loadings_var(self) -> Floats:
        return self.B_var + self.drift_var + 2 * self.cross

    def packed(self) -> Floats:
        return np.hstack([x.reshape(len(x), x[0].size) for x in self])


class Lanes:
    """The parameters of ``count`` kept draws, evenly spread over the chains."""

    def __init__(self, record: Record, count: int | None = None) -> None:
        self.record, total = record, len(record.draws("mu", "paths"))
        self.chosen = np.arange(total) if count is None else np.arange(count) * total // count
        self.mu = np.c_[self["mu"], np.zeros(len(self.chosen))]
        self.phi, self.sigma = (np.c_[self[n], self[f"common_{n}"]] for n in ("phi", "sigma"))
        self.nu, self.gamma, self.drift_sd = self["nu"], self["gamma"], self["drift_sd"]
        self.daily_var, self.rho = self["daily_sd"] ** 2, np.exp(-1 / self["memory"])[:, None, None]
        self.factors, self.assets = self.drift_sd.shape[1:]
        paths = record.idata["paths"]
        self.added = added.Added({n: self[n] for n in added.DIMS if n in paths}, *self.nu.shape)
        self.laws = Tables(record.draws("law", "paths")[self.chosen]) if "law" in paths else None
        self.variance = np.ones(self.nu.shape) if self.laws is None else self.laws.variance
        self.z = 0 * self.gamma if self.laws is None else self.laws.mean[:, self.assets :]
        self.z_var = self.variance[:, self.assets :]

    def __getitem__(self, name: str) -> Floats:
        return self.record.draws(name, "paths")[self.chosen].astype(float)

    def samples(self) -> Array:
        """The lanes' places among the posterior's draws, with the chains end to end."""
        chains, draws = (self.record.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        kept = self.record.idata["paths"]["draw"].to_numpy()
        return (np.arange(chains)[:, None] * draws + kept).ravel()[self.chosen]

    def unpacked(self, cloud: Floats) -> Belief:
        shapes = [self.mu.shape] * 2 + [self.z.shape] * 2 + [self.drift_sd.shape] * 5
        shapes += [self.added.last.shape, self.added.step.shape]
        parts = np.split(cloud, np.cumsum([prod(shape[1:]) for shape in shapes[:-1]]), axis=1)
        return Belief(*map(np.reshape, parts, shapes))

    def before_first_day(self) -> Belief:
        """The stationary law. A free B is learnt again, as one draw is noisier than the mean."""
        B, variance = self["B"], self.drift_sd**2
        h_var = self.sigma**2
        h_var[:, self.assets : -1] += self.gamma**2
        h_var /= 1 - self.phi**2
        B_var = np.where(np.ptp(B, axis=0) > 0, variance, 0.0)
        loadings = B, 0 * B, B_var, variance, 0 * B
        return Belief(self.mu, h_var, self.z, self.z_var, *loadings, *self.added.settled())

    def on_last_day(self) -> Belief:
        """The draws themselves. The drift is that of the last block."""
        record, B, z = self.record, self["B"], self["last_z"]
        common = record.draws("common", "paths") if "common" in record.idata["paths"] else None
        h = np.c_[self["last_h"], np.zeros(len(B)) if common is None else common[self.chosen, -1]]
        drift = (record.draws("loadings", "paths")[self.chosen, -1] - B) * (self.drift_sd > 0)
        x = self.added.last, 0 * self.added.step
        return Belief(h, 0 * h, z, 0 * z, B, drift, 0 * B, 0 * B, 0 * B, *x)

    def next_day(self, now: Belief) -> Belief:
        h, h_var = self.mu + self.phi * (now.h - self.mu), self.phi**2 * now.h_var + self.sigma**2
        h[:, self.assets : -1] += self.gamma * now.z
        h_var[:, self.assets : -1] += self.gamma**2 * now.z_var
        rho, x = self.rho, self.added.next_day(now.x, now.x_var)
        drift_var = rho**2 * now.drift_var + (1 - rho**2) * self.drift_sd**2
        loadings = now.B, rho * now.drift, now.B_var, drift_var, rho * now.cross
        return Belief(h, h_var, self.z, self.z_var, *loadings, *x)

    def log_variances(self, belief: Belief) -> tuple[Floats, Floats]:
        """The mean and the variance (lane, process) of what a fit keeps as ``log_variance``."""
        mean, variance = self.own_log_variances(belief)
        mean += belief.h[:, -1:] + self.daily_var[:, None] / 2 + np.log(self.variance)
        return mean, variance + belief.h_var[:, -1:]

    def own_log_variances(self, belief: Belief) -> tuple[Floats, Floats]:
        """Likewise, without what all processes share."""
        mean, variance = self.added.moments(belief.x, belief.x_var)
        return mean + belief.h[:, :-1], variance + belief.h_var[:, :-1]
