"""Caches move only when home cannot hold them. The installed check is scripts/check_install.py."""

import os
import tempfile
from pathlib import Path

import pytest
from pytensor.configparser import parse_config_string

from covzoo.caches import find_writable_caches

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows is left alone")


@pytest.fixture
def environment(tmp_path, monkeypatch):
    """A home below a plain file, which not even root can write to."""
    (tmp_path / "file").touch()
    (tmp_path / "a, b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a, b"))
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "file" / "home")})
    return os.environ


@pytest.fixture
def spare(environment):
    return Path(tempfile.gettempdir()) / f"covzoo-cache-{os.getuid()}"


def test_a_writable_home_changes_nothing(environment, spare, tmp_path):
    environment["HOME"] = str(tmp_path)
    before = dict(environment)
    find_writable_caches()
    assert environment == before
    assert not spare.exists()


def test_without_a_home_the_caches_go_to_one_private_folder(environment, spare):
    environment["PYTENSOR_FLAGS"] = "cxx="
    find_writable_caches()
    assert environment["NUMBA_CACHE_DIR"] == str(spare / "numba")
    assert environment["MPLCONFIGDIR"] == str(spare / "matplotlib")
    flags = parse_config_string(environment["PYTENSOR_FLAGS"])
    assert flags == {"cxx": "", "base_compiledir": str(spare / "pytensor")}
    assert spare.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("how", ["flags", "file"])
def test_the_users_own_choices_stand(environment, tmp_path, how):
    (tmp_path / "rc").write_text("[global]\nbase_compiledir = mine\n")
    environment |= {"NUMBA_CACHE_DIR": "mine", "MPLCONFIGDIR": "mine"}
    if how == "flags":
        environment["PYTENSOR_FLAGS"] = "base_compiledir=mine"
    else:
        environment["PYTENSORRC"] = str(tmp_path / "rc")
    before = dict(environment)
    find_writable_caches()
    assert environment == before


@pytest.mark.parametrize("flaw", ["open to all", "a link", "a file"])
def test_a_folder_that_others_could_fill_is_not_used(environment, spare, tmp_path, flaw):
    if flaw == "open to all":
        spare.mkdir()
        spare.chmod(0o777)
    elif flaw == "a link":
        (tmp_path / "elsewhere").mkdir(mode=0o700)
        spare.symlink_to(tmp_path / "elsewhere")
    else:
        spare.touch(mode=0o600)
    find_writable_caches()
    used = Path(environment["NUMBA_CACHE_DIR"]).parent
    assert used != spare
    assert used.stat().st_mode & 0o777 == 0o700
