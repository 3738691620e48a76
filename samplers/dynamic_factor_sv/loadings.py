"""The loadings and their drift given the factors, and moves of both that no return can see."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.dynamic_factor_sv.loadings import (
    block_sums,
    draw_drift,
    integrate,
    normals_of_drift,
    subtract,
)
from covzoo.samplers.dynamic_factor_sv.factors import factor_prior, reflected
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.elementwise import Walk, can_walk
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import GraphStep


class Loadings:
    """Proposals take B's prior as normal. Under any other, they are accepted by the ratio."""

    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.panel, graph = panel, panel.graph
        self.drifts = "drift" in panel.paths
        self.prior = BlockPrior(graph, ["B"], modelled) if panel.owns("B") else None
        self.moves = ["B"] if self.prior else []
        self.size_prior = self.share_walk = None
        self.normal = self._has_normal_prior()
        self.corrected = "y" in panel.laws
        if self.normal and self.prior and panel.owns("drift_size") and not self.corrected:
            self.size_prior = BlockPrior(graph, ["drift_size"], modelled)
            self.size_prior = None if "B" in self.size_prior.given else self.size_prior
        self.moves += ["drift_size"] if self.size_prior else []
        if panel.owns("drift_share") and can_walk(graph, "drift_share") and not self.corrected:
            self.share_walk = Walk(graph, "drift_share", modelled)
            self.moves.append("drift_share")

    def draw(self, step: GraphStep, state: State, weights: Floats) -> None:
        panel, loadings = self.panel, state.loadings()
        own = np.ascontiguousarray(weights[: panel.assets].T)
        residuals = np.ascontiguousarray(state.y.T - state.through(loadings))
        normal = self._normal(state.values)
        v = state.log_variances()[: panel.assets] if self.corrected else np.zeros(0)
        excess = state.excess("y", residuals.T, v).sum(axis=1)
        for j, (f, column) in enumerate(zip(state.f, loadings, strict=True)):
            sums = block_sums(residuals, own, f, column, panel.block)
            before = state["B"], state.drift[j].copy()
            change = self._column(step, state, j, sums, normal) - column
            subtract(residuals, f, change, panel.block)
            if self.corrected:
                gains = state.excess("y", residuals.T, v).sum(axis=1) - excess
                taken = self._correct(step.rng, state, j, gains, *before)
                subtract(residuals, f, change * taken - change, panel.block)
                excess += np.where(taken, gains, 0.0)
        if self.share_walk:
            self._shares(step, state, residuals, own)
        if self.prior and panel.factors > 1 and "z" not in panel.laws:
            self._shear(step.rng, state, weights[panel.assets :], normal)

    def _column(
        self, step: GraphStep, state: State, j: int, sums: Floats, normal: Floats
    ) -> Floats:
        """One factor's size of drift with its loadings integrated out, and then those."""
        rng, values, rho = step.rng, state.values, state.persistence
        size, unit = state["drift_size"], state["drift_share"] * self.panel.scale
        height, (mean, precision), parts = integrate(sums, size[j] * unit, rho, *normal[:, j])
        B = state["B"]
        of_B = (B[:, j] - mean) * np.sqrt(precision)
        of_drift = (
            normals_of_drift(parts, rho, B[:, j].copy(), state.drift[j])
            if self.drifts
            else 0 * of_B
        )
        if self.size_prior:
            width, trial = (
                step.memory.setdefault("size steps", np.full(len(size), 0.2)),
                size.copy(),
            )
            change = width[j] * rng.uniform(0.5, 1.5) * (1 if rng.random() < 0.5 else -1)
            trial[j] *= np.exp(change)
            other = integrate(sums, trial[j] * unit, rho, *normal[:, j])
            change += self.size_prior.total(values, {"drift_size": trial})
            change -= self.size_prior.total(values, {})
            if taken := other[0] - height + change > -rng.standard_exponential():
                _, (mean, precision), parts = other
                size = values["drift_size"] = trial
            width[j] *= np.exp(step.learning_rate * (taken - 0.44))
        if self.prior:
            B[:, j] = mean + reflected(step, of_B) / np.sqrt(precision)
            if not self.normal:
                gains = self._excess(values, B, normal) - self._excess(values, values["B"], normal)
                groups = np.repeat(np.arange(len(B))[:, None], B.shape[1], axis=1)
                taken = self.prior.accept(rng, values, {"B": B}, gains[:, j], groups)
                B = np.where(taken, B, values["B"])
            values["B"] = B
        if self.drifts:
            state.drift[j] = draw_drift(parts, rho, B[:, j].copy(), reflected(step, of_drift))
        return B[:, j] + size[j] * unit * state.drift[j]

    def _correct(
        self,
        rng: np.random.Generator,
        state: State,
        j: int,
        gains: Floats,
        B: Floats,
        drift: Floats,
    ) -> Array:
        """Which assets keep their new loadings under an edited law. The others take these back."""
        if self.prior and self.prior.is_coupled:
            gains = gains.sum(keepdims=True)
        taken = gains > -rng.standard_exponential(len(gains))
        state.drift[j] = np.where(taken, state.drift[j], drift)
        if self.prior:
            state.values["B"] = np.where(taken[:, None], state["B"], B)
        return taken

    def _shares(self, step: GraphStep, state: State, residuals: Floats, weights: Floats) -> None:
        assert self.share_walk is not None
        now, moved = state["drift_share"], state.through(state.drift_sd()[:, None] * state.drift)
        weighted = weights * moved
        square, product = (np.einsum("ti,ti->i", weighted, x) for x in (moved, residuals))

        def likelihood(share: Floats) -> Floats:
            return (share / now - 1) * (product - (share / now - 1) * square / 2)

        state.values["drift_share"] = self.share_walk.move(step, state.values, 3, likelihood)

    def _shear(
        self, rng: np.random.Generator, state: State, weights: Floats, normal: Floats
    ) -> None:
        """For each factor a, add ``c @ loadings`` to its loadings and take ``c * f[a]`` from f.

        The returns' fit stays as it is, and the priors make c normal. With many assets the data
        hold f and the loadings to each other so closely that neither could move alone.
        """
        assert self.prior is not None
        (precision, linear), f, values = factor_prior(state, weights), state.f, state.values
        B, k, rho = state["B"].T.copy(), len(f), state.persistence
        size = state["drift_size"] if self.drifts else np.ones(k)
        drift = size[:, None, None] * state.drift
        shocks = drift.copy()
        shocks[:, 1:] = (drift[:, 1:] - rho * drift[:, :-1]) / np.sqrt(1 - rho**2)
        products, mixing = shocks.reshape(k, -1) @ shocks.reshape(k, -1).T, np.eye(k)
        for a in range(k):
            others, (prior_mean, prior_precision) = np.arange(k) != a, normal[:, a]
            drifting = mixing @ products @ mixing.T / size[a] ** 2
            mass = (B * prior_precision) @ B.T + drifting + np.diag(precision @ f[a] ** 2)
            pull = B @ (prior_precision * (prior_mean - B[a])) - drifting[a]
            pull += (precision * f - linear) @ f[a]
            root, c = np.linalg.cholesky(mass[others][:, others]), np.zeros(k)
            whitened = np.linalg.solve(root, pull[others]) + rng.standard_normal(k - 1)
            c[others] = np.linalg.solve(root.T, whitened)
            trial = B.copy()
            trial[a] += c @ B
            if not self.normal:
                gain = self._whole_excess(values, trial.T, normal)
                if not gain - self._whole_excess(values, B.T, normal) > -rng.standard_exponential():
                    continue
            B = trial
            f -= c[:, None] * f[a]
            mixing[a] += c @ mixing
        values["B"] = B.T.copy()
        state.drift = np.tensordot(mixing / size[:, None], drift, 1)

    def _normal(self, values: Values) -> Floats:
        """(2, factor, asset): means and precisions of a normal that does not depend on B."""
        shape, width = self.panel.shapes["B"], self.panel.scale[:, None]
        mean, precision = np.zeros(shape), np.zeros(shape)
        if self.prior:
            at_zero = values.replace({"B": mean})
            mean, precision = self.prior.normal_fit(at_zero, "B", width + mean, coupled=False)
        return np.array([mean.T, np.where(precision > 0, precision, 0.01 / width**2).T], order="C")

    def _excess(self, values: Values, B: Floats, normal: Floats) -> Floats:
        """The log of B's separable prior over the normal one."""
        assert self.prior is not None
        return self.prior.separable(values, {"B": B}) + normal[1].T * (B - normal[0].T) ** 2 / 2

    def _whole_excess(self, values: Values, B: Floats, normal: Floats) -> float:
        assert self.prior is not None
        return self.prior.total(values, {"B": B}) + (normal[1] * (B.T - normal[0]) ** 2).sum() / 2

    def _has_normal_prior(self) -> bool:
        if self.prior is None or self.prior.is_coupled:
            return False
        rng, values = np.random.default_rng(0), self.panel.default
        noise = rng.standard_normal((6, *self.panel.shapes["B"])) * self.panel.scale[:, None]
        normal = self._normal(values)
        excess = [self._excess(values, x * 2.0**-i, normal) for i, x in enumerate(4 * noise)]
        return bool(np.ptp(excess, axis=0).max() < 1e-6)
