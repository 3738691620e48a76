"""One sweep of dynamic factor SV."""

from collections.abc import Mapping

from covzoo.samplers.dynamic_factor_sv.added_moves import AddedMoves
from covzoo.samplers.dynamic_factor_sv.common import Common
from covzoo.samplers.dynamic_factor_sv.factors import Factors
from covzoo.samplers.dynamic_factor_sv.levels import Levels
from covzoo.samplers.dynamic_factor_sv.loadings import Loadings
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.dynamic_factor_sv.variances import Variances
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes, GraphStep


class FactorsAndPaths(GraphStep):
    """All latent paths with their parameters, in time and memory linear in assets and days.

    The blocks are one step because they share scales that make the t errors normal. Those are not
    in the graph: they are drawn after the first block, which integrates them out, and dropped.
    """

    name = "factors_and_paths"
    stats = ("path_acceptance",)

    def __init__(self, panel: Panel) -> None:
        self.panel, modelled = panel, ["y", *panel.paths]
        self.variances, self.loadings = Variances(panel, modelled), Loadings(panel, modelled)
        self.common = Common(panel, modelled) if "common" in panel.paths else None
        self.factors, self.levels = Factors(panel, modelled), Levels(panel, modelled)
        self.drawn = self.variances.moves + self.loadings.moves + panel.paths
        self.drawn += self.common.moves if self.common else []
        self.added = [AddedMoves(panel, path, modelled) for path in panel.added_paths]
        self.drawn += [path.name for path in panel.added_paths]
        moves = self.drawn + self.levels.moves + self.variances.centres
        moves = list(dict.fromkeys(moves + [name for each in self.added for name in each.moves]))
        super().__init__(panel.graph, moves, modelled, latent=panel.paths)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        state = State(self.panel, values)
        errors = state.errors()
        for each in self.added:
            each.draw(self, state, errors)
        accepted = self.variances.given_factors(self, state, errors)
        weights = self.variances.weights(self.rng, state, errors)
        if self.common:
            self.common.draw(self, state, errors, weights)
        self.factors.draw(self, state, weights)
        self.loadings.draw(self, state, weights)
        if self.common:
            self.common.trade(self.rng, state)
        self.levels.draw(self.rng, state)
        changes = {name: state.values[name] for name in self.moves} | state.latent()
        return changes, {"path_acceptance": accepted}
