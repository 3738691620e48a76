"""The marginal likelihood of any factor SV graph, along a path from a normal law to the posterior.

In the joint move's coordinates the posterior is close to normal, so a short ladder of geometric
means between the two suffices. Neighbouring rungs are bridged (Meng and Wong 1996).
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.factor_sv.joint import JointMove
from covzoo.samplers.graph import Values
from covzoo.samplers.hamiltonian import Hamiltonian

_TUNING, _RUNGS, _SETTLING = 150, 24, 4


class Tempered:
    """The reference law to the power ``1 - power``, times prior and likelihood to ``power``.

    Parameters
    ----------
    theta : array (sample, coordinate)
        Posterior draws of the move's parameters, unconstrained.
    discrete : array (sample, asset) or None
        Those of its discrete tails.
    """

    def __init__(self, move: JointMove, theta: Floats, discrete: Array | None) -> None:
        self.move, self.discrete, self.size, self.power = move, discrete, theta.shape[1], 1.0
        self.centre, self.root = theta.mean(axis=0), np.zeros((0, 0))
        if self.size:
            self.root = np.linalg.cholesky(np.atleast_2d(np.cov(theta.T)))
        self.inverse = solve_triangular(self.root, np.eye(self.size), lower=True)

    def tune(self, values: Values, rng: np.random.Generator) -> Floats:
        """Learn the coordinates, and the reference law of the paths and factors in them."""
        move, density, graph, seen = self.move, self.move.density, self.move.graph, []
        move.setup_chain(rng, tune=_TUNING, draws=0)
        point = graph.write(values, {name: values[name] for name in graph.free})
        for sweep in range(_TUNING):
            move.tune = sweep < _TUNING * 2 // 3
            point, _ = move.step(point)
            if not move.tune:
                density.load(graph.read(point), rng)
                seen.append(density.position(move.memory))
        self.values = graph.read(point)
        rows = np.array(seen)[:, self.size :].reshape(len(seen), -1, density.lanes)
        # The halves share only what is no noise, which tells how much of each mean to believe.
        first, second = (half.mean(axis=0) for half in np.array_split(rows, 2))
        mean = (first + second) / 2
        signal, whole = (first * second).mean(axis=1), np.square(mean).mean(axis=1)
        mean *= np.clip(signal / whole, 0, 1)[:, None]
        variance = np.square(rows).mean(axis=(0, 2)) - np.square(mean).mean(axis=1)
        self.mean, self.precision = mean.ravel(), (1 / variance).repeat(density.lanes)
        self.constant = np.log(np.diag(self.inverse)).sum() + np.log(self.precision).sum() / 2
        self.constant -= density.length * np.log(2 * np.pi) / 2
        move.memory |= {"root": self.root, "width": 1.0}
        return seen[-1]

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        (ours, slope), (theirs, pull) = self.move.density(position), self.reference(position)
        self.log_ratio = ours - theirs
        return theirs + self.power * self.log_ratio, pull + self.power * (slope - pull)

    def reference(self, position: Floats) -> tuple[float, Floats]:
        standard, gap = (
            self.inverse @ (position[: self.size] - self.centre),
            position[self.size :] - self.mean,
        )
        pull = self.precision * gap
        value = self.constant - (standard @ standard + gap @ pull) / 2
        return value, -np.concatenate([standard @ self.inverse, pull])

    def sweep(
        self, position: Floats, rng: np.random.Generator, rate: float
    ) -> tuple[Floats, float]:
        """The next position, and the log ratio of the two densities there."""
        move = Hamiltonian(self.move.memory, self.size).move(rng, self, position)
        self.move.memory["angle"] = min(
            self.move.memory["angle"] * np.exp(rate * (move.chance - 0.8)), 1.0
        )
        position = move.end if rng.random() < move.chance else position
        if (name := self.move.discrete) is None:
            self(position)
            return position, self.log_ratio
        self.move.density.place(position)
        index = self.move.move_discrete(self.values, self.power, self._log_frequency)
        self.values = self.values.replace({name: index})
        self(position)
        return position, self.log_ratio - self._log_frequency(index).sum()

    def _log_frequency(self, index: Array) -> Floats:
        """The reference law of the discrete tails: the draws' own, with room at each side."""
        assert self.discrete is not None
        return np.log((self.discrete == index).mean(axis=0) + 1e-5)


def tempered_evidence(
    move: JointMove,
    start: Values,
    theta: Floats,
    discrete: Mapping[str, Array],
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log marginal likelihood and its standard error, from one walk down the ladder and up."""
    if others := set(discrete) - {move.discrete}:
        raise CovzooError(
            f"The marginal likelihood cannot sum over the discrete {min(others)!r} in this model. "
            'Give it a continuous prior, or use cz.compare(fits, method="lfo").'
        )
    target = Tempered(move, theta, discrete.get(move.discrete or ""))
    position = target.tune(start, rng)
    # Closer together at both ends, where the tails of one law tell against the other.
    powers = (1 - np.cos(np.linspace(0, np.pi, _RUNGS))) / 2
    gaps, each = np.r_[0, np.diff(powers), 0] / 2, max(sweeps // (2 * _RUNGS), 2)
    parts = np.zeros((2, _RUNGS))
    for walk, rungs in enumerate([reversed(range(_RUNGS)), range(_RUNGS)]):
        for rung in rungs:
            target.power, ratios = powers[rung], []
            for sweep in range(_SETTLING + each):
                position, ratio = target.sweep(position, rng, 0.2 if sweep < _SETTLING else 0.0)
                ratios.append(ratio)
            kept = np.array(ratios[_SETTLING:])
            parts[walk, rung] = logsumexp(gaps[rung + 1] * kept) - logsumexp(-gaps[rung] * kept)
    return float(parts.sum() / 2), float(np.linalg.norm(parts[0] - parts[1]) / 2)
