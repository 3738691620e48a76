"""Fits saved by earlier releases still open, whole."""

from pathlib import Path

import numpy as np
import pytest

import covzoo as cz
from support.factor_sv import simulate
from support.released_models import Drift, OwnDCC

FILES = sorted(Path(__file__).parent.glob("format*/*.nc"))
RETURNS = simulate(3, days=210)[0]
RCOV = cz.realized_covariance(simulate(3, days=1500)[0], every="month")


def test_the_files_are_there():
    assert len(FILES) >= 8


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_old_fit_summarises_forecasts_and_updates(path):
    fit = cz.load(path)
    assert type(fit.spec).__name__ == path.stem and len(cz.summary(fit))
    # What the release that saved the file made of it.
    then = fit.idata["then"]
    np.testing.assert_allclose(fit.volatility()[-1], then["volatility"], rtol=0.02)
    np.testing.assert_allclose(fit.forecast(1).covariance[0], then["covariance"], rtol=0.1)
    new = (RCOV if isinstance(fit.spec, cz.WishartRCOV) else RETURNS)[-10:]
    assert len(fit.update(new).volatility()) == len(fit.volatility()) + 10


@pytest.mark.parametrize("cls", [OwnDCC, Drift])
def test_an_old_fit_of_a_users_class_goes_on_where_it_stopped(cls):
    fit = cz.load(Path(__file__).parent / "own_format1" / f"{cls.__name__}.nc", spec=cls())
    then = fit.idata["then"]
    np.testing.assert_allclose(fit.forecast(1).covariance[0], then["covariance"], rtol=1e-6)
    np.testing.assert_allclose(fit.log_predictive(RETURNS[203:]), then["log_predictive"], rtol=1e-6)
