"""The Hamiltonian move keeps a funnel's law, however it is steered and when it retries."""

import numpy as np
import pytest

from covzoo.samplers.hamiltonian import Hamiltonian


def funnel(at):
    """x is standard normal, and y has the sd exp(-x)."""
    x, y = at
    z = y * np.exp(x)
    return x - (x * x + z * z) / 2, np.array([1 - x - z * z, -z * np.exp(x)])


@np.errstate(all="ignore")
def drift(kind=Hamiltonian, rough=None, count=6000):
    """The largest z score of a change over one move from the funnel, and the share rescued."""
    rng, changes, rescued = np.random.default_rng(0), [], 0
    steps = kind({"root": np.eye(1), "width": 1.0, "angle": 0.6}, 1)
    for x, z in rng.standard_normal((count, 2)):
        move = steps.move(rng, funnel, np.array([x, z * np.exp(-x)]), rough)
        to, y = move.end
        change = [to - x, to**2 - x**2, (y * np.exp(to)) ** 2 - z**2] if move.chance else [0] * 3
        # The retries keep the law by themselves, and the other moves would only add noise.
        changes.append(np.outer([1, move.retried], change) * move.chance)
        rescued += move.retried * move.chance
    return (abs(np.mean(changes, 0)) / np.std(changes, 0)).max() * np.sqrt(count), rescued / count


@pytest.mark.parametrize("error", [0.0, 0.5, np.nan])
def test_the_law_is_kept(error):
    score, rescued = drift(rough=lambda at: (0.0, funnel(at)[1] + error))
    assert score < 3.5 and rescued > 0.01


def test_a_retry_that_ignores_the_way_back_is_noticed():
    class Careless(Hamiltonian):
        last = None

        def _follow(self, start, *rest):
            if self.last is not None and start.position is self.last.position:
                return start._replace(density=-np.inf)
            self.last = super()._follow(start, *rest)
            return self.last

    assert drift(Careless, count=12000)[0] > 3.5
