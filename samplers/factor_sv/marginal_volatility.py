"""The log variances and their parameters, with the factors integrated out."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.volatility_moves import Moves
from covzoo.samplers.factor_sv.cross_section import CrossSection
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.volatility import PARAMETERS
from covzoo.samplers.factor_sv.volatility_tuning import (
    LENIENT,
    LONG,
    SHORT,
    Tuning,
    log_jacobian,
    to_natural,
    to_position,
)
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep


class MarginalVolatility(GraphStep):
    """A Hamiltonian move of each process's (mu, phi, sigma, h) in turn; then the factors.

    The mixture step takes the indicators and the factors as given, and both hold h in place: where
    a series is nearly its factor, its residual is tiny because h is low, and h is low because the
    residual is tiny. This step is given neither, and uses the exact likelihood.

    Asking the graph for its prior after each move would cost as much as the move. So the kernel
    runs ahead on a table of the prior, and the graph then judges a whole batch. Where it decides
    otherwise, that move and all after it are taken back and made again with the same random
    numbers: the result is that of asking the graph each time.
    """

    name = "marginal volatility"
    stats = ("accept_marginal_volatility",)

    def __init__(self, panel: Panel) -> None:
        self.parameters = panel.movable(PARAMETERS, panel.processes)
        latent = ["h", "f"] if panel.has_factors else ["h"]
        super().__init__(panel.graph, [*self.parameters, *latent], [*latent, "y"], latent)
        self.panel, self.prior = panel, BlockPrior(self.graph, self.parameters, self.modelled)
        self.moving = np.array([name in self.parameters for name in PARAMETERS])
        self.own_priors = {
            PARAMETERS.index(name): BlockPrior(self.graph, [name], self.modelled)
            for name in self.parameters
        }
        # A hyperprior moves, and its table must follow. It may not read what this step moves.
        self.drifting = [
            axis
            for axis, prior in self.own_priors.items()
            if prior.given and not prior.is_coupled and prior.given.isdisjoint(self.moves)
        ]
        self.aim = SHORT if panel.has_tails or panel.has_jumps else LONG
        if self.prior.is_coupled:
            self.aim = LENIENT

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng, tuning = self.panel, self.rng, Tuning(self.memory, self.moving, self.aim)
        before = np.array([panel.vector(values, name, panel.processes) for name in PARAMETERS])
        start, h, B = to_position(before).T.copy(), values["h"], panel.loadings(values)
        prior_along = partial(self._prior_along, values)
        if self.at_checkpoint:
            tuning.learn(self.iteration, start, h, prior_along)
        table = tuning.prior_table(self.drifting, prior_along)
        data = panel.without_jumps(values), panel.scales(values)
        section = CrossSection(B, *data, h, self.memory["reference"], rng)
        moves = tuning.moves(rng, np.vstack([B, np.eye(panel.factors)]), start, table)

        def proposed() -> Floats:
            # A parameter that is held fixed must come back to the last digit.
            return np.where(moves.end.T == start.T, before, to_natural(moves.end.T))

        prior_changes = self.prior.in_turn(values)

        def log_ratios(batch: slice) -> Floats:
            block = proposed()
            jacobian = (log_jacobian(block) - log_jacobian(before)).sum(axis=0)
            prior = prior_changes(dict(zip(PARAMETERS, block, strict=True)), moves.taken, batch)
            return (moves.log_ratio + jacobian)[batch] + prior

        chances, misses = _run_ahead(section, moves, log_ratios, tuning.batch)
        after = dict(zip(PARAMETERS, np.where(moves.taken, proposed(), before), strict=True))
        changes = {name: after[name] for name in self.parameters}
        changes["h"] = section.days.h
        if panel.has_factors:
            changes["f"] = section.draw_factors()
        if self.tune:
            tuning.observe(self.iteration, moves, changes["h"], chances, misses, self.learning_rate)
        return changes, {"accept_marginal_volatility": chances.mean()}

    def _prior_along(self, values: Values, axis: int, trial: Floats) -> Floats:
        return self.own_priors[axis].one_at_a_time(values, PARAMETERS[axis], trial)


def _run_ahead(
    section: CrossSection, moves: Moves, log_ratios: Callable[[slice], Floats], batch: int
) -> tuple[Floats, int]:
    """Make all the moves. Returns their chances, and how many the kernel guessed wrong."""
    count, done, misses = len(moves.start), 0, 0
    ratios = np.empty(count)
    while done < count:
        moved = slice(done, section.move(moves, done, min(done + batch, count)))
        ratios[moved] = log_ratios(moved)
        threshold = moves.threshold[moved]
        wrong = ((ratios[moved] > threshold) != moves.taken[moved]) & np.isfinite(threshold)
        done = moved.stop
        if wrong.any():
            done, misses = moved.start + int(wrong.argmax()), misses + 1
            moves.threshold[done] = np.inf if moves.taken[done] else -np.inf
            section.take_back(done)
    return np.nan_to_num(np.exp(np.minimum(ratios, 0))), misses
