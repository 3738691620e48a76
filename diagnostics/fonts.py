"""Names in scripts that the plots' font lacks, such as Chinese."""

import functools

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from covzoo.data.errors import warn


class LendingLayout(ConstrainedLayoutEngine):
    """Constrained layout, after each label has been lent the fonts that it needs.

    A figure is laid out whenever it is drawn, so no plot has to remember this step, and the
    user's ``rcParams`` stay as they are.
    """

    def execute(self, fig: Figure) -> None:
        for label in fig.findobj(Text):
            own = label.get_fontfamily()
            lent = (_lender(letter) for letter in _lacking(label.get_text(), tuple(own)))
            if more := [family for family in dict.fromkeys(lent) if family]:
                label.set_fontfamily([*own, *more])
        super().execute(fig)


def drawable(label: str) -> str:
    """The label, with a letter that no installed font has spelled as its code."""
    own = tuple(FontProperties().get_family())
    absent = {letter for letter in _lacking(label, own) if _lender(letter) is None}
    if absent:
        warn(
            "No installed font has all the letters of some names, so the plots show codes such as "
            "\\u4e2d. Install a font for their script, such as Noto Sans, and delete matplotlib's "
            "font cache (in matplotlib.get_cachedir())."
        )
    return "".join(ascii(letter)[1:-1] if letter in absent else letter for letter in label)


def _lacking(label: str, families: tuple[str, ...]) -> list[str]:
    unusual = (letter for letter in label if not letter.isascii())
    return [letter for letter in unusual if not any(_has(name, letter) for name in families)]


@functools.cache
def _lender(letter: str) -> str | None:
    """An installed family that has the letter, without serifs if possible."""
    fonts = font_manager.fontManager.ttflist
    # Last Resort has a box for every letter, and colour fonts cannot be scaled.
    plain = {x.name for x in fonts if x.style == "normal" and x.weight in (400, "normal")}
    usable = [name for name in plain if not name.startswith("Last") and "Color" not in name]
    ordered = sorted(usable, key=lambda name: ("Sans" not in name, name))
    return next((name for name in ordered if _has(name, letter)), None)


def _has(family: str, letter: str) -> bool:
    try:
        path = font_manager.findfont(FontProperties(family=[family]))
        return font_manager.get_font(path).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # A font file that is damaged or gone.
        return False
