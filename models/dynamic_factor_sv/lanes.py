"""Draws of the parameters, each with a normal law of the state. A draw is a *lane*."""

from typing import NamedTuple, Self

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.record import Record
from covzoo.samplers.dynamic_factor_sv.panel import mean_and_offset
from covzoo.samplers.dynamic_factor_sv.state import State

TERMS = "What mean_term or log_variance adds"
DIMS: dict[str, tuple[str, ...]] = {"log_variance": ("process", "time"), "common": ("time",)}
DIMS |= dict.fromkeys(("mu", "phi", "sigma", "nu", "last_h"), ("process",))
DIMS |= dict.fromkeys(("gamma", "last_z"), ("factor",))
DIMS |= dict.fromkeys(("common_phi", "common_sigma", "daily_sd", "memory"), ())
DIMS |= dict.fromkeys(("B", "drift_sd"), ("factor", "asset"))
DIMS |= {"loadings": ("block", "factor", "asset")}


def kept_parameters(state: State) -> dict[str, Array]:
    """What a kept draw needs to go on after the last day. ``last_h`` has ``push`` in it."""
    found = {name: state.by_process(name) for name in ("mu", "phi", "sigma", "nu")}
    found |= {n: state[n] for n in ("gamma", "common_phi", "common_sigma", "daily_sd", "memory")}
    found |= {"B": state["B"].T, "drift_sd": state.drift_sd()}
    return found | {"last_h": state.H[:, -1], "last_z": state.z()[:, -1]}


def daily_terms(record: Record) -> DailyTerms | None:
    """The mean and the log variances' offset, if hooks gave either."""
    if not record.idata["paths"].attrs.get("has_terms"):
        return None
    return DailyTerms(record, mean_and_offset, TERMS)


class Belief(NamedTuple):
    """Means, and variances under the same name with ``_var``. Each first axis is the lane.

    ``h`` has the assets, the factors with their ``push``, and last ``common``. A loading is ``B +
    drift``, both (lane, factor, asset), and ``cross`` is their covariance. All else is independent.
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

    @property
    def loadings(self) -> Floats:
        return self.B + self.drift

    @property
    def loadings_var(self) -> Floats:
        return self.B_var + self.drift_var + 2 * self.cross

    def packed(self) -> Floats:
        return np.hstack([x.reshape(len(x), -1) for x in self])

    @classmethod
    def unpacked(cls, cloud: Floats, factors: int, assets: int) -> Self:
        sizes = [assets + factors + 1] * 2 + [factors] * 2 + [factors * assets] * 4
        parts = np.split(cloud, np.cumsum(sizes), axis=1)
        return cls(*parts[:4], *(x.reshape(-1, factors, assets) for x in parts[4:]))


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

    def __getitem__(self, name: str) -> Floats:
        return self.record.draws(name, "paths")[self.chosen].astype(float)

    def samples(self) -> Array:
        """The lanes' places among the posterior's draws, with the chains end to end."""
        chains, draws = (self.record.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        kept = self.record.idata["paths"]["draw"].to_numpy()
        return (np.arange(chains)[:, None] * draws + kept).ravel()[self.chosen]

    def before_first_day(self) -> Belief:
        """The stationary law. A free B is learnt again, as one draw is noisier than the mean."""
        z, B, variance = 0 * self.gamma, self["B"], self.drift_sd**2
        h_var = self.sigma**2
        h_var[:, self.assets : -1] += self.gamma**2
        h_var /= 1 - self.phi**2
        B_var = np.where(np.ptp(B, axis=0) > 0, variance, 0.0)
        return Belief(self.mu, h_var, z, z + 1, B, 0 * B, B_var, variance, 0 * B)

    def on_last_day(self) -> Belief:
        """The draws themselves. The drift is that of the last block."""
        record, B, z = self.record, self["B"], self["last_z"]
        common = record.draws("common", "paths") if "common" in record.idata["paths"] else None
        h = np.c_[self["last_h"], np.zeros(len(B)) if common is None else common[self.chosen, -1]]
        drift = (record.draws("loadings", "paths")[self.chosen, -1] - B) * (self.drift_sd > 0)
        return Belief(h, 0 * h, z, 0 * z, B, drift, 0 * B, 0 * B, 0 * B)

    def next_day(self, now: Belief) -> Belief:
        h, h_var = self.mu + self.phi * (now.h - self.mu), self.phi**2 * now.h_var + self.sigma**2
        h[:, self.assets : -1] += self.gamma * now.z
        h_var[:, self.assets : -1] += self.gamma**2 * now.z_var
        rho, z = self.rho, 0 * now.z
        drift_var = rho**2 * now.drift_var + (1 - rho**2) * self.drift_sd**2
        return Belief(
            h, h_var, z, z + 1, now.B, rho * now.drift, now.B_var, drift_var, rho * now.cross
        )

    def log_variances(self, belief: Belief) -> tuple[Floats, Floats]:
        """The mean and the variance (lane, process) of what a fit keeps as ``log_variance``."""
        mean = belief.h[:, :-1] + belief.h[:, -1:] + self.daily_var[:, None] / 2
        return mean, belief.h_var[:, :-1] + belief.h_var[:, -1:]
