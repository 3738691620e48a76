"""The loadings with the factors integrated out, by Hamiltonian moves; then the factors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.curvature import (
    information,
    inverse_root,
    level_information,
    structured_information,
)
from covzoo.kernels.factors import marginal_likelihood
from covzoo.samplers.factor_sv.factors import Factors
from covzoo.samplers.factor_sv.panel import Panel, Weights
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes

_TARGET_ACCEPTANCE = 0.8
_MOST_STEPS = 8
_MOST_DENSE = 300  # Beyond this many loadings, the mass has only its main structure.
# Past a quarter turn a move overshoots, which offsets the pull of the variances that it is given.
# Much further, and B's distance from its mean would stop mixing.
_LENGTH, _WIDEST = 2.2, 1.15
_WEAK = 6.0  # A leader whose loading is within so many sd of zero may have either sign.
_LEAST_LEVEL_MASS = 10.0  # A level that the data hardly see is far from normal.


class _State(NamedTuple):
    position: Floats
    shifts: Floats
    changes: Changes
    density: float
    force: Floats


class MarginalLoadings(Factors):
    """Move B along a short trajectory, with the curvature learned while tuning as its mass.

    With ``rescale`` the position is B with each column times ``exp(level / 2)``, the level being
    the mean of that factor's log variance. The leaders' entries are then free too, so the move
    runs along the ridge on which a column grows as its factor shrinks. So do the levels of the
    assets' log variances, which trade off with the loadings where a factor serves few assets.

    A leader that hardly loads on its factor gives two modes, with opposite signs in the rest of
    the column. The position keeps the column's orientation, so the modes differ in the sign of the
    leader's entry alone, and a Metropolis move changes it.

    The momentum has an entry for each column of ``root``, in memory. With many loadings those are
    only the changes of the factors' basis, and each asset has further entries, for its own
    ``blocks``.
    """

    name = "loadings"
    stats = ("accept_loadings",)

    def __init__(self, panel: Panel, rescale: bool) -> None:
        assert panel.pattern is not None
        self.fixed, self.free = panel.pattern
        self.leaders = np.nonzero(self.fixed.T)[::-1]
        self.rescale = (
            rescale
            and panel.movable(("mu",), panel.processes) == ["mu"]
            and np.array_equal(self.leaders[1], np.arange(panel.factors))
            and bool((self.fixed[self.leaders] == 1).all())
        )
        names = ["B_free", "mu"] if self.rescale else ["B_free"]
        super().__init__(panel, names, paths=self.rescale)
        self.prior = BlockPrior(self.graph, names, self.modelled)
        self.own_priors = {name: BlockPrior(self.graph, [name], self.modelled) for name in names}
        moving = np.zeros(self.fixed.shape, dtype=bool)
        moving[self.free] = True
        self.powers = moving.sum(axis=0) + 1.0  # Of each column's scale, in the Jacobian.
        moving[self.leaders] = self.rescale
        self.mask, self.moving = moving, np.flatnonzero(moving)
        self.dense = len(self.moving) <= _MOST_DENSE
        self.levels = panel.assets if self.rescale and self.dense else 0
        self.counts = panel.seen.sum(axis=1)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, memory, rng, B = self.panel, self.memory, self.rng, self.panel.loadings(values)
        scale, mu = np.ones(panel.factors), None
        if self.rescale:
            scale = np.exp(values["h"][panel.assets :].mean(axis=1) / 2) * self._signs(B)
            mu = panel.vector(values, "mu", panel.processes)
        weighted, weights, factor_weights = panel.weights(values)
        data = weighted, weights, factor_weights * scale[:, None] ** 2
        if self.at_checkpoint:
            self._learn(values, B * scale, scale, data)
        if self.own_priors["B_free"].drifts:
            self._follow_prior(values)
        squares = np.vecdot(weighted, panel.without_jumps(values)) if self.levels else None

        def evaluate(position: Floats, shifts: Floats) -> _State:
            changes, by_shift = {"B_free": position[self.free]}, shifts
            if squares is None:
                density, gradient, _ = marginal_likelihood(position, *data)
            else:
                root = np.exp(-shifts / 2)[:, None]
                density, gradient, by_weight = marginal_likelihood(
                    position * root, weighted * root, *data[1:]
                )
                gradient *= root
                misfit = squares * root[:, 0] ** 2
                density -= (misfit.sum() + self.counts @ shifts) / 2
                by_shift = (misfit - self.counts) / 2 - by_weight
            if mu is not None:
                columns = position[self.leaders]
                changes = {"B_free": (position / columns)[self.free], "mu": mu.copy()}
                changes["mu"][: self.levels] += shifts
                changes["mu"][panel.assets :] += np.log((columns / scale) ** 2)
                density -= self.powers @ np.log(abs(columns))
            force = self._force(position, changes, gradient, by_shift)
            return _State(position, shifts, changes, density, force)

        def height(state: _State) -> float:
            if self.rescale:
                columns = state.position[self.leaders]
                if (self._signs(state.position / columns) * columns < 0).any():
                    return -np.inf
            return state.density + self.prior.total(values, state.changes)

        now = end = first = evaluate(B * scale, np.zeros(self.levels))
        present = now.density + self.prior.total(values, {})
        for factor in memory["weak"]:
            position = now.position.copy()
            position[self.leaders[0][factor], factor] *= -1
            flipped = evaluate(position, now.shifts)
            if (reached := height(flipped)) - present > -rng.standard_exponential():
                now, end, present = flipped, flipped, reached

        # Kicks of tan(angle / 2) and drifts of sin(angle) are exact for a normal of this mass.
        angle = memory["angle"] * rng.uniform(0.85, 1.0)
        momentum = rng.standard_normal(len(now.force))
        log_ratio = momentum @ momentum / 2 - present
        for _ in range(min(max(round(_LENGTH / angle), 1), _MOST_STEPS)):
            momentum += np.tan(angle / 2) * end.force
            step, position = np.sin(angle) * self._velocity(momentum), end.position.copy()
            position.ravel()[self.moving] += step[: len(self.moving)]
            end = evaluate(position, end.shifts + step[len(self.moving) :])
            momentum += np.tan(angle / 2) * end.force
        log_ratio += height(end) - momentum @ momentum / 2
        chance = 0.0 if np.isnan(log_ratio) else np.exp(np.minimum(log_ratio, 0.0))
        memory["angle"] *= np.exp(self.learning_rate * (chance - _TARGET_ACCEPTANCE))
        memory["angle"] = min(memory["angle"], _WIDEST)

        now = end if rng.random() < chance else now
        changes = {} if now is first else now.changes
        if changes and mu is not None:
            changes["h"] = values["h"] + (changes["mu"] - mu)[:, None]
            scale = now.position[self.leaders]
        root = np.exp(-now.shifts / 2)[:, None] if self.levels else 1.0
        f = self.draw(now.position * root, (weighted * root, *data[1:]))
        return changes | {"f": f * scale[:, None]}, {"accept_loadings": float(chance)}

    def _signs(self, B: Floats) -> Floats:
        """Those that turn each column the way that it pointed when the mass was learned."""
        return np.where((B * self.memory.get("orientation", 0.0)).sum(axis=0) < 0, -1.0, 1.0)

    def _force(self, position: Floats, at: Changes, gradient: Floats, by_shift: Floats) -> Floats:
        """The likelihood's gradient and that of a normal stand-in for the prior, as a momentum.

        The graph's own prior decides the acceptance.
        """
        mean, precision = self.memory["B_free"]
        prior = np.zeros(position.shape)
        prior[self.free] = precision * (mean - at["B_free"])
        if self.rescale:
            mean, precision = self.memory["mu"]
            columns, by_level = position[self.leaders], precision * (mean - at["mu"])
            by_column = np.vecdot(prior.T, position.T) / columns
            prior[self.leaders] = 2 * by_level[self.panel.assets :] - by_column - self.powers
            prior /= columns
            by_shift = by_shift + by_level[: self.levels]
        gradient = gradient + prior
        force = np.concatenate([gradient.ravel()[self.moving], by_shift]) @ self.memory["root"]
        if self.dense:
            return force
        return np.r_[force, (gradient[:, None] @ self.memory["blocks"]).ravel()[self.moving]]

    def _velocity(self, momentum: Floats) -> Floats:
        root = self.memory["root"]
        if self.dense:
            return root @ momentum
        own = np.zeros((*self.mask.shape, 1))
        own[self.mask, 0] = momentum[root.shape[1] :]
        return root @ momentum[: root.shape[1]] + (self.memory["blocks"] @ own)[self.mask, 0]

    def _learn(self, values: Values, position: Floats, scale: Floats, data: Weights) -> None:
        memory = self.memory
        if self.settling or "angle" not in memory:  # Refusals on the way in say little of the step.
            memory["angle"] = 0.5
        if self.dense:
            mass = information(position, *data, expected=True)
            diagonal = np.diag(mass).reshape(position.shape)
        else:
            blocks, directions, mass = structured_information(position, *data, self.mask)
            diagonal = np.einsum("iaa->ia", blocks)
        own = diagonal[self.free] * scale[self.free[1]] ** 2
        widths: Changes = {"B_free": 2 / np.sqrt(own + 1e-300), "mu": 0.5}
        for name, prior in self.own_priors.items():
            memory[name] = prior.normal_fit(values, name, widths[name])
        memory["anchor"] = values["B_free"].copy(), widths["B_free"], position.copy(), scale
        memory["orientation"] = position * (self.fixed == 0)
        evidence = position[self.leaders] ** 2 * diagonal[self.leaders]
        memory["weak"] = np.flatnonzero(self.rescale & (evidence < _WEAK**2))
        if not self.dense:
            diagonal[self.free] += memory["B_free"][1] / scale[self.free[1]] ** 2
            if self.rescale:
                leaders = np.einsum("ia,ab->iab", self.fixed, np.eye(len(scale)))
                diagonal[self.leaders] += np.diag(self._prior_mass(position, scale, leaders))
            both = self.mask[:, :, None] & self.mask[:, None]
            blocks = np.where(both, blocks, np.eye(len(scale)))
            memory["blocks"] = both * np.array([inverse_root(block) for block in blocks])
            used = np.flatnonzero(directions.any(axis=(0, 1)))
            directions, mass = directions[:, :, used], mass[np.ix_(used, used)]
            root = inverse_root(mass + self._prior_mass(position, scale, directions))
            memory["root"] = directions[self.mask] @ root
            return
        mass = mass[np.ix_(self.moving, self.moving)]
        if not self.own_priors["B_free"].drifts:
            mass += self._prior_mass(position, scale)
        if self.levels:
            own, crossed = level_information(position, *data)
            own += np.diag(memory["mu"][1][: self.levels] + _LEAST_LEVEL_MASS)
            mass = np.block([[mass, crossed[:, self.moving].T], [crossed[:, self.moving], own]])
        if self.iteration > self.tuning_length / 4 and "mass" in memory:
            mass = 0.3 * mass + 0.7 * memory["mass"]
        memory["mass"], memory["root"] = mass, inverse_root(mass)

    def _follow_prior(self, values: Values) -> None:
        """Refit the stand-in to the present hyperparameters, around a point that stays fixed."""
        memory, (centre, width, position, scale) = self.memory, self.memory["anchor"]
        anchor = values.replace({"B_free": centre})
        memory["B_free"] = self.own_priors["B_free"].normal_fit(anchor, "B_free", width)
        if self.dense:
            prior = np.pad(self._prior_mass(position, scale), (0, self.levels))
            memory["root"] = inverse_root(memory["mass"] + prior)

    def _prior_mass(self, position: Floats, scale: Floats, along: Floats | None = None) -> Floats:
        """Along directions (asset, factor, direction); by default, each entry that moves."""
        if along is None:
            along = np.eye(position.size)[:, self.moving].reshape(*position.shape, -1)
        mass = np.zeros((along.shape[2],) * 2)
        if self.rescale:
            growth = along[self.leaders] / scale[:, None]
            along = along - position[:, :, None] * growth
            mass += 4 * growth.T * self.memory["mu"][1][self.panel.assets :] @ growth
        slopes = (along / scale[:, None])[self.free]
        return mass + slopes.T * self.memory["B_free"][1] @ slopes
