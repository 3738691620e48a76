"""The factors given everything else."""

from collections.abc import Mapping, Sequence

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factors import draw_factors
from covzoo.samplers.factor_sv.panel import Panel, Weights
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes, GraphStep


class Factors(GraphStep):
    """Draw f from its full conditional. Steps that integrate f out extend this one."""

    name = "factors"

    def __init__(self, panel: Panel, moves: Sequence[str] = (), paths: bool = False) -> None:
        """``moves`` and, with ``paths``, h are what a subclass draws first."""
        latent = ["h", "f"] if paths else ["f"]
        super().__init__(panel.graph, [*moves, *latent], [*latent, "y"], latent)
        self.panel = panel

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel = self.panel
        return {"f": self.draw(panel.loadings(values), panel.weights(values))}, {}

    def draw(self, B: Floats, data: Weights) -> Floats:
        return draw_factors(B, *data, noise.normals(self.rng, data[2].shape))
