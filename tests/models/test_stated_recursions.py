"""The recursions that model files state: their kernels agree with them, and edits are obeyed."""

import importlib
import inspect
import re
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from covzoo.models.cholesky_garch.law import KERNELS as CHOLESKY_KERNELS
from covzoo.models.inference.edits import fingerprint
from covzoo.models.matrix_dlm.law import KERNELS as DLM_KERNELS
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.recursive_spec import statement_digest
from covzoo.models.parts.traced_law import Traced
from covzoo.models.rivals.conditional_correlation import DCC_KERNELS
from covzoo.models.uwar.law import KERNELS as UWAR_KERNELS
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from support import rivals
from support.geweke import failures

pytestmark = [
    pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*forecast variances are about"),
]
RATES = 100 * cz.datasets.fx(["EUR", "JPY", "GBP", "AUD"], "2008", "2008")
RETURNS, X = RATES.iloc[:160, :3], RATES[["AUD"]]
OLD, NEW = RETURNS[:-10], RETURNS[-10:]
DLM = cz.MatrixDLM
GARCH = {"omega": 0.02, "alpha": 0.1, "beta": 0.85}
KERNELS = {
    cz.UWAR: UWAR_KERNELS,
    DLM: DLM_KERNELS,
    cz.CholeskyGARCH: CHOLESKY_KERNELS,
    cz.DCC: DCC_KERNELS,
}
FIXED = {
    "uwar": cz.UWAR(2, delta=0.95, A=[0.9, 0.4], Lambda=0.001, mean=0.1),
    "dlm": DLM(DLM.trend() + DLM.regression(X), delta=0.98, beta=[0.94, 0.96, 0.97]),
    "cholesky": cz.CholeskyGARCH(standardise=True, priors=GARCH | {"garp": [0.3, -0.2, 0.5]}),
    "dcc": cz.DCC(errors="t", priors=GARCH | {"a": 0.05, "b": 0.9, "nu": 7}),
}
FREE = {
    "uwar": cz.UWAR(k="calibrated"),
    "diagonal uwar": cz.UWAR(A="diagonal", k="1/delta"),
    "full uwar": cz.UWAR(A="full"),
    "uwar with lags": cz.UWAR(2, A="scalar", Lambda=0.01),
    "dlm": DLM(DLM.level() + DLM.seasonal(5, 1) + DLM.regression(X)),
    "paper's dlm": DLM(beta="shared", priors="paper"),
    "constant dlm": DLM(beta="identity", n0=5),
    "cholesky": cz.CholeskyGARCH(mean=True),
    "standardised cholesky": cz.CholeskyGARCH("box-cox", standardise=True, mean=True),
    "dcc": cz.DCC(errors="t", mean=True),
    "normal dcc": cz.DCC(target="returns"),
}


def edited(spec, **methods):
    """A subclass with these methods; by default the same model, in a form that has no kernels."""
    base = type(spec)
    methods = methods or {"advance": lambda self, state, y, p: base.advance(self, state, y, p)}
    cls = type("Edited", (base,), methods)
    return cls(**{option.name: getattr(spec, option.name) for option in fields(spec)})


def is_traced(model):
    return law_of(model)[0].name == "Traced"


@pytest.mark.parametrize("cls", KERNELS)
def test_the_kernels_are_those_of_the_statement_as_it_stands(cls):
    # After a change to a statement, make its kernels pass the tests below, and renew the digest.
    assert KERNELS[cls].digest == statement_digest(cls)
    assert not is_traced(edited(cls(), mean_term=lambda self, returns: 0.1).build(OLD))


@pytest.mark.parametrize("spec", FREE.values(), ids=FREE)
def test_the_kernels_have_the_stated_density_and_gradient(spec):
    models = spec.build(OLD), edited(spec).build(OLD)
    assert [is_traced(model) for model in models] == [False, True]
    ours, theirs = (FlatDensity(Graph(model), model.logp()) for model in models)
    start = ours.vector(spec.inference().starting_point(ours.graph, {}))
    vector = start + 0.02 * np.random.default_rng(0).standard_normal(len(start))
    (value, gradient), expected = ours(vector), theirs(vector)
    assert np.isfinite(value) and value == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FIXED)
def test_the_statement_gives_the_kernels_results(name):
    fits = [spec.fit(OLD, random_seed=1) for spec in (FIXED[name], edited(FIXED[name]))]
    results = [lambda fit: fit.log_predictive(), lambda fit: fit.log_predictive(NEW)]
    results += [lambda fit: fit.update(NEW).covariance(), lambda fit: fit.correlation([0.1, 0.9])]
    results += [lambda fit: fit.update(NEW).forecast(draws=2).covariance]
    if name in ("uwar", "dlm"):
        results += [cz.one_step, lambda fit: cz.one_step(fit, [1, -1, 2], fitted=True)]
    if name == "dlm":
        results += [lambda fit: cz.dlm_states(fit.update(NEW), steps=3)]
    for result in results:
        xr.testing.assert_allclose(*map(result, fits), rtol=1e-6, atol=1e-8)

    ours, theirs = (fits[seed].forecast(4, draws=20_000, random_seed=seed) for seed in (0, 1))
    sd = np.sqrt(np.diag(theirs.covariance[-1]))
    assert np.abs((ours.covariance - theirs.covariance)[-1] / np.outer(sd, sd)).max() < 0.03
    sums = (forecast.draws.sum(("step", "asset")) for forecast in (ours, theirs))
    assert stats.ks_2samp(*sums).pvalue > 0.001


@pytest.mark.parametrize(
    "name",
    ["uwar", *(pytest.param(n, marks=pytest.mark.calibration) for n in FIXED if n != "uwar")],
)
def test_the_statement_gives_the_same_posterior_and_evidence(name):
    run = {"draws": 300 if name == "uwar" else 1500, "chains": 2, "cores": 1, "progressbar": False}
    # An outlying new day's density rests on a few draws, so the long runs keep them all.
    specs, run["paths"] = (FREE[name], edited(FREE[name])), 200 if name == "uwar" else "all"
    fits = [spec.fit(OLD, random_seed=seed, **run) for seed, spec in enumerate(specs)]
    means = [fit.idata["posterior"].to_dataset().mean(("chain", "draw")) for fit in fits]
    sd = fits[0].idata["posterior"].to_dataset().std(("chain", "draw"))
    for variable in sd.data_vars:
        assert (abs(means[0] - means[1])[variable] <= 0.35 * sd[variable]).all(), variable
    ours, theirs = (cz.marginal_likelihood(fit) for fit in fits)
    assert abs(ours.log_value - theirs.log_value) < 4 * np.hypot(ours.se, theirs.se) < 1
    assert abs((fits[0].log_predictive(NEW) - fits[1].log_predictive(NEW)).mean()) < 0.02


@pytest.mark.parametrize(
    ("name", "old", "new", "twin"),
    [
        ("uwar", "+ p.Lambda)", "+ 3 * p.Lambda)", {"Lambda": 0.003}),
        ("dlm", "1 / p.delta - 1", "1 / p.delta**2 - 1", {"delta": 0.98**2}),
        ("cholesky", "- phi\n", "- 2 * phi\n", {"priors": GARCH | {"garp": [0.6, -0.4, 1.0]}}),
        ("dcc", "p.b", "(p.b / 2)", {"priors": GARCH | {"a": 0.05, "b": 0.45, "nu": 7}}),
    ],
)
def test_an_edit_in_a_copy_of_the_file_is_obeyed(name, old, new, twin, tmp_path, monkeypatch):
    spec = FIXED[name]
    source = Path(inspect.getfile(type(spec))).read_text(encoding="utf-8")
    options = {option.name: getattr(spec, option.name) for option in fields(spec)}
    monkeypatch.syspath_prepend(tmp_path)
    copies = []
    changed = re.sub(re.escape(old) + "(?![a-z])", new, source)
    for module, text in (("same", source), ("changed", changed)):
        (tmp_path / f"{module}.py").write_text(text, encoding="utf-8")
        importlib.invalidate_caches()
        copies.append(getattr(importlib.import_module(module), type(spec).__name__)(**options))
        del sys.modules[module]
    assert [is_traced(copy.build(OLD)) for copy in copies] == [False, True]
    copies[1].fit(OLD).save(tmp_path / "fit.nc")
    ours, theirs = (
        cz.load(tmp_path / "fit.nc", spec=copies[1]),
        type(spec)(**options | twin).fit(OLD),
    )
    xr.testing.assert_allclose(ours.log_predictive(NEW), theirs.log_predictive(NEW))


def test_an_edit_that_acts_only_far_from_the_data_is_obeyed_too():
    def clipped(limit):
        def advance(self, state, y, p):
            return cz.DCC.advance(self, state, np.clip(y, -limit, limit), p)

        return edited(FIXED["dcc"], advance=advance)

    fit, crash = clipped(20).fit(OLD), NEW[:1] * 0 - 30
    found = fit.update(crash).forecast(draws=1).covariance
    xr.testing.assert_allclose(
        found, FIXED["dcc"].fit(OLD).update(crash + 10).forecast().covariance
    )
    assert fingerprint(clipped(20).build(OLD)) == fingerprint(fit.model)
    assert fingerprint(clipped(21).build(OLD)) != fingerprint(fit.model)


def test_what_assumes_the_old_recursion_is_left_out_or_refused(tmp_path):
    for name in ("uwar", "dlm", "cholesky"):
        fit = edited(FIXED[name]).fit(OLD)
        assert fit.checks() == {} and "left out" in " ".join(fit.notes)
        fit.save(tmp_path / "fit.nc")
        with pytest.raises(cz.CovzooError, match="spec="):
            cz.load(tmp_path / "fit.nc").forecast()
    for refused in (
        lambda: edited(cz.UWAR()).criteria(OLD),
        lambda: edited(cz.UWAR(online=True)).fit(OLD),
        lambda: edited(cz.UWAR(delta=0.9, initial_covariance=[1, 1])).simulate(5),
        lambda: edited(cz.CholeskyGARCH()).forecast_orderings(OLD),
    ):
        with pytest.raises(cz.CovzooError, match="would assume the built-in recursion"):
            refused()


def test_a_change_to_p_that_would_be_made_twice_is_refused():
    def evolve(self, state, p):
        p.beta = p.beta**2
        return DLM.evolve(self, state, p)

    with pytest.raises(cz.CovzooError, match=r"p\.replace\(beta="):
        edited(DLM(), evolve=evolve).build(OLD)


class EGARCH(cz.CholeskyGARCH):
    """Its parameters take the names of the built-in ones, with other ranges."""

    def parameters(self, returns):
        omega = pm.Normal("omega", 0, 0.2, dims="asset", initval=np.zeros(3))
        return {"omega": omega, "alpha": pm.Normal("alpha", 0.1, 0.1), "beta": 0.9}

    def advance(self, state, y, p):
        news = abs(self.innovations(state, y, p)) / np.sqrt(state["h"]) - np.sqrt(2 / np.pi)
        return {"h": np.exp(p.omega + p.alpha * news + p.beta * np.log(state["h"]))}


def test_parameters_replace_built_in_ones_of_the_same_name():
    fit = EGARCH(priors={"garp": 0.0, "alpha": 0.2}).fit(OLD, method="map")
    omega, h = fit.record.draws("omega")[0], fit.record.data["first_variance"].to_numpy()
    assert omega.min() < 0
    for y, found in zip(OLD.to_numpy()[:20], fit.log_predictive(), strict=False):
        assert found == pytest.approx(stats.norm.logpdf(y, 0, np.sqrt(h)).sum())
        h = np.exp(omega + 0.2 * (abs(y) / np.sqrt(h) - np.sqrt(2 / np.pi)) + 0.9 * np.log(h))
    with pytest.raises(cz.CovzooError, match="no parameter 'gamma'"):
        EGARCH(priors={"gamma": 0.0}).fit(OLD)


LAWS = {
    "t": (lambda: pm.StudentT.dist(np.array([4.5, 6, 30])), stats.t([4.5, 6, 30])),
    "skew normal": (lambda: pm.SkewNormal.dist(alpha=-3), stats.skewnorm(-3)),
    "laplace": (lambda: pm.AsymmetricLaplace.dist(1.5, 0, 1), stats.laplace_asymmetric(1.5)),
}


@pytest.mark.parametrize(
    ("model", "name"), [("cholesky", "t"), ("cholesky", "laplace"), ("dcc", "skew normal")]
)
def test_innovations_have_their_law_in_densities_and_forecasts(model, name):
    law, frozen = LAWS[name]
    normal = cz.DCC(priors=GARCH | {"a": 0.05, "b": 0.9})
    if model == "cholesky":
        normal = cz.CholeskyGARCH(order="given", priors=GARCH | {"garp": [0.3, -0.2, 0.5]})
    fit = edited(normal, innovation_law=lambda self, p: law()).fit(OLD, random_seed=1)
    root = np.linalg.cholesky(normal.fit(OLD).forecast(draws=1).covariance[0].to_numpy())
    expected = frozen.logpdf(np.linalg.solve(root, NEW.iloc[0])).sum() - np.log(np.diag(root)).sum()
    assert fit.log_predictive(NEW[:1]).item() == pytest.approx(expected)
    forecast = fit.forecast(draws=5000)
    np.testing.assert_allclose(forecast.covariance[0], root * frozen.var() @ root.T, rtol=1e-4)
    uniform = frozen.cdf(np.linalg.solve(root, forecast.draws[:, 0].T.to_numpy()).T)
    assert stats.kstest(uniform, "uniform").pvalue.min() > 0.001


@pytest.mark.parametrize(
    ("spec", "law", "message"),
    [
        (FIXED["dcc"], lambda: pm.Laplace.dist(0, 1), 'Leave out errors="t"'),
        (FIXED["cholesky"], lambda: pm.MvNormal.dist(np.zeros(3), np.eye(3)), "of one number"),
        (FIXED["cholesky"], lambda: pm.StudentT.dist(pm.Gamma.dist(2, 1)), "entries of p"),
        (FIXED["cholesky"], lambda: pm.Cauchy.dist(0, 1), "too heavy"),
    ],
)
def test_a_law_that_cannot_be_followed_is_refused_before_the_fit(spec, law, message, monkeypatch):
    monkeypatch.setattr("covzoo.models.inference.likelihood.LikelihoodInference.estimate", None)
    with pytest.raises(cz.CovzooError, match=message):
        edited(spec, innovation_law=lambda self, p: law()).fit(OLD)


class Moving(cz.MatrixDLM):
    """A mean and degrees of freedom from the state, under a discount that falls after surprises."""

    def parameters(self, returns):
        return {"haste": pm.Uniform("haste", 0, 0.1)}

    def initial(self, p):
        return super().initial(p) | {"surprise": 0.0}

    def evolve(self, state, p):
        return super().evolve(state, p.replace(beta=p.beta - p.haste * state["surprise"]))

    def advance(self, state, y, p):
        e, H = y - self.location(state, p), self.covariance(state, p)
        return super().advance(state, y, p) | {"surprise": np.tanh((e**2 / np.diag(H)).mean())}


class Skewed(cz.CholeskyGARCH):
    def parameters(self, returns):
        return {"kappa": pm.LogNormal("kappa", 0, 0.2), "gamma": pm.Uniform("gamma", 0, 0.2)}

    def advance(self, state, y, p):
        falls = np.minimum(self.innovations(state, y, p), 0)
        return {"h": super().advance(state, y, p)["h"] + p.gamma * falls**2}

    def innovation_law(self, p):
        return pm.SkewNormal.dist(alpha=10 * (p.kappa - 1))


JOINT = {
    "state": Moving(
        delta=0.95, P0=0.1, beta="shared", priors={"beta": pm.Uniform.dist(0.85, 0.98)}
    ),
    "innovations": Skewed(priors={"alpha": 0.05, "beta": 0.6, "garp": pm.Normal.dist(0, 0.5)}),
}


@pytest.mark.parametrize(
    ("name", "chains", "planted"),
    [
        ("state", 50, False),
        ("state", 50, True),
        *(pytest.param(n, 400, False, marks=pytest.mark.calibration) for n in JOINT),
        pytest.param("innovations", 100, True, marks=pytest.mark.calibration),
    ],
)
def test_the_route_keeps_the_joint_distribution(name, chains, planted, monkeypatch):
    right = Traced.gradient

    def wrong(law, y):
        """The likelihood takes the returns for larger than the simulator made them."""
        logp, d_y, d_theta = right(law, 3 * y)
        return logp, 3 * d_y, d_theta

    if planted:
        monkeypatch.setattr(Traced, "gradient", wrong)
    y = 100 * rivals.returns(30).iloc[:, :2]
    names = [rv.name for rv in JOINT[name].build(y).free_RVs]
    lengths = {"tune": 30, "chains": chains, "length": 3}
    assert (
        bool(failures(rivals.joint_scores(JOINT[name], y, names, monkeypatch, **lengths)))
        == planted
    )
