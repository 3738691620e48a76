"""Joint-distribution tests of the factor SV sampler, and proof that they notice planted errors."""

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.kernels import noise
from covzoo.kernels.factor_sv import jump_odds, mixture
from covzoo.samplers.factor_sv import candidates, jump_sizes, loadings, marginal_volatility
from support.geweke import failures, z_scores

VARIANTS = {
    "MSV": {},
    "MSVt": {"errors": "t"},
    "MSVJ": {"jumps": True},
    "MSVJt": {"errors": "t", "jumps": True},
}
FULL = VARIANTS["MSVJt"]
OTHER_SAMPLERS = {
    "paper": FULL | {"scheme": "paper", "exact": True},
    "foils": FULL | {"loadings": "row", "marginal_nu": False, "marginal_delta": False},
    "column": {"loadings": "column", "mixture": "ksc7", "factors": 2},
    "two factors": {"factors": 2},
}


def spec_for(factors=1, priors=(), **options):
    """Priors and leaders that do not depend on the data, with large and frequent jumps."""
    chosen = {"mu": pm.Normal.dist(-4, 1)}
    chosen |= {"B": pm.Normal.dist(0.5, 1)} if factors else {}
    if options.get("jumps"):
        chosen |= {"kappa": pm.Beta.dist(2, 6), "delta": pm.LogNormal.dist(-1, 0.4)}
    leaders = [f"y{i + 1}" for i in range(factors)]
    return cz.FactorSV(factors, leaders=leaders, priors=chosen | dict(priors), **options)


def run(spec, *, days=20, chains=200, length=6, plant=None, noise_law=None):
    assets = 5 if spec.factors == 2 else 3
    placeholder = np.random.default_rng(0).choice([-0.01, 0.01], (days, assets))
    placeholder[:4, 1] = placeholder[7] = np.nan
    model = spec.build(placeholder)
    sweep = spec.steps(model)
    assert not sweep.edited
    del sweep[0]  # The move to a static fit: these chains start from the prior.
    panel = sweep[0].panel
    for step in sweep:
        step.every = min(getattr(step, "every", 1), 2)
    if plant is not None:
        plant(sweep)
    draws = pm.draw(model.free_RVs, chains + 1, random_seed=2, mode="FAST_COMPILE")
    starts = iter(zip(*draws, strict=True))

    def law(values):
        mean = values["B"] @ values["f"] if spec.factors else 0.0
        if spec.jumps:
            mean = mean + values["q"] * np.expm1(values["zeta"])
        variance = np.exp(values["h"][:assets]) / (values["lam"] if spec.errors == "t" else 1)
        return mean, np.sqrt(variance)

    def redraw_data(rng, values):
        mean, sd = law(values)
        shocks = (noise_law or np.random.Generator.standard_normal)(rng, sd.shape)
        panel.returns[...] = panel.seen * (mean + sd * shocks)

    def statistics(values):
        mean, sd = law(values)
        mu, phi, sigma = (values[name][:, None] for name in ("mu", "phi", "sigma"))
        gap = values["h"] - mu
        misfit = np.abs(panel.seen * (panel.returns - mean) / sd)
        rows = {
            "misfit": misfit,
            "level score": (misfit**2 - panel.seen).sum(axis=1) / np.sqrt(days),
            "innovation": np.abs(gap[:, 1:] - phi * gap[:, :-1]) / sigma,
            "first day": np.abs(gap[:, :1]) * np.sqrt(1 - phi**2) / sigma,
            "mu": mu[:assets] + 4,
            "phi": np.arctanh(phi) - 1.4,
            "sigma": np.log(sigma) + 1.7,
        }
        if spec.factors:
            rows["B"], rows["factor mu"] = values["B_free"] - 0.5, mu[assets:] + 4
            rows["f"] = np.abs(values["f"]) * np.exp(-values["h"][assets:] / 2)
        if spec.errors == "t":
            rows["nu"] = np.log(values["nu"]) - 2.5
            rows["level with nu"] = rows["level score"] * (rows["nu"] - rows["nu"].mean())
            rows["lam"] = np.log(values["lam"]) * np.sqrt(values["nu"])[:, None]
        if spec.jumps:
            delta = values["delta"][:, None]
            rows["kappa"], rows["delta"] = values["kappa"] - 0.25, np.log(delta) + 1
            rows["q"] = values["q"] - values["kappa"][:, None]
            rows["zeta"] = values["q"] * (values["zeta"] / delta + delta / 2)
        means = {name: x.mean() for name, x in rows.items()}
        return means | {f"{name}^2": np.square(x).mean() for name, x in rows.items()}

    def prior(rng):
        return dict(zip(sweep.graph.free, next(starts), strict=True))

    # The loadings or the tails step alone leaves these where they were.
    dynamics = any("phi" in getattr(step, "moves", ()) for step in sweep)
    still = set() if dynamics else {"phi", "sigma", "innovation", "first day"}
    still |= {"mu"} if all(getattr(step, "levels", None) == 0 for step in sweep) else set()

    def moved_statistics(values):
        return {k: v for k, v in statistics(values).items() if k.removesuffix("^2") not in still}

    scores = z_scores(sweep, prior, redraw_data, moved_statistics, chains=chains, length=length)
    return failures(scores)


def mixture_noise(table):
    weights, means, variances = mixture.TABLES[table]

    def draw(rng, shape):
        component = rng.choice(len(weights), shape, p=weights / weights.sum())
        return np.exp(rng.normal(means[component], np.sqrt(variances[component])) / 2)

    return draw


def coupled(name, dims):
    covariance = 0.5 + 0.5 * np.eye(4)
    return pm.MvNormal(name, np.full(4, -4.0), covariance, dims=dims)


EDITED_PRIORS = {
    "B": pm.Laplace.dist(0.5, 0.7),
    "mu": coupled,
    "phi": pm.Uniform.dist(0.5, 0.99),
    "sigma": pm.HalfNormal.dist(0.5),
    "nu": pm.Gamma.dist(6, 0.5),
    "kappa": pm.Uniform.dist(0.1, 0.4),
}
SIZES = [
    pytest.param({}, id="short"),
    pytest.param({"chains": 1500, "length": 6}, id="many", marks=pytest.mark.calibration),
    pytest.param(
        {"days": 600, "chains": 100, "length": 20}, id="long", marks=pytest.mark.calibration
    ),
]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", [*VARIANTS, *OTHER_SAMPLERS])
def test_the_sweep_keeps_the_joint_distribution(name, size):
    assert run(spec_for(**(VARIANTS | OTHER_SAMPLERS)[name]), **size) == {}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("table", ["ksc7", "omori10"])
def test_the_uncorrected_sweep_is_exact_for_mixture_data(table, size):
    spec = spec_for(factors=0, mixture=table, exact=False)
    assert run(spec, noise_law=mixture_noise(table), **size) == {}


@pytest.mark.parametrize("size", SIZES[:2])
@pytest.mark.parametrize(
    "options",
    [
        {"priors": EDITED_PRIORS},
        {"priors": EDITED_PRIORS | {"nu": pm.DiscreteUniform.dist(4, 30)}, "loadings": "row"}
        | {"scheme": "paper", "exact": True},
    ],
    ids=["fast", "conjugate"],
)
def test_edited_priors_are_obeyed(options, size):
    assert run(spec_for(**FULL, **options), **size) == {}


@pytest.mark.calibration
def test_a_hyperprior_whose_table_follows_it_is_obeyed():
    def pooled(name, dims):
        return pm.LogNormal(name, pm.Normal("typical", -1.7, 0.5), 0.2, dims=dims)

    def check(sweep):
        assert [step.drifting for step in sweep if step.name == "marginal volatility"] == [[2]]

    def freeze(sweep):
        prior = next(step.prior for step in sweep if step.name == "marginal volatility")
        prior.separable = lambda values, block, honest=prior.separable: honest(
            values.replace({"typical": np.array(-1.7)}), block
        )

    spec = spec_for(priors={"sigma": pooled})
    assert run(spec, plant=check, chains=600) == {}
    assert run(spec, plant=freeze, chains=600) != {}


def test_the_correction_repairs_a_crude_table():
    def shift_table(sweep):
        sweep[-1].table = mixture.TABLES["ksc7"] + np.array([[0.0], [0.3], [0.0]])

    assert run(spec_for(0, scheme="paper", exact=True), plant=shift_table) == {}
    assert run(spec_for(0, scheme="paper"), plant=shift_table, chains=100) != {}


def test_a_missing_jacobian_in_the_loadings_is_caught():
    # Alone, as the other steps would pull most of the error back.
    def alone(sweep):
        sweep[:] = [step for step in sweep if step.name == "loadings"]

    def plant(sweep):
        alone(sweep)
        sweep[0].powers = 0 * sweep[0].powers

    assert run(spec_for(), plant=alone, chains=1000, length=3) == {}
    assert run(spec_for(), plant=plant, chains=1000, length=3) != {}


def test_a_missing_term_of_the_levels_is_caught():
    def plant(sweep):
        sweep[:] = [step for step in sweep if step.name == "loadings"]
        sweep[0].counts = sweep[0].counts - 1

    assert run(spec_for(), plant=plant, chains=300, length=3) != {}


def test_a_chain_visits_both_signs_of_a_factor_whose_leader_says_nothing():
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=300), [0, 1, 1, -1, 1]) + 0.5 * rng.normal(size=(300, 5))
    y[150:] = y[:150] * [-1, 1, 1, 1, 1]  # So the two signs fit equally well.
    spec = cz.FactorSV(1, leaders=["y1"], priors={"B": pm.Normal.dist(0, 10)})
    with pytest.warns(cz.CovzooWarning):
        fit = spec.fit(y, draws=300, tune=150, chains=1, random_seed=1, progressbar=False)
    positive = fit.idata["posterior"]["B"][0, :, 1, 0].to_numpy() > 0
    assert 0.3 < positive.mean() < 0.7 and np.count_nonzero(np.diff(positive)) > 50


def test_the_loadings_with_the_mass_of_a_large_panel(monkeypatch):
    def alone(sweep):
        sweep[:] = [step for step in sweep if step.name == "loadings"]
        assert not sweep[0].dense

    def plant(sweep):
        alone(sweep)
        sweep[0].powers = 0 * sweep[0].powers

    monkeypatch.setattr(loadings, "_MOST_DENSE", 0)
    assert run(spec_for(2), plant=alone, chains=500, length=3) == {}
    assert run(spec_for(2), plant=plant, chains=500, length=3) != {}


def test_a_missing_jacobian_in_the_marginal_volatilities_is_caught(monkeypatch):
    jacobian = marginal_volatility.log_jacobian
    monkeypatch.setattr(marginal_volatility, "log_jacobian", lambda block: jacobian(block)[:2])
    assert run(spec_for(), chains=100) != {}


@pytest.mark.calibration
@pytest.mark.parametrize("nu", [pm.Uniform.dist(2.1, 10), pm.DiscreteUniform.dist(3, 14)])
def test_a_shift_of_h_that_the_likelihood_of_nu_omits_is_caught(nu, monkeypatch):
    def alone(sweep):
        [sweep[:]] = [[step] for step in sweep if step.name == "volatility and tails"]

    # Few degrees of freedom and a tight prior on mu, so that the shifts are large and tell.
    priors = {"nu": nu, "mu": pm.Normal.dist(-4, 0.3)}
    spec, size = spec_for(0, priors, errors="t"), {"days": 100, "chains": 1000, "length": 2}
    assert run(spec, plant=alone, **size) == {}
    table = candidates.Candidates.table
    monkeypatch.setattr(candidates.Candidates, "table", lambda own, days, _: table(own, days))
    assert run(spec, plant=alone, **size) != {}


def test_a_lattice_of_nu_without_its_jacobian_is_caught(monkeypatch):
    weighed = candidates.DegreesOfFreedom._weighed
    monkeypatch.setattr(candidates.DegreesOfFreedom, "_weighed", lambda *a: weighed(*a[:3]))
    assert run(spec_for(0, {"nu": pm.Uniform.dist(2.1, 30)}, errors="t"), chains=100) != {}


def test_a_wrong_shape_of_lambda_is_caught(monkeypatch):
    gammas = noise.gammas
    monkeypatch.setattr(noise, "gammas", lambda rng, shape: gammas(rng, shape - 0.5))
    assert run(spec_for(errors="t"), chains=60) != {}


def test_the_papers_misprint_in_zeta_is_caught(monkeypatch):
    update = jump_sizes.JumpSizes.update

    def without_the_factors(step, values):
        return update(step, values.replace({"f": 0 * values["f"]}))

    monkeypatch.setattr(jump_sizes.JumpSizes, "update", without_the_factors)
    assert run(spec_for(jumps=True), chains=250) != {}


def test_a_flip_that_leaves_zeta_behind_is_caught(monkeypatch):
    evidence = jump_odds.evidence
    monkeypatch.setattr(jump_odds, "evidence", lambda *a: (evidence(*a)[0], a[4]))
    assert run(spec_for(**FULL), chains=100) != {}


def test_wrong_odds_of_a_jump_are_caught(monkeypatch):
    draw = jump_odds.draw_jumps
    monkeypatch.setattr(jump_odds, "draw_jumps", lambda even, kappa, u: draw(even, kappa * 0.8, u))
    assert run(spec_for(**FULL), chains=100) != {}
