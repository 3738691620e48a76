"""The loadings given the factors, by row or by column.

Alone they are the foils of the paper's table 2. Now and then beside the marginal step, they cope
with priors that are bounded or far from the data, as each row accepts or rejects for itself.
"""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep


class ConditionalLoadings(GraphStep):
    """The conjugate normal draw, as a proposal that the graph's prior corrects."""

    name = "conditional loadings"
    stats = ("accept_conditional_loadings",)

    def __init__(self, panel: Panel, by_row: bool) -> None:
        super().__init__(panel.graph, ["B_free"], ["y"])
        assert panel.pattern is not None
        self.panel, self.free = panel, panel.pattern[1]
        self.prior = BlockPrior(self.graph, ["B_free"], self.modelled)
        free = np.zeros((panel.assets, panel.factors), dtype=bool)
        free[self.free] = True
        columns = np.eye(panel.factors, dtype=bool)
        self.blocks = [free] if by_row else [free & column for column in columns]

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        if self.at_checkpoint:
            self.memory["anchor"] = {"B_free": values["B_free"].copy()}
        if self.at_checkpoint or self.prior.drifts:
            # Around a fixed point, so that the proposal does not depend on what it replaces.
            anchor = values.replace(self.memory["anchor"])
            width = 0.1 * np.abs(anchor["B_free"]) + 1e-3
            self.memory["normal_prior"] = self.prior.normal_fit(anchor, "B_free", width)
        mean, precision = self.memory["normal_prior"]
        weighted, weights, _ = self.panel.weights(values)
        f, rows = values["f"], self.free[0]
        squares = np.tensordot(weights, f[:, None] * f, (1, 2))
        squares[rows, self.free[1], self.free[1]] += precision
        cross = weighted @ f.T
        cross[self.free] += precision * mean

        def misfit(free: Floats) -> Floats:
            return (
                self.prior.separable(values, {"B_free": free}) + precision * (free - mean) ** 2 / 2
            )

        rates = []
        for block in self.blocks:
            current = values["B_free"]
            proposed = self._draw(self.panel.loadings(values), block, squares, cross)[self.free]
            log_ratio = np.bincount(rows, misfit(proposed) - misfit(current))
            accepted = self.prior.accept(self.rng, values, {"B_free": proposed}, log_ratio, rows)
            values = values.replace({"B_free": np.where(accepted, proposed, current)})
            rates.append(accepted.mean())
        return {"B_free": values["B_free"]}, {"accept_conditional_loadings": float(np.mean(rates))}

    def _draw(self, B: Floats, block: Array, squares: Floats, cross: Floats) -> Floats:
        """Redraw the entries in ``block``; identity rows keep the others out of each solve."""
        held = np.where(block, 0.0, B)
        precision = np.where(block[:, :, None] & block[:, None, :], squares, np.eye(B.shape[1]))
        shift = np.where(block, cross - np.einsum("iab,ib->ia", squares, held), 0.0)
        try:
            noise = np.linalg.cholesky(precision) @ self.rng.standard_normal((*B.shape, 1))
            return np.where(block, np.linalg.solve(precision, shift[..., None] + noise)[..., 0], B)
        except np.linalg.LinAlgError:
            # One day outweighs all others by 1e16. That does not depend on B, so B may stay.
            return B
