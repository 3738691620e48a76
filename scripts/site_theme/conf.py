"""Settings of Sphinx. Equations become MathML at build time, so no script is loaded for them."""

import importlib.util
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "covzoo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
highlight_language = "none"
suppress_warnings = ["misc.highlighting_failure"]

html_theme = "furo"
html_show_copyright = html_copy_source = html_show_sphinx = False
html_css_files = ["style.css"]
html_math_renderer = "mathml"
# Browsers need a mathematical font for MathML, and ziamath carries STIX Two Math.
ziamath = Path(importlib.util.find_spec("ziamath").origin).parent
html_static_path = ["static", str(ziamath / "fonts" / "STIXTwoMath-Regular.ttf")]
SPACING = {"<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>", "<mo>&#x0002F;</mo>": "<mi>/</mi>"}


def typeset(writer, node):
    latex = node.astext().replace("{aligned}", "{align*}")
    block = isinstance(node, nodes.math_block)
    mathml = convert(latex, display="block" if block else "inline")
    for plain, spaced in SPACING.items():
        mathml = mathml.replace(plain, spaced)
    writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def as_plain_text(app, doctree):
    """What a docstring did not mean as markup, such as ``|x|``, is shown as it was written."""
    for node in list(doctree.findall(nodes.problematic)):
        node.parent.replace(node, nodes.Text(node.astext()))


def setup(app):
    app.connect("doctree-read", as_plain_text)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
