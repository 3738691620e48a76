from html.parser import HTMLParser

import IPython.display
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import rich.console

import covzoo as cz
from covzoo.models.inference.progress import progress_bars

ODD = "<b>A$ & NZ$</b>"
RETURNS = cz.datasets.fx(["EUR", "JPY"], "2014", "2014").rename(columns={"EUR": ODD})


class Shown(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(result._repr_html_())
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(scope="module")
def fits():
    return {ODD: cz.EWMA(0.94).fit(RETURNS), "slow": cz.EWMA(0.99).fit(RETURNS)}


def test_names_stay_text(fits):
    for result in (fits[ODD], fits[ODD].forecast(3), cz.compare(fits), cz.FactorSV(leaders=[ODD])):
        shown = Shown(result)
        assert ODD in shown.text and "b" not in shown.tags
        assert max(piece.count("$") for piece in shown.pieces) == 1


def test_the_numbers_shown_are_the_results(fits):
    forecast = fits["slow"].forecast(7)
    assert f"{forecast.value_at_risk()[-1].item():.3g}" in Shown(forecast).text
    assert "VaR" not in Shown(fits["slow"].forecast(draws=5)).text
    evidence = cz.marginal_likelihood(fits["slow"])
    assert f"{evidence.log_value:,.2f}" in Shown(evidence).text
    assert f"{evidence.log_value:,.1f}" in Shown(cz.compare(fits)).text
    fit = cz.EWMA().fit(RETURNS[:200], method="ml").update(RETURNS[200:])
    text = Shown(fit).text
    assert f"{fit.idata['posterior']['decay'].item():.3g}" in text
    assert "maximum likelihood" in text and "from the first 200" in text


def test_a_comparison_is_still_a_data_frame(fits):
    table = cz.compare(fits)
    assert type(table[["elpd"]]) is pd.DataFrame
    table["own"] = ["first", np.nan]
    assert "first" in Shown(table).text


def test_a_spec_reads_as_it_was_typed():
    assert repr(cz.DCC()) == "DCC()"
    spec = cz.FactorSV(2, errors="t", priors={"sigma": pm.HalfNormal.dist(0.5), "nu": 8})
    assert repr(spec) == (
        "FactorSV(factors=2, errors='t', priors={'sigma': HalfNormal(0, 0.5), 'nu': 8})"
    )
    assert len(repr(cz.UWAR(initial_covariance=np.eye(50)))) < 300


def test_a_notebook_gets_one_output_that_is_redrawn_and_emptied(monkeypatch):
    shown = []

    class Output:
        def __init__(self, bundle, **options):
            shown.append("opened")

        def update(self, bundle, **options):
            shown.append(bundle)

    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(IPython.display, "display", Output)
    with progress_bars(True) as bars:
        bars.update(bars.add_task("chain 0", total=10), completed=4)
        bars.refresh()
    assert shown.count("opened") == 1 and 'value="4" max="10"' in shown[-2]["text/html"]
    assert shown[-1] == {"text/plain": ""}
