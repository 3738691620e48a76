"""The joint-distribution test of the step for edited models."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import covzoo as cz
from covzoo.samplers.wishart_rcov import edited
from support import geweke
from support import wishart_plain as plain

GIVEN, DAYS = 4, 10
INITIAL = 3 * plain.any_matrices(GIVEN, 2)
V = np.array([[1.0, 0.3], [0.3, 1.09]])
ODD = np.arange(GIVEN + DAYS) % 2
DATA = pytensor.shared(np.zeros((GIVEN + DAYS, 2, 2)), shape=(GIVEN + DAYS, 2, 2))


class OnOddDays(cz.WishartRCOV):
    """Another mean and another law."""

    def mean_matrix(self, averages, d, A):
        scale = pm.math.exp(pm.Normal("odd", 0, 0.3) * ODD)
        return super().mean_matrix(averages, d, A) * scale[:, None, None]

    def matrix_law(self, mean, nu):
        return cz.InverseWishart.dist(nu, mean * (nu - 3))


def prior(rng):
    return {
        "d": rng.uniform(-0.1, 0.4, 2),
        "window": np.array([1, rng.integers(2, GIVEN + 1)]),
        "nu": np.array(rng.uniform(6, 30)),
        "A": stats.wishart.rvs(30, V / 30, random_state=rng),
        "odd": np.array(rng.normal(0, 0.3)),
    }


def simulate(rng, values):
    path, nu = list(INITIAL), float(values["nu"])
    for odd in ODD[GIVEN:]:
        mean = plain.mean(np.array(path), values["d"], values["window"], values["A"])
        scale = mean * np.exp(values["odd"] * odd) * (nu - 3)
        path.append(stats.invwishart.rvs(nu, scale, random_state=rng))
    return np.array(path)


def statistics(values):
    shares = np.r_[(values["d"] + 0.1) / 0.5, (values["nu"] - 6) / 24]
    scores = np.r_[values["odd"] / 0.3, np.log(np.diag(values["A"] / V)) * 4]
    scores = np.r_[scores, (shares - 0.5) * 3.5]
    numbers = {f"z{i}": z for i, z in enumerate(scores)}
    numbers |= {f"z{i}^2": z**2 for i, z in enumerate(scores)} | {"spread": scores @ scores}
    return numbers | {"window": values["window"][1], "A01": values["A"][0, 1]}


@pytest.fixture(scope="module")
def sweep():
    priors = {"d": pm.Uniform.dist(-0.1, 0.4), "nu": pm.Uniform.dist(6, 30)}
    spec = OnOddDays(2, max_window=GIVEN, priors=priors | {"A": pm.Wishart.dist(30, V / 30)})
    rng, constant = np.random.default_rng(0), pt.constant
    DATA.set_value(simulate(rng, prior(rng)))

    def held(value, *more, **options):
        """The matrices go into the graph in a form that can be overwritten."""
        return DATA if np.shape(value) == DATA.type.shape else constant(value, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pt, "constant", held)
        steps = spec.steps(spec.build(DATA.get_value()))
    assert [step.name for step in steps] == ["start", "edited_parameters"]
    del steps[0]
    return steps


def failures(sweep, chains):
    def redraw(rng, values):
        DATA.set_value(simulate(rng, values))
        sweep[0].last = None

    scores = geweke.z_scores(sweep, prior, redraw, statistics, chains=chains, length=4, tune=10)
    return geweke.failures(scores)


def test_the_step_keeps_the_joint_distribution(sweep):
    assert not failures(sweep, chains=80)


@pytest.mark.calibration
def test_the_step_keeps_the_joint_distribution_closely(sweep):
    assert not failures(sweep, chains=600)


@pytest.mark.calibration
def test_the_test_sees_proposals_taken_without_the_graph_s_correction(sweep, monkeypatch):
    def any_possible(self, current, proposal, log_ratio=0.0):
        return proposal if np.isfinite(proposal.log_density) else current

    monkeypatch.setattr(edited.EditedParameters, "choose", any_possible)
    monkeypatch.setattr(edited.EditedParameters, "adapt", lambda *_: None)
    monkeypatch.setattr(edited.EditedParameters, "_hamiltonian", lambda self, _, state, root: state)
    assert failures(sweep, chains=80)
