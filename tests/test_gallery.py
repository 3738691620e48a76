"""Each edit in gallery/ is short, uses only public names, and keeps every result."""

import ast
import inspect
import json
import runpy
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import covzoo as cz

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "gallery").glob("*.py"))
PUBLIC = json.loads((ROOT / "tests" / "api" / "public_interface.json").read_text())
QUICK = {"draws": 100, "tune": 40, "chains": 1, "cores": 1, "paths": 8, "progressbar": False}
CURRENCIES = ["EUR", "JPY", "GBP", "AUD", "CAD", "SEK", "NOK", "NZD", "SGD", "PLN"]
DAYS, NEW = 120, 4
# These take up to a minute each, and their families' own tests reach the same routes.
SLOW = set(FILES) - {ROOT / f"gallery/{name}_recursion.py" for name in ("uwar", "matrix_dlm")}
each_file = pytest.mark.parametrize("path", FILES, ids=[path.stem for path in FILES])


def built_in_class(spec):
    return next(cls for cls in type(spec).__mro__ if cls.__module__.startswith("covzoo."))


@each_file
def test_an_edit_is_short_and_uses_only_public_names(path):
    source, spec = path.read_text(encoding="utf-8"), runpy.run_path(str(path))["spec"]
    tree, base = ast.parse(source), built_in_class(spec)
    assert len(source.splitlines()) <= 25
    assert sum(isinstance(node, ast.ClassDef) for node in tree.body) <= 1
    assert (
        ast.unparse(tree.body[-1]).replace("cz.", "").startswith(f"spec = {type(spec).__name__}(")
    )

    offered = {option.name for option in fields(base)}
    offered |= {n.split(".")[1] for n in PUBLIC if n.startswith(("Spec.", f"{base.__name__}."))}
    internal = {name for name in dir(base) if not name.startswith("__")} - offered
    assert type(spec) is base or not internal & set(vars(type(spec)))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("covzoo.") for alias in node.names)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("covzoo"):
            assert node.module == "covzoo" and all(a.name in cz.__all__ for a in node.names)
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            assert not node.attr.startswith("_")
            assert owner != "cz" or node.attr in cz.__all__
            assert owner not in ("self", "super()") or node.attr not in internal


class Sample:
    """Small data for a spec, cut by days into the arguments of its methods."""

    def __init__(self, spec):
        hooks = [] if type(spec) is built_in_class(spec) else vars(type(spec)).values()
        signatures = [inspect.signature(hook) for hook in hooks if inspect.isfunction(hook)]
        rates = cz.datasets.fx(CURRENCIES, "2013", "2014")
        assets = 5 if isinstance(spec, cz.FactorSV) else 3
        assets = len(getattr(spec, "pattern", None) or ()) or assets
        self.returns, self.rcov = rates.iloc[: DAYS + NEW, :assets], None
        self.x = {"x": rates.iloc[:, -2:]} if any("x" in s.parameters for s in signatures) else {}
        if spec.of_rcov:
            days = max(DAYS, spec.max_window + 60) + NEW
            source = cz.WishartRCOV(windows=[1, 5], max_window=5)
            drawn = source.simulate(days, d=[0.4, 0.4], nu=12, A=np.eye(2), random_seed=1)
            drawn = drawn.assign_coords(time=rates.index[:days].to_numpy())
            self.returns, self.rcov = drawn["returns"].to_pandas(), drawn["rcov"]

    def call(self, method, days, **options):
        if self.rcov is None:
            return method(self.returns[days], **self.x, **options)
        return method(self.rcov[days], returns=self.returns[days], **self.x, **options)


@pytest.mark.parametrize(
    "path",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.calibration] * (p in SLOW)) for p in FILES],
)
@pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The marginal likelihood's standard error")
def test_an_edit_keeps_every_result(path, tmp_path):
    spec = runpy.run_path(str(path))["spec"]
    if spec.of_rcov:  # So few days could not choose among long windows.
        spec = replace(spec, max_window=max(spec.windows or [5]))
    sample, old, new = Sample(spec), slice(-NEW), slice(-NEW, None)
    # Factor SV's marginal likelihood shapes a proposal from the draws.
    latent = isinstance(spec, cz.FactorSV)
    # Bridge sampling does too, and the GARCH models have over a dozen parameters.
    draws = 420 if latent else 300 if isinstance(spec, cz.CholeskyGARCH | cz.DCC) else 100
    length = {"draws": draws, "tune": 200 if latent else QUICK["tune"]}
    fit = sample.call(spec.fit, old, random_seed=1, **QUICK | length)
    assert np.linalg.eigvalsh(fit.covariance()[-20:]).min() > 0
    assert np.isfinite(fit.correlation([0.1, 0.9])[:, -20:]).all()

    densities = sample.call(fit.log_predictive, new)
    assert densities.shape == (NEW,) and np.isfinite(densities).all()
    updated = sample.call(fit.update, new)
    assert updated.covariance().sizes["time"] == fit.covariance().sizes["time"] + NEW
    forecast = updated.forecast(3, draws=200, **sample.x)
    assert np.isfinite(forecast.draws).all() and np.linalg.eigvalsh(forecast.covariance).min() > 0

    fits, brief = {"edit": fit, "again": fit}, QUICK | {"draws": 10, "tune": 10}
    if not isinstance(spec, cz.DynamicFactorSV):  # Unedited, it has none either.
        evidence = cz.marginal_likelihood(fit, **({"evaluations": 50} if latent else {}))
        assert np.isfinite([evidence.log_value, evidence.se]).all()
        assert cz.compare(fits)["elpd"].iloc[0] == evidence.log_value
    held_out = cz.compare(fits, method="lfo", last=NEW, **brief)
    assert np.isfinite(held_out["elpd"]).all()

    settings = {
        "start": str(sample.returns.index[-2].date()),
        "horizons": [1, 2],
        "simulations": 100,
    }
    result = cz.backtest(
        {"edit": spec}, sample.returns, rcov=sample.rcov, **sample.x, **settings, **brief
    )
    assert np.isfinite(result.forecasts["log_predictive"].sel(model="edit")).all()
    assert "Not shown" not in cz.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")

    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc", spec=spec)
    xr.testing.assert_allclose(sample.call(loaded.log_predictive, new), densities)
    pd.testing.assert_frame_equal(cz.summary(loaded), cz.summary(fit))
