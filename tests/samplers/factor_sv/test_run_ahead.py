"""Running ahead of the prior changes the time taken and nothing else."""

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.samplers.factor_sv import volatility_tuning
from covzoo.samplers.factor_sv.cross_section import CrossSection

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")


def draws(spec, **options):
    returns = cz.datasets.fx(["EUR", "JPY", "GBP", "CHF"], start="2014", end="2014-03")
    settings = {"draws": 8, "tune": 8, "chains": 1, "cores": 1, "progressbar": False}
    return spec.fit(returns, random_seed=1, **settings | options).idata["posterior"].to_dataset()


def tied(name, dims):
    return pm.MvNormal(name, np.full(5, -11.0), 0.9 + 0.1 * np.eye(5), dims=dims)


def test_running_ahead_on_a_wrong_table_decides_as_the_graph_does(monkeypatch):
    spec = cz.FactorSV(priors={"mu": tied, "phi": pm.Uniform.dist(0.8, 0.97)})
    take_back, taken_back = CrossSection.take_back, []

    def counted(section, first):
        taken_back.append(first)
        take_back(section, first)

    monkeypatch.setattr(CrossSection, "take_back", counted)
    monkeypatch.setattr(volatility_tuning.Tuning, "batch", 100)
    ahead = draws(spec)
    assert len(taken_back) > 3
    monkeypatch.setattr(volatility_tuning.Tuning, "batch", 1)
    for name, one_at_a_time in draws(spec).items():
        np.testing.assert_allclose(ahead[name], one_at_a_time, rtol=1e-6)
