import tracemalloc

import numpy as np
import pytest

import covzoo as cz
from covzoo.models.inference import base, footprint, memory
from covzoo.models.inference.optimise import curvature
from support.factor_sv import quick_fit

RETURNS = cz.datasets.fx(["EUR", "JPY", "GBP"], "2014", "2014")


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setenv(memory.SETTING, "1")
    monkeypatch.setattr(base, "sample", lambda *_: pytest.fail("Sampling began."))


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (cz.FactorSV(), {"draws": 10**7}, "4 x 10,000,000 draws. Lower draws="),
        (cz.FactorSV(), {"draws": 10**5, "paths": "all"}, "400,000 whole paths. Lower paths="),
        (cz.RollingWindow(250, errors="t"), {"draws": 10**5, "paths": "all"}, "whole paths"),
        (cz.DCC(), {"draws": 10**7}, "Lower draws="),
    ],
)
def test_a_fit_that_cannot_fit_never_starts(one_gigabyte, model, options, cause):
    with pytest.raises(cz.CovzooError, match=f"1.0 GB is free.*{cause}"):
        model.fit(RETURNS, **options)


def test_results_that_cannot_fit_are_refused(one_gigabyte):
    fit = cz.ConstantCovariance().fit(np.random.default_rng(0).normal(size=(1000, 300)))
    with pytest.raises(cz.CovzooError, match=r"300 assets on 1,000 days.*assets=\["):
        fit.correlation()
    assert fit.correlation(assets=["y1", "y2"]).shape == (1000, 2, 2)
    with pytest.raises(cz.CovzooError, match="Lower draws= or steps="):
        fit.forecast(250)
    with pytest.raises(cz.CovzooError, match="curvature of 20,000 parameters"):
        curvature(lambda x: (0.0, x), np.zeros(20_000))


@pytest.mark.calibration
def test_the_estimate_is_near_the_peak(monkeypatch):
    quick_fit(cz.FactorSV(), RETURNS, draws=10, tune=10)
    estimates = []
    monkeypatch.setattr(footprint, "require_memory", lambda size, *_: estimates.append(size))
    returns = cz.datasets.fx(start="2007", end="2014")
    tracemalloc.start()
    quick_fit(cz.FactorSV(), returns, draws=500, tune=10, chains=2, cores=1, paths="all")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.75 < estimates[0] / peak < 1.33


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        ("0::/hidden", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/\n4:memory:/job",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_container_s_limit_counts(tmp_path, monkeypatch, membership, folder, names):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step" / names[0]).write_text("max\n")
    (tmp_path / folder / names[0]).write_text("5000\n")
    (tmp_path / folder / names[1]).write_text("3000\n")
    (tmp_path / folder / "memory.stat").write_text(f"active_file 7\n{names[2]} 500\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.delenv(memory.SETTING, raising=False)
    assert memory.free_memory() == 2500


def test_a_bad_setting_is_named(monkeypatch):
    monkeypatch.setenv(memory.SETTING, "lots")
    with pytest.raises(cz.CovzooError, match="positive number of gigabytes"):
        memory.free_memory()
