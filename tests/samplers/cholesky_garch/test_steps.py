import cloudpickle
import numpy as np
import pymc as pm
import pytest

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.models.cholesky_garch.model import CholeskyGARCH
from covzoo.models.inference.convergence import mixing, scalar_draws
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.sampling import Run, sample
from covzoo.samplers.cholesky_garch import variances as cholesky_variances
from covzoo.samplers.cholesky_garch.coefficients import GarpRegression, HamiltonianGarps
from covzoo.samplers.graph import Graph
from support.geweke import failures, z_scores
from support.plain_cholesky import cholesky_walk, garp_matrix, typical_garch, with_mutable_data

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
slow = pytest.mark.calibration


def simulate(days, size, seed=0):
    noise = np.random.default_rng(seed).standard_normal((days, size))
    T = garp_matrix("polynomial", size, [0.0, 0.4], powers=(-2,))
    return cholesky_walk(T, typical_garch(size), noise=noise)[0]


def run(sweep, names, draws, tune=100):
    return sample(sweep, names, Recorder(), Run(draws, tune, 1, 1, 1, 1, False, None))["posterior"]


def joint_scores(chains, length, **options):
    """The graph's constants come from a pilot sample, and so not from the data that are tested."""
    priors = {"garp": pm.Laplace.dist(0.2, 0.3), "omega": pm.LogNormal.dist(-2, 0.5)}
    priors |= {"mu": pm.Normal.dist(0, 0.3)} if options.get("mean") else {}
    spec = CholeskyGARCH(order="given", priors=priors, **options)
    model = spec.build(simulate(20, 3))
    data = with_mutable_data(model)
    sweep = spec.steps(model)
    sizes = {name: np.size(sweep.graph.default_point[sweep.graph.key(name)]) for name in priors}

    def prior(rng):
        _, alpha, beta = rng.dirichlet(np.ones(3), sizes["omega"]).T
        values = {"garp": rng.laplace(0.2, 0.3, sizes["garp"]), "alpha": alpha, "beta": beta}
        values |= {"omega": rng.lognormal(-2, 0.5, sizes["omega"])}
        return values | ({"mu": rng.normal(0, 0.3, 3)} if spec.mean else {})

    def redraw(rng, values):
        inner = np.array([np.ones(3), np.zeros(3), np.zeros(3), values["first_variance"]])
        inner[:3, int(spec.standardise) :] = [values[n] for n in ("omega", "alpha", "beta")]
        T = garp_matrix(spec.structure, 3, values["garp"])
        x = cholesky_walk(T, inner, values["standardiser"], noise=rng.standard_normal((20, 3)))[0]
        data.set_value(x + (values["mu"] if spec.mean else 0))

    def statistics(values):
        found = {f"{n}{i}": x for n in sweep.graph.free for i, x in enumerate(values[n])}
        found |= {f"{name} squared": x * x for name, x in found.items()}
        return found | {"logp": sweep.graph.term("y", values).sum()}

    return z_scores(sweep, prior, redraw, statistics, chains=chains, length=length)


@pytest.mark.parametrize(
    ("chains", "options"),
    [
        (120, {"mean": True}),
        (120, {"scheme": "paper"}),
        pytest.param(800, {"mean": True}, marks=slow),
        pytest.param(800, {"scheme": "paper"}, marks=slow),
        pytest.param(
            500, {"structure": "polynomial", "mean": True, "standardise": True}, marks=slow
        ),
        pytest.param(500, {"structure": "toeplitz", "scheme": "paper"}, marks=slow),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(chains, options):
    assert not failures(joint_scores(chains, 4, **options))


def test_the_papers_draw_fails_as_a_gibbs_step(monkeypatch):
    corrected = GarpRegression.propose

    def always(*arguments):
        proposed, log_ratio = corrected(*arguments)
        return proposed, np.full_like(log_ratio, np.inf)

    monkeypatch.setattr(GarpRegression, "propose", always)
    monkeypatch.setattr(cholesky_variances, "_MOVES", 1)
    assert failures(joint_scores(300, 2, scheme="paper"))


@slow
def test_leaps_fail_without_their_kinetic_energy(monkeypatch):
    monkeypatch.setattr(HamiltonianGarps, "total", lambda self, terms: np.zeros(len(self.members)))
    assert failures(joint_scores(400, 4))


@pytest.mark.parametrize(
    ("draws", "options"),
    [
        (500, {}),
        pytest.param(2000, {"mean": True}, marks=slow),
        pytest.param(2000, {"structure": "polynomial", "scheme": "paper"}, marks=slow),
    ],
)
def test_the_two_blocks_agree_with_nuts_on_the_same_graph(draws, options):
    spec = CholeskyGARCH(**options)
    model = spec.build(simulate(800, 3))
    sweeps = spec.steps(model), LikelihoodInference.sweep(spec.inference(), Graph(model))
    assert [type(sweep[-1]) is pm.NUTS for sweep in sweeps] == [False, True]
    both = [run(sweep, list(sweep.graph.free), draws).to_dataset() for sweep in sweeps]
    ours, theirs = (scalar_draws(posterior)[0].to_numpy() for posterior in both)
    error = np.sqrt(sum(1 / mixing(posterior).ess.to_numpy() for posterior in both))
    assert error.max() < 0.25
    # Quartiles, as omega and beta have long tails.
    for level in (0.25, 0.5, 0.75):
        share = (ours < np.quantile(theirs, level, axis=0)).mean(axis=0)
        assert (np.abs(share - level) < 4 * error * np.sqrt(level * (1 - level))).all()


def test_pickling_changes_no_draw():
    spec = CholeskyGARCH("banded", bands=2)
    model = spec.build(simulate(60, 20))
    original = spec.steps(model)
    copied = cloudpickle.loads(cloudpickle.dumps(spec.steps(model)))
    first, second = (run(sweep, ["garp", "beta"], 4, tune=3) for sweep in (original, copied))
    assert first.to_dataset().equals(second.to_dataset()) and first["garp"].std("draw").any()

    # Two batches of rows give what the graph gives.
    rows, values = copied[1].rows, copied.graph.read(copied.graph.default_point)
    values = values.replace({"garp": first["garp"][0, -1].to_numpy()})
    logp, _ = rows.in_garps(rows.returns(values), rows.garch(values))(values["garp"], True)
    assert logp.sum() == pytest.approx(copied.graph.term("y", values).sum())


def test_fixed_parameters_and_potentials_keep_the_fast_steps():
    spec, y = CholeskyGARCH(order="given", priors={"beta": 0.8}), simulate(300, 3)
    with spec.build(y) as model:
        pm.Potential("together", -1e3 * (model["garp"][0] - model["garp"][1]) ** 2)
    fit = spec.fit(y, model=model, draws=100, tune=100, chains=1, random_seed=1, progressbar=False)
    garp = fit.record.draws("garp")
    assert "accept_garp" in fit.idata["sample_stats"] and (fit.record.draws("beta") == 0.8).all()
    assert abs(np.mean(garp[:, 0] - garp[:, 1])) < 0.05 and fit.record.draws("alpha").max() < 0.2


def test_another_law_goes_to_nuts_and_has_no_forecast():
    spec, y = CholeskyGARCH(), simulate(100, 2)
    with pm.Model() as model:
        pm.StudentT("y", nu=5, sigma=pm.HalfNormal("omega", shape=2), observed=y)
    with pytest.warns(CovzooWarning, match="law of 'y' was edited"):
        fit = spec.fit(y, model=model, draws=10, tune=10, chains=1, progressbar=False)
    with pytest.raises(CovzooError, match="law of y was edited"):
        fit.forecast()


@slow
def test_a_mean_term_keeps_the_fast_steps():
    signal = np.random.default_rng(1).standard_normal((600, 1))

    class WithRegression(CholeskyGARCH):
        def mean_term(self, returns):
            return pm.Normal("slope") * signal

    y = simulate(600, 3) + 0.7 * signal
    fit = WithRegression().fit(y, draws=200, tune=200, chains=1, random_seed=1, progressbar=False)
    assert "accept_garp" in fit.idata["sample_stats"]
    assert abs(fit.record.draws("slope").mean() - 0.7) < 4 * fit.record.draws("slope").std() < 0.2
