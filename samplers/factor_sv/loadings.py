"""The loadings with the factors integrated out, by Hamiltonian moves; then the factors."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.curvature import information, inverse_root, structured_information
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


class MarginalLoadings(Factors):
    """Move B along a short trajectory, with the curvature learned while tuning as its mass.

    With ``rescale`` the position is B with each column times ``exp(level / 2)``, the level being
    the mean of that factor's log variance. The leaders' entries are then free too, so the move
    runs along the ridge on which a column grows as its factor shrinks.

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

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, memory = self.panel, self.memory
        levels = values["h"][panel.assets :].mean(axis=1)
        scale = np.exp(levels / 2) if self.rescale else np.ones(panel.factors)
        weighted, weights, factor_weights = panel.weights(values)
        data = weighted, weights, factor_weights * scale[:, None] ** 2
        start = panel.loadings(values) * scale
        mu = panel.vector(values, "mu", panel.processes) if self.rescale else None
        if self.at_checkpoint:
            self._learn(values, start, scale, data)
        if self.own_priors["B_free"].drifts:
            self._follow_prior(values)

        def parameters(position: Floats) -> Changes:
            if mu is None:
                return {"B_free": position[self.free]}
            columns = position[self.leaders]
            shifted = mu.copy()
            shifted[panel.assets :] += 2 * np.log(columns / scale)
            return {"B_free": (position / columns)[self.free], "mu": shifted}

        def evaluate(position: Floats) -> tuple[float, Floats]:
            density, gradient = marginal_likelihood(position, *data)
            gradient += self._prior_gradient(position, parameters(position))
            if self.rescale:
                density -= self.powers @ np.log(position[self.leaders])
            return density, self._force(gradient)

        # Kicks of tan(angle / 2) and drifts of sin(angle) are exact for a normal of this mass.
        angle = memory["angle"] * self.rng.uniform(0.85, 1.0)
        steps = int(np.clip(np.round(_LENGTH / angle), 1, _MOST_STEPS))
        density, force = evaluate(position := start.copy())
        momentum = self.rng.standard_normal(len(force))
        log_ratio = momentum @ momentum / 2 - density - self.prior.total(values, {})
        for _ in range(steps):
            momentum += np.tan(angle / 2) * force
            position.ravel()[self.moving] += np.sin(angle) * self._velocity(momentum)
            density, force = evaluate(position)
            momentum += np.tan(angle / 2) * force
        changes = parameters(position)
        log_ratio += density + self.prior.total(values, changes) - momentum @ momentum / 2
        chance = 0.0 if np.isnan(log_ratio) else np.exp(np.minimum(log_ratio, 0.0))
        memory["angle"] *= np.exp(self.learning_rate * (chance - _TARGET_ACCEPTANCE))
        memory["angle"] = min(memory["angle"], _WIDEST)

        if self.rng.random() >= chance:
            position, changes = start, {}
        elif mu is not None:
            changes["h"] = values["h"] + (changes["mu"] - mu)[:, None]
            scale = position[self.leaders]
        changes["f"] = self.draw(position, data) * scale[:, None]
        return changes, {"accept_loadings": float(chance)}

    def _force(self, gradient: Floats) -> Floats:
        force = gradient.ravel()[self.moving] @ self.memory["root"]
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

    def _prior_gradient(self, position: Floats, parameters: Changes) -> Floats:
        """Of a normal stand-in for the prior. The graph's own prior decides the acceptance."""
        mean, precision = self.memory["B_free"]
        gradient = np.zeros_like(position)
        gradient[self.free] = precision * (mean - parameters["B_free"])
        if self.rescale:
            mean, precision = self.memory["mu"]
            columns = position[self.leaders]
            by_level = (precision * (mean - parameters["mu"]))[self.panel.assets :]
            by_column = (gradient * position).sum(axis=0) / columns
            gradient[self.leaders] = 2 * by_level - by_column - self.powers
            gradient /= columns
        return gradient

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
        if self.iteration > self.tuning_length / 4 and "mass" in memory:
            mass = 0.3 * mass + 0.7 * memory["mass"]
        memory["mass"], memory["root"] = mass, inverse_root(mass)

    def _follow_prior(self, values: Values) -> None:
        """Refit the stand-in to the present hyperparameters, around a point that stays fixed."""
        memory, (centre, width, position, scale) = self.memory, self.memory["anchor"]
        anchor = values.replace({"B_free": centre})
        memory["B_free"] = self.own_priors["B_free"].normal_fit(anchor, "B_free", width)
        if self.dense:
            memory["root"] = inverse_root(memory["mass"] + self._prior_mass(position, scale))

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
