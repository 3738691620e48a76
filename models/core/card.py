"""The HTML that a notebook shows for a result."""

from collections.abc import Mapping, Sequence
from functools import cache

import jinja2
import pandas as pd

from covzoo.models.inference.convergence import Verdict

# Text takes the page's colour and the tints are translucent, so that any theme suits. Styles are
# inline, as some viewers drop style sheets.
_TINTS = {"good": "46,160,67", "rough": "210,153,34", "bad": "229,72,77"}
_TEMPLATE = """\
<div style="display:inline-block;max-width:min(54em,100%);box-sizing:border-box;overflow-x:auto;\
padding:.7em 1em;border:1px solid rgba(128,128,128,.4);border-radius:6px;line-height:1.45">
<div style="font-weight:600;overflow-wrap:anywhere">{{ title }}</div>
{% if facts %}
<div style="display:grid;grid-template-columns:max-content auto;gap:0 1.2em;margin-top:.4em">
{% for name, fact in facts.items() %}
<span style="opacity:.7">{{ name }}</span><span>{{ fact }}</span>
{% endfor %}
</div>
{% endif %}
{% if verdict %}
<div style="margin-top:.6em;padding:.35em .7em;border-left:4px solid rgb({{ tint }});\
background:rgba({{ tint }},.13)">{{ verdict }}</div>
{% endif %}
{% if table is not none %}
<table style="margin:.6em 0 0;table-layout:auto;font-variant-numeric:tabular-nums">
<thead><tr><th style="text-align:left">{{ table.index.name or "" }}</th>
{%- for column in table.columns %}<th>{{ column }}</th>{% endfor %}</tr></thead>
<tbody>
{% for row in table.itertuples(name=None) %}
<tr><th style="text-align:left">{{ row[0] }}</th>
{%- for cell in row[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</tbody></table>
{% endif %}
{% for name, text in (blocks or {}).items() %}
<div style="margin-top:.7em;opacity:.7">{{ name }}</div>
<pre style="margin:.2em 0 0 1em;white-space:pre-wrap;background:none">{{ text }}</pre>
{% endfor %}
{% for note in notes %}
<div style="margin-top:.4em;opacity:.7;font-size:.92em">{{ note }}</div>
{% endfor %}
</div>"""


def card(
    title: str,
    facts: Mapping[str, str] | None = None,
    *,
    verdict: Verdict | None = None,
    table: pd.DataFrame | None = None,
    blocks: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
) -> str:
    """A box of these parts in this order, all escaped. Cells show as ``str`` gives them."""
    tint = verdict and _TINTS[verdict.level]
    parts = {"facts": facts, "verdict": verdict, "tint": tint, "table": table, "notes": notes}
    # A notebook would take the text between two dollar signs, as in "A$, NZ$", for a formula.
    return _template().render(title=title, blocks=blocks, **parts).replace("$", "<span>$</span>")


def figures(value: float, digits: int = 3) -> str:
    """A number to a few significant figures, without an exponent if it is large."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


@cache
def _template() -> jinja2.Template:
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(_TEMPLATE)
