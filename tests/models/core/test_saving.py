import json

import arviz as az
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz
from support.factor_sv import quick_fit, simulate

RETURNS = simulate(days=40)[0].rename(columns={"A": "€/$ <a>"})


@pytest.fixture(scope="module")
def fit():
    spec = cz.FactorSV(1, jumps=True, leaders=["B"], priors={"kappa": [0.01, 0.02, 0.03]})
    return quick_fit(spec, RETURNS, draws=20, tune=20, chains=2)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(fit, saved):
    loaded = cz.load(saved)
    assert loaded.spec == fit.spec and hash(loaded.spec) == hash(fit.spec)
    for name, group in fit.idata.children.items():
        xr.testing.assert_identical(loaded.idata[name].to_dataset(), group.to_dataset())
    xr.testing.assert_identical(loaded.forecast(3).draws, fit.forecast(3).draws)
    assert set(loaded.model.named_vars) == set(fit.model.named_vars)
    loaded.save(saved)
    assert cz.summary(cz.load(saved)).equals(cz.summary(fit))


def test_arviz_opens_it(saved):
    tree = az.from_netcdf(saved)
    assert tree.attrs["format_version"] == 1
    assert json.loads(tree.attrs["spec"])["options"]["leaders"] == ["B"]
    assert len(az.summary(tree, var_names="mu")) == 4
    assert az.plot_trace(tree, var_names="phi").viz is not None


def test_custom_priors_are_asked_for_only_by_the_graph(tmp_path):
    spec, path = cz.FactorSV(0, priors={"sigma": pm.HalfNormal.dist(0.5)}), tmp_path / "fit.nc"
    quick_fit(spec, RETURNS, draws=10, tune=10).save(path)
    cz.load(path).save(path)
    loaded = cz.load(path)
    assert loaded.forecast(1).covariance.shape == (1, 3, 3)
    with pytest.raises(cz.CovzooError, match=r"cz.load\(path, spec="):
        _ = loaded.model
    assert cz.load(path, spec=spec).model["sigma"].owner.op.name == "halfnormal"
    with pytest.raises(cz.CovzooError, match="Pass the spec that made the fit"):
        cz.load(path, spec=cz.FactorSV(0))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_named(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(cz.CovzooError, match="cut off"):
        cz.load(saved)


def test_other_files_are_named(saved, tmp_path):
    tree = cz.load(saved).idata
    tree.attrs["format_version"] = 99
    tree.to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(cz.CovzooError, match="Upgrade covzoo"):
        cz.load(saved)
    xr.Dataset({"x": 1}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(cz.CovzooError, match="not one that"):
        cz.load(saved)
    with pytest.raises(cz.CovzooError, match="no file"):
        cz.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(fit, saved, monkeypatch):
    def full_disk(self, path, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
