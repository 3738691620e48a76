"""What every model in the zoo must do. A new model file is tested here without being named."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.core.catalogue import catalogue
from covzoo.models.inference.likelihood import LikelihoodInference
from support.factor_sv import quick_fit, simulate

RETURNS = simulate(3, days=210)[0]
RCOV = cz.realized_covariance(simulate(3, days=1500)[0], every="month")
OPTIONS = {"WishartRCOV": {"components": 2, "max_window": 6}}
SPECS = {name: cls(**OPTIONS.get(name, {})) for name, cls in catalogue().items()}
SPECS |= {
    "MSVJt": cz.FactorSV(errors="t", jumps=True),
    "moving correlation": cz.StructuredCorrelation("exchangeable", dynamic=True),
}
NEW_DAYS = 10


def fit_to(spec, unit=1.0):
    """The fit to all but the last days, and those days."""
    data = unit**2 * RCOV if spec.of_rcov else unit * RETURNS
    latent = isinstance(spec, cz.LatentWishart) or getattr(spec, "dynamic", False)
    optimised = isinstance(spec.inference(), LikelihoodInference) and not latent
    options = {"method": "ml"} if optimised else {"draws": 12, "tune": 12}
    data = data[-50:] if not optimised and data.ndim == 2 else data
    return quick_fit(spec, data[:-NEW_DAYS], **options), data[-NEW_DAYS:]


@pytest.fixture(scope="module", params=SPECS)
def case(request):
    fit, new = fit_to(SPECS[request.param])
    return SimpleNamespace(fit=fit, new=new, spec=SPECS[request.param])


def assert_positive_definite(matrices):
    matrices = np.asarray(matrices)
    np.testing.assert_allclose(matrices, matrices.transpose(0, 2, 1), rtol=1e-9)
    assert (np.linalg.eigvalsh(matrices) > 0).all()


def test_the_spec_is_public_and_immutable(case):
    assert getattr(cz, type(case.spec).__name__) is type(case.spec)
    assert len({case.spec, dataclasses.replace(case.spec)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        case.spec.priors = "paper"


def test_paths(case):
    covariance, correlation = case.fit.covariance(), case.fit.correlation()
    assert covariance.dims == correlation.dims == ("time", "asset", "asset2")
    assert case.fit.volatility([0.1, 0.9]).dims == ("quantile", "time", "asset")
    assert case.fit.assets == list(RETURNS.columns)
    assert_positive_definite(covariance[-20:])
    np.testing.assert_allclose(np.diagonal(correlation[-20:], axis1=1, axis2=2), 1)


def test_forecast(case):
    forecast = case.fit.forecast(3, draws=4000)
    assert forecast.draws.shape == (4000, 3, 3)
    assert_positive_definite(forecast.covariance)
    sd = np.sqrt(np.diag(forecast.covariance[0]))
    np.testing.assert_allclose(forecast.draws[:, 0].std("draw"), sd, rtol=0.15)
    assert (forecast.expected_shortfall() > forecast.value_at_risk()).all()
    assert (forecast.value_at_risk() > 0).all()


def test_predictive_density_and_update(case):
    fit, new = case.fit, case.new
    scores = fit.log_predictive(new)
    assert scores.dims == ("time",) and len(scores) == NEW_DAYS and np.isfinite(scores).all()
    np.testing.assert_allclose(fit.log_predictive(new[:4]), scores[:4], rtol=1e-9)
    assert np.isfinite(fit.log_predictive()[-20:]).all()

    days, updated = len(fit.volatility()), fit.update(new[:6])
    assert (len(fit.volatility()), len(updated.volatility())) == (days, days + 6)
    np.testing.assert_allclose(updated.log_predictive(new[6:]), scores[6:], atol=0.25)
    assert_positive_definite(updated.forecast(1, draws=200).covariance)
    with pytest.raises(cz.CovzooError):
        updated.update(new[:1])


def test_pit_and_residuals_agree_with_the_simulated_forecast(case):
    fit, new, weights = case.fit, case.new, np.array([1.0, -0.7, 0.4])
    if case.spec.of_rcov:
        pytest.skip("tests/diagnostics/checks has the models of realized covariances.")
    if isinstance(case.spec, cz.FactorSV):
        # Its filter runs at the posterior medians, and its forecast over all draws. On so few days
        # those are different laws, so every draw gets the medians.
        fit, posterior = cz.Fit(case.spec, fit.idata.copy()), fit.idata["posterior"].to_dataset()
        fit.idata["posterior"] = xr.DataTree(0 * posterior + posterior.median(("chain", "draw")))
    pit = np.r_[fit.pit(new)[3], fit.pit(new, weights=weights)[3]]
    residuals = np.r_[fit.residuals(new)[3], fit.residuals(new, weights=weights)[3]]
    every = np.c_[np.eye(3), weights]
    draws = fit.update(new[:3]).forecast(1).draws[:, 0].to_numpy() @ every
    seen = new.to_numpy()[3] @ every
    np.testing.assert_allclose(pit, (draws < seen).mean(axis=0), atol=0.04)
    expected = (seen - draws.mean(axis=0)) / draws.std(axis=0)
    np.testing.assert_allclose(residuals, expected, rtol=0.15, atol=0.05)


@pytest.mark.filterwarnings("ignore:Left out")
def test_it_is_replicated_for_arviz(case):
    tree = case.fit.to_arviz(draws=2, progressbar=False)
    [(name, seen)] = tree["observed_data"].data_vars.items()
    assert 0.6 < abs(tree["posterior_predictive"][name]).mean() / abs(seen).mean() < 1.6
    for group in ("log_likelihood", "log_prior", "prior", "prior_predictive"):
        assert (group in tree.children) != (f"without_{group}" in tree.attrs)


def test_save_and_load(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc")
    fits = case.fit, cz.load(tmp_path / "fit.nc")
    assert fits[1].spec == case.spec and cz.summary(fits[1]).equals(cz.summary(fits[0]))
    xr.testing.assert_allclose(*(fit.covariance() for fit in fits))
    xr.testing.assert_allclose(*(fit.update(case.new).forecast(2, draws=200).draws for fit in fits))


def test_percent_returns_change_only_the_unit(case):
    percent, _ = fit_to(case.spec, unit=100)
    # Chains that start a rounding error apart drift, so samples agree less closely than optima.
    tolerance = 0.3 if "sample_stats" in case.fit.idata.children else 2e-3
    ours, theirs = (fit.volatility()[-20:].mean("time") for fit in (case.fit, percent))
    np.testing.assert_allclose(theirs, 100 * ours, rtol=tolerance)
    ours, theirs = (fit.correlation()[-20:].mean("time") for fit in (case.fit, percent))
    np.testing.assert_allclose(theirs, ours, atol=tolerance / 2)
