import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covzoo as cz
from covzoo.cli import main
from covzoo.commands import flags
from covzoo.data.errors import warn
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
    assert "1 chain of 20 draws" in said.err
    fit = cz.load(out / "fit.nc")
    assert fit.spec == cz.FactorSV(1, errors="t", jumps=True, leaders=["B"])

    assert main(["forecast", str(out), "--steps", "3", "--weights", "A=2", "--out", str(out)]) == 0
    risk = pd.read_csv(out / "risk.csv")["value_at_risk"]
    np.testing.assert_allclose(risk, fit.forecast(3).value_at_risk({"A": 2}))
    assert set(pd.read_csv(out / "covariance.csv")["asset"]) == {"A", "B", "'=1+1"}

    (out / "report.html").unlink()
    assert main(["report", str(out / "fit.nc")]) == 0
    assert capsys.readouterr().out.count("fit.nc as a fit of FactorSV(") == 2
    assert "Not converged" in (out / "report.html").read_text(encoding="utf-8")


def test_each_file_has_its_flags_and_is_said(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    taken = {}
    monkeypatch.setattr(
        flags, "fit_and_write", lambda _, data, __, **more: taken.update(more, data=data)
    )
    rcov = cz.datasets.fx_rcov(["EUR", "JPY"], "2010", "2011")
    returns = rcov["returns"].to_pandas()
    with pd.ExcelWriter("both.xlsx") as book:
        rcov.to_series().reset_index().to_excel(book, sheet_name="matrices", index=False)
        pd.concat({"Return": returns, "Close": 1 + returns}, axis=1).to_excel(
            book, sheet_name="daily"
        )
    command = ["fit", "both.xlsx", "--model", "wishart-rcov", "--returns", "both.xlsx"]
    for flag, answer in [
        ("--sheet", "matrices"),
        ("--returns-sheet", "daily"),
        ("--field", "Return"),
    ]:
        assert main(command) == 1
        assert f"({flag})" in capsys.readouterr().err
        command += [flag, answer]
    assert main(command) == 0
    np.testing.assert_allclose(taken["data"], rcov)
    np.testing.assert_allclose(taken["returns"], returns)
    first, second = capsys.readouterr().out.splitlines()
    assert "(sheet 'matrices') as realized covariances" in first
    assert "(sheet 'daily'; 'Return') as returns" in second

    coded = PRICES.mask(PRICES.B.iloc[5] == PRICES, -1)
    Path("two.csv").write_text(f"Old\n{(2 * PRICES).to_csv()}\nNew\n{coded.to_csv()}")
    assert main(["fit", "two.csv", "--table", "2", "--missing", "-1", "--skip-days"]) == 0
    np.testing.assert_allclose(taken["data"], np.log(PRICES.drop(PRICES.index[5])).diff()[1:])
    assert "table 2 'New'; -1 as a gap; without 1 day" in capsys.readouterr().out


def test_no_file_of_a_backtest_holds_a_formula_or_a_tag(tmp_path, capsys):
    returns = np.log(PRICES).diff()[1:].set_axis(["@A", "<b>$\\x{$", "=1+1"], axis=1)
    returns.to_parquet(tmp_path / "a.parquet")
    command = ["backtest", str(tmp_path / "a.parquet"), "--out", str(tmp_path), "--no-progress"]
    command += ["--model", "ewma decay=0.9 name=-<b>$\\x{$", "--model", "ewma decay=0.98 name=_a"]
    assert main([*command, "--weights", "=1+1=1,@A=-1"]) == 0
    assert "Read a.parquet as returns: 3 series" in capsys.readouterr().out
    cells = {
        x
        for path in tmp_path.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for x in row
    }
    assert {"'-<b>$\\x{$", "'=1+1=1,@A=-1"} <= cells
    assert not [x for x in cells if re.match(r"[=+@]|-(?![\d.]|inf)", x)]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and "&lt;b&gt;" in page


def test_a_warning_is_shown_once(capsys, monkeypatch):
    monkeypatch.setattr("covzoo.commands.report.run", lambda _: [warn(x) for x in "aba"])
    assert main(["report", "fit.nc"]) == 0
    assert capsys.readouterr().err == "warning: a\nwarning: b\n"


def test_help_offers_the_choices_of_each_model(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    shown = capsys.readouterr().out
    assert re.search(r"--errors VALUE +{normal,t} in .*factor-sv", shown)
    assert re.search(r"--structure VALUE .*{full,diagonal,scalar} in bekk", shown)
    assert "--jumps, --no-jumps" in shown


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
