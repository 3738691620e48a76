"""Names stay text in plots, in any script."""

import io

import numpy as np
import pytest
import xarray as xr
from matplotlib import font_manager
from matplotlib.figure import Figure

from covzoo.data.errors import CovzooWarning
from covzoo.diagnostics import fonts
from covzoo.diagnostics.plots import plot_check
from covzoo.models.core.check import Check

pytestmark = pytest.mark.filterwarnings("error")


def drawn(names):
    """A plot with the names on its panels, in its legend and along its axis, and its SVG."""
    size = len(names)
    data = xr.DataArray(np.ones((1, size, size)), {"a": names[:1], "b": names, "c": names})
    figure = plot_check(Check("", "", data, "bars"), figure=Figure())
    figure.savefig(svg := io.StringIO(), format="svg")
    return figure, svg.getvalue()


def test_dollars_are_no_mathematics_and_underscores_hide_nothing():
    names = [r"$\frac{$", "US$ in A$", "_x", "long " * 9 + "a", "long " * 9 + "b"]
    figure, svg = drawn(names)
    assert [x.get_text() for x in figure.legends[0].texts][1:3] == [r"US\$ in A\$", "_x"]
    assert len({bar.get_x() for bar in figure.axes[0].patches}) == 5
    assert "DejaVuSans-Oblique" not in svg


def test_a_letter_that_the_font_lacks_comes_from_another():
    # Of matplotlib's own fonts, STIX has this one and DejaVu Sans has not.
    name = "A\N{SCRIPT SMALL G}"
    assert not font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_char_index(
        ord(name[1])
    )
    figure, _ = drawn([name, "B"])
    for label in (figure.legends[0].texts[0], figure.axes[0].get_xticklabels()[0]):
        assert label.get_text() == name and len(label.get_fontfamily()) == 2


def test_a_letter_that_no_font_has_is_spelled_with_one_message(monkeypatch):
    monkeypatch.setattr(fonts, "_lender", lambda letter: None)
    with pytest.warns(CovzooWarning, match="No installed font") as caught:
        figure, _ = drawn(["中A", "国B"])
    assert len({str(warning.message) for warning in caught}) == 1
    assert figure.legends[0].texts[0].get_text() == r"\u4e2dA"
