"""Random-walk Metropolis for many small independent blocks at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from covzoo.kernels.compiled import Floats

_TARGET_ACCEPTANCE = 0.3


def initial_root(blocks: int, scales: list[float]) -> Floats:
    """Proposal scales to start from: (blocks, dimension, dimension)."""
    return np.tile(np.diag(scales), (blocks, 1, 1))


def walk(
    rng: np.random.Generator,
    state: Floats,
    evaluate: Callable[[Floats], Floats],
    root: Floats,
    moves: int,
    learning_rate: float,
) -> tuple[Floats, float]:
    """Make several Metropolis moves in every block. Together they are reversible.

    Parameters
    ----------
    state : (rows, blocks)
        The position in the first rows, then whatever travels with it, and the log density last.
    evaluate : callable
        From a position (dimension, blocks) to such a state.
    root : (blocks, dimension, dimension)
        Square roots of the proposal covariances. With a positive ``learning_rate`` they are
        adapted in place (Vihola 2012).

    Returns
    -------
    The new state, and the share of moves accepted.
    """
    blocks, dimension, _ = root.shape
    directions = rng.standard_normal((moves, blocks, dimension))
    directions /= np.sqrt(np.square(directions).sum(axis=2, keepdims=True))
    # Steps of nearly equal length mix better than normal ones (Yang and Rodriguez 2013). A few
    # short ones keep a block moving where its conditional is narrower than usual.
    lengths = rng.uniform(0.7, 1.3, (moves, 1, blocks))
    lengths[rng.random(lengths.shape) < 0.15] /= 4
    thresholds = -rng.standard_exponential((moves, blocks))
    steps = np.einsum("bij,mbj->mib", root, directions)
    ratios = np.empty((moves, blocks))
    for move, step in enumerate(steps * lengths):
        proposal = evaluate(state[:dimension] + step)
        ratios[move] = proposal[-1] - state[-1]
        state = np.where(ratios[move] > thresholds[move], proposal, state)
    if learning_rate > 0 and dimension > 0:
        surplus = np.nan_to_num(np.exp(np.minimum(ratios, 0))) - _TARGET_ACCEPTANCE
        stretch = np.einsum("mb,mib,mbj->bij", surplus, steps, directions)
        root += min(learning_rate, 1 / moves) * stretch
    return state, float(np.mean(ratios > thresholds))


def positive_walk(
    rng: np.random.Generator,
    current: Floats,
    log_density: Callable[[Floats], Floats],
    root: Floats,
    moves: int,
    learning_rate: float,
    *,
    below_one: bool = False,
) -> Floats:
    """:func:`walk` on the log of each positive number, or on its logit if it is ``below_one``."""
    forward, backward = (logit, expit) if below_one else (np.log, np.exp)

    def state(position: Floats, x: Floats) -> Floats:
        jacobian = np.log(x * (1 - x)) if below_one else position
        return np.array([position, x, log_density(x) + jacobian])

    start = state(forward(current), current)
    end, _ = walk(rng, start, lambda p: state(p[0], backward(p[0])), root, moves, learning_rate)
    return end[1]
