import arviz_stats
import numpy as np
import pytest
import xarray as xr

from covzoo.models.inference.convergence import judge, mixing


def verdict_on(draws, **stats):
    fixed = np.ones((*draws.shape, 1))
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), np.dstack([draws, fixed]))})
    stats = xr.Dataset({name: (("chain", "draw"), value) for name, value in stats.items()})
    return judge(xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats}))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(4, 1000))


def test_independent_draws_converge_and_constants_are_not_counted(noise):
    assert str(verdict_on(noise)).startswith("Converged: all 1 ")


def test_a_chain_apart_is_named_with_what_to_try(noise):
    verdict = verdict_on(noise + np.array([[0], [0], [0], [3]]))
    assert (verdict.level, verdict.doubtful) == ("bad", ("x[0]",))
    assert "Try draws=" in str(verdict) and "different modes" in str(verdict)


def test_slow_mixing_is_rough(noise):
    assert verdict_on(np.repeat(noise[:, :70], 10, axis=1)).level == "rough"


def test_a_single_drifting_chain_is_caught(noise):
    assert verdict_on(noise[:1] + np.linspace(0, 3, 1000)).level == "bad"


def test_few_draws_and_undefined_draws_get_a_verdict(noise):
    assert verdict_on(noise[:1, :8]).level == "bad"
    assert verdict_on(np.where(noise > 3, np.nan, noise)).level == "bad"


def test_divergences_are_told(noise):
    verdict = verdict_on(noise, diverging=noise > 3)
    assert not verdict.converged and "diverged" in str(verdict)


@pytest.mark.parametrize("draws", [200, 201])
def test_mixing_is_arviz_s(draws):
    rng = np.random.default_rng(1)
    walk = rng.normal(size=(3, draws, 2, 3)).cumsum(axis=1)
    dims = ("chain", "draw", "i", "j")
    posterior = xr.Dataset({"x": (dims, walk), "ties": (dims[:2], rng.poisson(1, (3, draws)))})
    table = mixing(posterior)
    assert list(table.index[[1, -1]]) == ["x[0, 1]", "ties"]
    for column, function in (("r_hat", arviz_stats.rhat), ("ess", arviz_stats.ess)):
        theirs = function(posterior)
        np.testing.assert_allclose(table[column], np.append(theirs["x"], theirs["ties"]))
