from html.parser import HTMLParser

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import covzoo as cz
from support.factor_sv import simulate

NAMES = ["<script>alert(1)</script>", r"$\frac{$ & co", "_x"]


@pytest.fixture(scope="module")
def fit():
    returns = simulate(days=60)[0].set_axis(NAMES, axis=1)
    with pytest.warns(cz.ConvergenceWarning, match="Not converged.*Try draws="):
        return cz.FactorSV(1, jumps=True).fit(
            returns, draws=30, tune=30, chains=2, cores=1, random_seed=1, progressbar=False
        )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.words = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.words += [data.strip()] if data.strip() and "body" in self.tags else []


def test_the_report_opens_with_the_verdict_is_self_contained_and_keeps_names_as_text(fit, tmp_path):
    windows = pyplot.get_fignums()
    page = Page(cz.report(fit, tmp_path / "new" / "report.html").read_text(encoding="utf-8"))
    assert page.words[1].startswith("Not converged")
    assert any(words.startswith(("Fits: ", "Does not fit: ")) for words in page.words[2:7])
    assert "Prior sensitivity" in page.words and not any("Not shown" in w for w in page.words)
    assert page.tags.count("img") == 9 and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert f"mu[{NAMES[0]}]" in page.words
    assert pyplot.get_fignums() == windows


def test_a_model_that_lacks_the_checks_gets_a_report_that_says_so(tmp_path):
    fit = cz.Outside(lambda past: past.cov()).fit(simulate(days=60)[0])
    words = Page(cz.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")).words
    assert "Whether it fits is not checked." in words
    assert "An outside forecaster is checked on new days only. Pass some." in words
    assert any(w.startswith("Not shown. This is a forecasting rule") for w in words)


def test_of_many_series_the_report_shows_the_worst_and_the_typical(tmp_path):
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((150, 40))).add_prefix("s")
    y["s36"] **= 3
    path = cz.report(cz.ConstantCovariance().fit(y), tmp_path / "report.html")
    words = Page(path.read_text(encoding="utf-8")).words
    assert any(w.startswith("Tails too thin in 1 of 40 series (s36)") for w in words)
    table = words[words.index("% of days past the 1 % limit") : words.index("Worst days", 30)]
    assert table[1] == "s36" and len(set(table) & set(y.columns)) == 24


def test_a_comparisons_page_finds_the_day_and_the_series_that_decide(tmp_path):
    y = simulate(days=200)[0].set_axis(NAMES, axis=1)
    y.iloc[170, 1] = 0.15
    specs = {"<i>t</i>": cz.EWMA(0.97, errors="t", priors={"nu": 6.0}), "normal": cz.EWMA(0.97)}
    fits = {name: spec.fit(y) for name, spec in specs.items()}
    for options in ({}, {"method": "lfo", "last": 60}):
        table = cz.compare(fits, **options)
        page = Page(table.report(tmp_path / "compare.html").read_text(encoding="utf-8"))
        assert page.words[1].startswith("'<i>t</i>'") and not {"i", "script"} & set(page.tags)
        first = page.words.index("most in") + 1
        assert page.words[first : first + 3 : 2] == [str(y.index[170].date()), NAMES[1]]
        first = page.words.index("all series, one at a time")
        _, alone, _, together, series = page.words[first : first + 5]
        assert series == NAMES[1]
        assert float(alone) + float(together) == pytest.approx(-table.elpd_diff.iloc[1], abs=0.1)


def test_summary_is_arvizs_with_inefficiency_and_without_fixed_entries(fit):
    table, theirs = cz.summary(fit), az.summary(fit.idata, var_names="phi", round_to="none")
    columns = ["mean", "sd", "ess_bulk", "r_hat", "mcse_mean"]
    np.testing.assert_allclose(table.loc[theirs.index, columns], theirs[columns])
    np.testing.assert_allclose(table["inefficiency"], 60 / table["ess_bulk"])
    assert len(cz.summary(fit, "B")) == 2
    with pytest.raises(cz.CovzooError, match="no variable 'b'"):
        cz.summary(fit, "b")


def test_plots_show_the_fits_numbers(fit):
    line = cz.plot_volatility(fit, ["_x"]).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), fit.volatility().sel(asset="_x"))
    line = cz.plot_correlation(fit, [("_x", NAMES[0])]).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), fit.correlation()[:, 2, 0])
    line = cz.plot_trace(fit, ["phi[_x]"]).axes[0].lines[1]
    np.testing.assert_array_equal(line.get_ydata(), fit.idata["posterior"]["phi"][1, :, 2])
    assert len(cz.plot_forecast(fit.forecast(1)).axes) == 2
    with pytest.raises(cz.CovzooError, match="no asset 'Z'"):
        cz.plot_volatility(fit, ["Z"])
    pyplot.close("all")
