"""A model's file can be copied out of the package, edited and fitted."""

import importlib
import inspect
import sys
from pathlib import Path

import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.core.catalogue import catalogue
from covzoo.models.core.saving import describe

RETURNS = cz.datasets.fx(["EUR", "JPY"], "2014", "2014")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    def copied(cls, old="", new=""):
        source = Path(inspect.getfile(cls)).read_text(encoding="utf-8")
        assert old in source
        (tmp_path / "mine.py").write_text(source.replace(old, new), encoding="utf-8")
        monkeypatch.syspath_prepend(tmp_path)
        return getattr(importlib.import_module("mine"), cls.__name__)

    yield copied
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("name", catalogue())
def test_no_copy_passes_for_the_built_in_model(copy, name):
    spec = copy(catalogue()[name])()
    assert spec != catalogue()[name]() and repr(spec).startswith(f"mine.{name}(")
    assert describe(spec)["python_objects"] == [f"class {name}"]


def test_an_edited_prior_is_fitted_saved_and_loaded(copy, tmp_path):
    Mine, path = copy(cz.UWAR, '"delta", 2 / 3, 1)', '"delta", 0.7, 0.8)'), tmp_path / "fit.nc"
    with pytest.warns(cz.ConvergenceWarning, match="boundary"):
        fit = Mine().fit(RETURNS, method="map")
    assert fit.idata["posterior"]["delta"].item() == pytest.approx(0.8, abs=1e-3)
    fit.save(path)
    xr.testing.assert_equal(cz.load(path, spec=Mine()).forecast().draws, fit.forecast().draws)
    with pytest.raises(cz.CovzooError, match="class of your own"):
        cz.load(path).forecast()
    for other in (cz.UWAR(), Mine(order=2)):
        with pytest.raises(cz.CovzooError, match="Pass the spec that made the fit"):
            cz.load(path, spec=other)


def test_results_follow_an_edited_mean(copy):
    Mine = copy(cz.UWAR, "mean=mean)", "mean=0.001 + mean)")
    given = {"delta": 0.95, "initial_covariance": 1e-5}
    ours, theirs = Mine(**given).fit(RETURNS), cz.UWAR(mean=0.001, **given).fit(RETURNS)
    xr.testing.assert_allclose(ours.log_predictive(), theirs.log_predictive(), atol=0)


def test_an_edit_that_the_results_share_is_kept(copy):
    Mine = copy(cz.EWMA, "B = decay *", "B = decay**2 *")
    ours, theirs = (spec.fit(RETURNS).forecast().covariance for spec in (Mine(0.9), cz.EWMA(0.81)))
    xr.testing.assert_allclose(ours, theirs, atol=0)
