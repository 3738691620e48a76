import itertools
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import CompoundStep
from scipy import special, stats

from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths
from covzoo.models.parts.inverse_wishart import InverseWishart
from covzoo.models.wishart_rcov.model import WishartRCOV
from covzoo.samplers.wishart_rcov import scale as wishart_scale
from covzoo.samplers.wishart_rcov import target as wishart_target
from covzoo.samplers.wishart_rcov import windows as window_length
from covzoo.samplers.wishart_rcov.mode_search import Laplace, find_mode, search_windows
from support import geweke
from support import wishart_plain as plain

GIVEN, DAYS = 6, 10
INITIAL = 3 * plain.any_matrices(GIVEN, 2)
EVERY = np.array([(1, *rest) for rest in itertools.combinations(range(2, GIVEN + 1), 2)])
V = np.array([[1.0, 0.3], [0.3, 1.09]])


def priors(conjugate):
    """Priors under which paths stay tame: for the spec, and as independent draws from SciPy."""
    chosen = {"d": pm.Uniform.dist(-0.1, 0.35), "nu": pm.Uniform.dist(4, 30)}
    weights = np.ones(len(EVERY))
    if conjugate:  # Like the default, it depends on d.
        chosen["A"] = lambda name, dims: InverseWishart(
            name, 12, 5 * V * 4 ** pm.modelcontext(None)["d"].sum(), dims=dims
        )
    else:
        chosen |= {"A": pm.Wishart.dist(150, V / 150), "window": pm.Poisson.dist(2.5)}
        weights = stats.poisson.pmf(EVERY[:, 1:], 2.5).prod(axis=1)

    def draw(rng):
        d = rng.uniform(-0.1, 0.35, 3)
        law = (
            stats.invwishart(12, 5 * V * 4 ** d.sum()) if conjugate else stats.wishart(150, V / 150)
        )
        window = rng.choice(EVERY, p=weights / weights.sum())
        return {
            "d": d,
            "window": window,
            "nu": np.array(rng.uniform(4, 30)),
            "A": law.rvs(random_state=rng),
        }

    return chosen, draw


def new_days(rng, values):
    parameters = Parameters(*(np.asarray(values[name])[None] for name in Parameters._fields))
    [(_, [roots])] = simulate_paths(rng, INITIAL, parameters, DAYS)
    return roots @ roots.mT


def summaries(values):
    d, window, A = values["d"], values["window"], values["A"]
    numbers = {f"d{j}": d[j] for j in range(3)} | {f"d{j}^2": (d[j] - 0.125) ** 2 for j in range(3)}
    numbers |= {"window1": window[1], "window2": window[2], "gap": window[2] - window[1] == 1}
    numbers |= {"nu": values["nu"], "nu^2": (values["nu"] - 17) ** 2}
    log_det = np.linalg.slogdet(A)[1]
    correlation = A[0, 1] / np.sqrt(A[0, 0] * A[1, 1])
    numbers |= {"rho^2": (correlation - 0.29) ** 2, "A00^2": np.log(A[0, 0]) ** 2}
    return numbers | {
        "|A|": log_det,
        "|A|^2": log_det**2,
        "rho": correlation,
        "A00": np.log(A[0, 0]),
    }


def with_edges(values):
    """An error in a transform moves d and nu all towards their bounds, or all away: pool them."""
    shares = np.r_[(values["d"] + 0.1) / 0.45, (values["nu"] - 4) / 26]
    return summaries(values) | {"edges": np.log(shares * (1 - shares)).sum()}


def joint_test(scheme, conjugate, chains, length=5):
    chosen, draw = priors(conjugate)
    spec = WishartRCOV(3, max_window=GIVEN, scheme=scheme, priors=chosen)
    model = spec.build(np.concatenate([INITIAL, plain.any_matrices(DAYS, 2, seed=1)]))
    sweep = spec.steps(model)
    assert all(type(step).__module__.startswith("covzoo") for step in sweep)
    del sweep[0]  # The start.

    def redraw(rng, values):
        values["rcov"][GIVEN:] = new_days(rng, values)  # The graph's own array.

    return geweke.failures(
        geweke.z_scores(sweep, draw, redraw, with_edges, chains=chains, length=length, tune=10)
    )


CASES = [("fast", True), ("fast", False), ("paper", False)]


@pytest.mark.parametrize("scheme", ["fast", "paper"])
def test_sweep_keeps_the_joint_distribution(scheme):
    assert not joint_test(scheme, conjugate=False, chains=80)


@pytest.mark.calibration
@pytest.mark.parametrize(("scheme", "conjugate"), CASES)
def test_sweep_keeps_the_joint_distribution_closely(scheme, conjugate):
    assert not joint_test(scheme, conjugate, chains=500)


def test_joint_test_sees_an_uncorrected_conjugate_draw(monkeypatch):
    def gibbs(self, values):
        density = wishart_target.Conditional(self.target, values, None, self.rng)
        family = density.family({}, density.window)
        return {"A": wishart_scale.draw_inverse_wishart(self.rng, *family)}, {"A_accept": 1.0}

    monkeypatch.setattr(wishart_scale.ConjugateScale, "update", gibbs)
    assert joint_test("paper", False, chains=80)


@pytest.mark.calibration
def test_joint_test_sees_half_a_jacobian(monkeypatch):
    natural = wishart_target.Conditional._natural

    def halved(*arguments):
        changes, jacobian = natural(*arguments)
        return changes, jacobian / 2

    monkeypatch.setattr(wishart_target.Conditional, "_natural", halved)
    assert joint_test("fast", True, chains=300)


SMALL = plain.simulate(
    np.random.default_rng(3), INITIAL, 40, [0.2, 0.3, 0.3], [1, 3, 5], 9.0, np.eye(2)
)


def enumerated(windows, powers, degrees):
    """The windows' posterior under the paper's priors, summing over grids of d and nu."""
    days, nu = len(SMALL) - GIVEN, degrees[:, None]
    log_det_data = np.linalg.slogdet(SMALL[GIVEN:])[1].sum()
    evidence = []
    for window in windows:
        inverse, log_det = np.eye(2), 0.0
        for exponent, length in zip(powers.T, window, strict=True):
            means = [SMALL[t - length : t].mean(axis=0) for t in range(GIVEN, len(SMALL))]
            strengths, axes = np.linalg.eigh(means)
            inverse = inverse @ (
                axes * strengths[:, None] ** (-exponent / 2)[:, None, None, None] @ axes.mT
            )
            log_det = log_det + exponent * np.log(strengths).sum()
        scatter = (inverse @ SMALL[GIVEN:] @ inverse.mT).sum(axis=1)
        df = days * nu + 3
        terms = days * (nu * np.log(nu) - special.multigammaln(nu / 2, 2)) - nu / 100
        terms = terms + nu / 2 * (log_det_data - log_det) + special.multigammaln(df / 2, 2)
        terms -= df / 2 * np.linalg.slogdet(np.eye(2) + nu[..., None, None] * scatter)[1]
        evidence.append(special.logsumexp(terms))
    return special.softmax(evidence)


def window_errors(exact, chains, **run):
    """How far each set of windows is visited from its probability, in standard errors."""
    spec = WishartRCOV(3, max_window=GIVEN, priors="paper")
    fit = spec.fit(SMALL, chains=chains, cores=1, tune=50, random_seed=1, progressbar=False, **run)
    visits = (fit.idata["posterior"]["window"].to_numpy()[:, :, None] == EVERY).all(axis=3)
    batches = visits.reshape(-1, 25, len(EVERY)).mean(axis=1)
    floor = np.sqrt(exact * (1 - exact) / 25)
    return (
        (batches.mean(axis=0) - exact)
        / np.maximum(batches.std(axis=0), floor)
        * np.sqrt(len(batches))
    )


@pytest.fixture(scope="module")
def exact():
    grid = np.linspace(-1, 1, 21)[:-1] + 0.05
    powers = np.array(list(itertools.product(grid[6:18], grid[2:], grid[2:])))
    return enumerated(EVERY, powers, np.linspace(4, 18, 15))


@pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
class TestEnumeration:
    def test_windows_posterior(self, exact):
        assert np.sort(exact)[-3] > 0.05  # Several sets compete.
        assert np.abs(window_errors(exact, chains=1, draws=800)).max() < 4

    @pytest.mark.calibration
    def test_windows_posterior_closely(self, exact):
        assert np.abs(window_errors(exact, chains=2, draws=3000)).max() < 4

    @pytest.mark.calibration
    def test_it_sees_jumps_without_their_proposal_ratio(self, exact, monkeypatch):
        def without_weights(self, x, window):
            return self.memory["table"].nearest(window).log_proposal(x)

        monkeypatch.setattr(window_length.WindowJumps, "_log_jump", without_weights)
        assert np.abs(window_errors(exact, chains=2, draws=3000)).max() > 4


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
def test_ranks_of_the_truth_are_uniform():
    """Whole fits, with their starts, searches and tuning."""
    (chosen, draw), rng, ranks = priors(conjugate=True), np.random.default_rng(1), []
    spec = WishartRCOV(3, max_window=GIVEN, priors=chosen)
    for seed in range(60):
        truth = draw(rng)
        data = np.concatenate([INITIAL, new_days(rng, truth)])
        fit = spec.fit(
            data, chains=1, draws=19, thin=3, tune=20, random_seed=seed, progressbar=False
        )
        rows = [summaries({name: fit.record.draws(name)[i] for name in truth}) for i in range(19)]
        table = np.array([list(row.values()) for row in (summaries(truth), *rows)], dtype=float)
        table += 1e-9 * rng.random(table.shape)  # Ties between windows fall either way.
        ranks.append((table[1:] < table[0]).sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 1e-4


def test_poisson_walk_is_the_papers():
    rng, window = np.random.default_rng(0), np.array([1, 50, 90])
    moves = np.array([window_length.poisson_walk(rng, window, 1) for _ in range(3000)]) - window
    assert not moves[:, [0, 2]].any()
    sizes = np.arange(-4, 5)
    expected = 3000 * stats.poisson.pmf(np.abs(sizes), 2) / np.where(sizes, 2, 1)
    counts = (moves[:, 1, None] == sizes).sum(axis=0)
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_find_mode_gives_a_normals_mode_and_covariance():
    centre, covariance = np.array([1.0, -2.0]), np.array([[4e-4, 0.009], [0.009, 0.25]])
    law = stats.multivariate_normal(centre, covariance)
    laplace = find_mode(lambda x, _: law.logpdf(x), np.array([1]), Laplace.around(np.zeros(2)))
    np.testing.assert_allclose(laplace.mode, centre, atol=1e-6)
    np.testing.assert_allclose(laplace.root @ laplace.root.T, covariance, rtol=1e-6)


def test_the_search_leaves_a_mode_that_no_single_window_can_leave():
    def density(x, window):
        a, b = window[1:]
        trap, best = -40 - 30 * abs(a - 2) - 9 * abs(b - 26), -30 * abs(a - 5) - 40 * abs(b - 45)
        return max(trap, best) - 50 * (x[0] - np.log(b)) ** 2

    table = search_windows(density, np.array([1, 2, 26]), Laplace.around(np.zeros(1)), 200)
    assert table.proposal(200).probability == {(1, 5, 45): 1.0}
    assert table.nearest(np.array([1, 5, 45])).mode == pytest.approx(np.log(45))


@pytest.mark.parametrize("scheme", ["fast", "paper"])
def test_steps_survive_pickling_and_stop_learning(scheme):
    spec = WishartRCOV(3, max_window=GIVEN, scheme=scheme, priors=priors(conjugate=False)[0])
    sweep = spec.steps(spec.build(SMALL))

    def run(step):
        step.setup_chain(np.random.default_rng(1), 6, 20)
        point, learnt = sweep.graph.default_point, []
        for done in range(26):
            if done == 6:
                step.stop_tuning()
            point, _ = step.step(point)
            learnt.append(pickle.dumps([method.memory for method in step.methods]))
        assert learnt[0] != learnt[5] == learnt[-1]
        return point

    step = CompoundStep(sweep)
    np.testing.assert_equal(run(step), run(cloudpickle.loads(cloudpickle.dumps(step))))


def test_steps_follow_the_graphs_data():
    spec = WishartRCOV(2, max_window=GIVEN)
    sweep = spec.steps(spec.build(SMALL))
    values, target = sweep.graph.read(sweep.graph.default_point), sweep[1].target
    target.history(values)
    values["rcov"][-1] *= 2
    np.testing.assert_allclose(target.history(values).matrices[-1], 2 * SMALL[-1])
