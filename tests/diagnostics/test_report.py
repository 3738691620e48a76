from html.parser import HTMLParser

import arviz as az
import numpy as np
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
    assert page.tags.count("img") == 6 and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert f"mu[{NAMES[0]}]" in page.words
    assert pyplot.get_fignums() == windows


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
