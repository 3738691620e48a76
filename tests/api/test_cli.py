import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import covzoo as cz
from covzoo.cli import main
from support.factor_sv import simulate

PRICES = 100 * np.exp(simulate(days=80)[0].rename(columns={"C": "=1+1"}).cumsum())
SHORT = ["--draws", "20", "--tune", "20", "--chains", "1", "--seed", "1"]


def test_from_a_price_file_to_a_forecast_and_a_report(tmp_path, capsys):
    PRICES.to_csv(tmp_path / "prices.csv")
    out = tmp_path / "out"
    options = ["--model", "factor-sv", "--factors", "1", "--errors", "t", "--jumps"]
    options += ["--leaders", "B", "--out", str(out), *SHORT]
    assert main(["fit", str(tmp_path / "prices.csv"), *options]) == 0
    said = capsys.readouterr()
    assert "prices" in said.out.split(":", 1)[1] and "Not converged" in said.out
    assert "40/40" in said.err
    fit = cz.load(out / "fit.nc")
    assert fit.spec == cz.FactorSV(1, errors="t", jumps=True, leaders=["B"])

    assert main(["forecast", str(out), "--steps", "3", "--weights", "A=2", "--out", str(out)]) == 0
    risk = pd.read_csv(out / "risk.csv")["value_at_risk"]
    np.testing.assert_allclose(risk, fit.forecast(3).value_at_risk({"A": 2}))
    assert set(pd.read_csv(out / "covariance.csv")["asset"]) == {"A", "B", "'=1+1"}

    (out / "report.html").unlink()
    assert main(["report", str(out / "fit.nc")]) == 0
    assert "Not converged" in (out / "report.html").read_text(encoding="utf-8")


def test_demo(tmp_path):
    assert main(["demo", "--out", str(tmp_path), "--no-progress", *SHORT]) == 0
    assert cz.load(tmp_path / "fit.nc").covariance().shape == (2000, 10, 10)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda p: p.astype(object).mask(p == p.B.iloc[5], "oops"), [], ["'B'", "oops"]),
        (lambda p: p.mask(p == p.B.iloc[5], np.inf), [], ["'B'", "infinite"]),
        (lambda p: p.assign(B=5.0), [], ["'B'"]),
        (lambda p: p.assign(B=p.A), [], ["'A'", "'B'"]),
        (lambda p: p[:6], ["--kind", "prices"], ["days"]),
        (lambda p: p, ["--factors", "3"], ["at most 1 factor"]),
        (lambda p: p, ["--kind", "returns"], ["prices"]),
        (lambda p: p, ["--model", "garch9"], ["no model", "factor-sv"]),
        (lambda p: p, ["--layout", "long"], ["--layout does not apply"]),
        (lambda p: p, ["--out", "data.csv/out"], ["Cannot write"]),
    ],
)
def test_mistakes_get_one_line(change, options, words, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    change(PRICES).to_csv("data.csv")
    assert main(["fit", "data.csv", *options]) == 1
    error = capsys.readouterr().err
    assert error.count("\n") == 1 and all(word in error for word in words), error


def test_missing_and_cut_off_files_get_one_line(tmp_path, capsys):
    (tmp_path / "fit.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    assert main(["forecast", str(tmp_path)]) == main(["fit", str(tmp_path / "no.csv")]) == 1
    cut_off, missing = capsys.readouterr().err.splitlines()
    assert "cut off" in cut_off and "no.csv" in missing


def test_help_imports_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "covzoo", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert "demo" in done.stdout and "covzoo.cli" in done.stderr
    assert "numpy" not in done.stderr
