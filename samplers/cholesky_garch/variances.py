"""The first block of Dellaportas and Pourahmadi's sampler: the GARCH parameters."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import GARCH
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

_MOVES = 12


class InnovationVariances(GraphStep):
    """Given the GARPs, walk on every row's logs of (omega, alpha, 1 - beta) at once.

    In those coordinates the posterior is close to normal.
    """

    name = "variances"
    stats = ("accept_garch",)

    def __init__(self, rows: Rows) -> None:
        moves = [name for name in GARCH if rows.graph.is_free_vector(name, len(rows.series))]
        super().__init__(rows.graph, moves, ["y"])
        self.rows = rows
        self.prior = BlockPrior(self.graph, self.moves, ["y"])
        self.free = [GARCH.index(name) for name in self.moves]
        self.mirrored = np.array([[name == "beta"] for name in self.moves])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        rows, garch = self.rows, self.rows.garch(values)
        moving, count = np.ix_(self.free, rows.series), len(rows.series)
        root = self.memory.setdefault("root", initial_root(count, [0.15] * len(self.free)))

        def natural(position: Floats) -> Floats:
            return np.where(self.mirrored, -np.expm1(position), np.exp(position))

        def evaluate(position: Floats) -> Floats:
            garch[moving] = block = natural(position)
            density = likelihood(garch)[rows.series] + position.sum(axis=0)
            density += self.prior.separable(values, dict(zip(self.moves, block, strict=True)))
            return np.vstack([position, density])

        likelihood = rows.in_garch(rows.innovations(rows.returns(values), rows.entries(values)))
        state = evaluate(np.log(np.where(self.mirrored, 1 - garch[moving], garch[moving])))
        state, rate = walk(self.rng, state, evaluate, root, _MOVES, self.learning_rate)
        proposed = dict(zip(self.moves, natural(state[:-1]), strict=True))
        accepted = self.prior.accept(self.rng, values, proposed, np.zeros(count))
        changes = {name: np.where(accepted, proposed[name], values[name]) for name in self.moves}
        return changes, {"accept_garch": rate}
