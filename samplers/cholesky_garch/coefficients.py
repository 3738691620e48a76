"""The second block of Dellaportas and Pourahmadi's sampler: the GARPs, and the mean."""

from abc import abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from covzoo.kernels.cholesky_garch.likelihood import cholesky_logp, standardised
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import garch_variances
from covzoo.kernels.garch_regression import row_information
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep

Likelihood = Callable[[Floats, bool], tuple[Floats, Floats]]
"""Each group's log likelihood, which counts only if it was asked for, and the gradient."""

_LEAPFROG_STEPS = 3
# On a normal posterior, a quarter of a turn gives an independent draw.
_LARGEST_STEP = np.pi / 2 / _LEAPFROG_STEPS
_TARGET_ACCEPTANCE = 0.75


class Coefficients(GraphStep):
    """Regression coefficients in groups, each accepted or rejected by itself.

    The proposal is a normal draw with Fisher's information as its precision, carried along the
    exact gradient by a few leapfrog steps. It sees the prior as a parabola; the correction uses
    the graph's own.

    Parameters
    ----------
    groups : ndarray of int
        Each element's group, counting up from 0.
    """

    def __init__(self, rows: Rows, variable: str, groups: Array) -> None:
        moves = [variable] if rows.graph.is_free_vector(variable, len(groups)) else []
        super().__init__(rows.graph, moves, ["y"])
        self.rows, self.variable, self.groups = rows, variable, groups
        self.members = [np.flatnonzero(groups == group) for group in range(groups[-1] + 1)]
        self.prior = BlockPrior(self.graph, self.moves, ["y"])

    @abstractmethod
    def likelihood(self, values: Values) -> Likelihood:
        """The likelihood in the step's variable, with all else as in ``values``."""

    @abstractmethod
    def information(self, values: Values) -> list[Floats]:
        """About minus its Hessian, for each group."""

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        name, current = self.variable, np.array(values[self.variable], dtype=float)
        # The information costs as much as several sweeps, and changes little.
        if self.iteration == 0 or (self.tune and self.iteration == self.tuning_length // 3):
            self._learn(values, self.information(values))
        proposed, log_ratio = self.propose(values, current)
        prior = [self.prior.separable(values, {name: x}) for x in (proposed, current)]
        log_ratio = log_ratio + self.total(np.broadcast_to(prior[0] - prior[1], current.shape))
        log_ratio[np.isnan(log_ratio)] = -np.inf
        chance = np.exp(np.minimum(log_ratio, 0))
        size = self.memory["size"] * np.exp(self.learning_rate * (chance - _TARGET_ACCEPTANCE))
        self.memory["size"] = np.minimum(size, _LARGEST_STEP)
        accepted = self.prior.accept(self.rng, values, {name: proposed}, log_ratio, self.groups)
        return {name: np.where(accepted, proposed, current)}, {self.stats[0]: chance.mean()}

    def propose(self, values: Values, current: Floats) -> tuple[Floats, Floats]:
        """A proposal, and each group's log acceptance ratio but for the prior."""
        likelihood, root = self.likelihood(values), self.memory["root"]
        mean, precision = self.parabola(values)
        size = (self.memory["size"] * self.rng.uniform(0.8, 1.2, len(self.members)))[self.groups]
        first = self.rng.standard_normal(len(current))
        (before, slope), x, momentum = likelihood(current, True), current, first
        force = root.T @ (slope - precision * (x - mean))
        for count in range(1, _LEAPFROG_STEPS + 1):
            momentum = momentum + size / 2 * force
            x = x + root @ (size * momentum)
            # A row that overflows is rejected, and must not reach the others through the products.
            after, slope = likelihood(
                np.where(np.isfinite(x), x, current), count == _LEAPFROG_STEPS
            )
            force = root.T @ (slope - precision * (x - mean))
            momentum = momentum + size / 2 * force
        return x, after - before + self.total(first**2 - momentum**2) / 2

    def parabola(self, values: Values) -> tuple[Floats, Floats]:
        """The prior's mean and precision, taken around a point that is fixed after tuning."""
        around = values.replace({self.variable: self.memory["around"]})
        return self.prior.normal_fit(around, self.variable, self.memory["width"])

    def total(self, terms: Floats) -> Floats:
        return np.bincount(self.groups, terms)

    def _learn(self, values: Values, information: list[Floats]) -> None:
        self.memory["around"] = np.array(values[self.variable], dtype=float)
        self.memory["width"] = np.concatenate([np.diag(block) for block in information]) ** -0.5
        precision, roots = self.parabola(values)[1], []
        for block, members in zip(information, self.members, strict=True):
            ridge = precision[members] + 1e-12 * np.diag(block)
            lower = np.linalg.cholesky(block + np.diag(ridge))
            roots.append(
                sparse.coo_array(solve_triangular(lower, np.eye(len(block)), lower=True).T)
            )
        self.memory["root"] = sparse.block_diag(roots, format="csr")
        self.memory.setdefault("size", np.full(len(roots), _LARGEST_STEP))


class HamiltonianGarps(Coefficients):
    """The GARPs of a linear structure: each row by itself, unless the rows share parameters."""

    name = "garps"
    stats = ("accept_garp",)

    def __init__(self, rows: Rows) -> None:
        garps = rows.garps
        self.regressed, groups = np.unique(garps.pairs[0], return_inverse=True)
        super().__init__(rows, "garp", groups if garps.by_row else np.zeros(garps.size, dtype=int))

    def likelihood(self, values: Values) -> Likelihood:
        rows, garps = self.rows, self.rows.garps
        in_garps = rows.in_garps(rows.returns(values), rows.garch(values))

        def evaluate(garp: Floats, wanted: bool) -> tuple[Floats, Floats]:
            logp, slope = in_garps(garps.entries(garp), wanted)
            if garps.by_row:
                return logp[self.regressed], slope
            return logp.sum(keepdims=True), slope @ garps.design

        return evaluate

    def information(self, values: Values) -> list[Floats]:
        rows, z, garch = self.rows, self.rows.returns(values), self.rows.garch(values)
        e = rows.innovations(z, rows.entries(values))
        return self.grouped(
            [row_information(e[:, i], rows.regressors(z, i), garch[:, i]) for i in self.regressed]
        )

    def grouped(self, by_row: list[Floats]) -> list[Floats]:
        return by_row if self.rows.garps.by_row else [np.sum(by_row, axis=0)]


class GarpRegression(HamiltonianGarps):
    """The paper's normal draw, from least squares weighted by the current variances.

    Those depend on the GARPs, so it is no Gibbs step: Metropolis and Hastings correct it.
    """

    def propose(self, values: Values, current: Floats) -> tuple[Floats, Floats]:
        rows, z, garch = self.rows, self.rows.returns(values), self.rows.garch(values)
        likelihood, (mean, precision) = self.likelihood(values), self.parabola(values)

        def normals(garp: Floats) -> list[tuple[Array, Floats, Floats]]:
            """Each group's members, mean, and upper Cholesky factor of the precision."""
            h = garch_variances(rows.innovations(z, rows.garps.entries(garp)), *garch)[:-1]

            def moments(asset: int) -> Floats:
                both = np.c_[rows.regressors(z, asset), z[:, asset]] / np.sqrt(h[:, [asset]])
                return both.T @ both

            laws, grams = [], self.grouped([moments(asset) for asset in self.regressed])
            for gram, own in zip(grams, self.members, strict=True):
                upper = np.linalg.cholesky(gram[:-1, :-1] + np.diag(precision[own])).T
                centre = cho_solve((upper, False), gram[-1, :-1] + precision[own] * mean[own])
                laws.append((own, centre, upper))
            return laws

        def density(laws: list[tuple[Array, Floats, Floats]], garp: Floats) -> Floats:
            volume = np.concatenate([np.log(np.diag(upper)) for _, _, upper in laws])
            gaps = np.concatenate([upper @ (garp[own] - centre) for own, centre, upper in laws])
            return self.total(volume - gaps**2 / 2)

        forward, noise = normals(current), self.rng.standard_normal(len(current))
        x = np.concatenate([centre + solve_triangular(u, noise[own]) for own, centre, u in forward])
        gain = likelihood(x, True)[0] - likelihood(current, True)[0]
        return x, gain + density(normals(x), current) - density(forward, x)


class HamiltonianMean(Coefficients):
    """The constant mean, on which every row depends."""

    name = "mean"
    stats = ("accept_mu",)

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows, rows.level or "", np.zeros(rows.assets, dtype=int))

    def likelihood(self, values: Values) -> Likelihood:
        rows = self.rows
        y, entries = rows.centred(values) + values[self.variable], np.array(rows.entries(values))
        rest = (entries, *rows.garch(values), *rows.garps.pairs, rows.outer(values))

        def evaluate(mu: Floats, wanted: bool) -> tuple[Floats, Floats]:
            logp, slopes, *_ = cholesky_logp(y - mu, *rest)
            return np.array([logp]), -slopes.sum(axis=0)

        return evaluate

    def information(self, values: Values) -> list[Floats]:
        rows = self.rows
        z, g = standardised(rows.centred(values), rows.outer(values))
        T = rows.garps.matrix(rows.entries(values))
        weights, scales = 1 / garch_variances(z @ T.T, *rows.garch(values)), g**-0.5
        return [(T.T * weights.mean(axis=0)) @ T * (scales.T @ scales)]
