"""The notebooks as committed, and the links between pages. `make notebooks docs` runs them."""

import json
import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LARGEST = 400_000
A_PATH = re.compile(
    r"(?<![\w.:/<])/(home|root|tmp|usr|opt|var|work|Users)/|\b[A-Z]:\\\\|site-packages"
)


def flaws(text):
    """What is wrong with the text of a notebook."""
    cells = json.loads(text)["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    found = {
        "large": len(text.encode()) > LARGEST,
        "not run in order": [cell["execution_count"] for cell in code]
        != list(range(1, len(code) + 1)),
        "no picture": not any(pictures),
        "an error": any(output["output_type"] == "error" for output in outputs),
        "a path": A_PATH.search(json.dumps(cells).replace("\\n", " ")),
        "no reduced size": "COVZOO_QUICK" not in "".join(code[0]["source"]),
    }
    return [flaw for flaw, present in found.items() if present]


def markdown(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n\n".join("".join(cell["source"]) for cell in cells)
    return MarkdownIt().enable("table").parse(text)


def links(path):
    inline = [child for token in markdown(path) for child in token.children or []]
    targets = [child.attrs.get("href") or child.attrs.get("src") for child in inline]
    return [unquote(target) for target in targets if target and ":" not in target]


def anchors(path):
    tokens = markdown(path)
    titles = [tokens[i + 1].content for i, each in enumerate(tokens) if each.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(path):
    def resolves(link):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        return target.exists() and (not anchor or anchor in anchors(target))

    return [link for link in links(path) if not resolves(link)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_committed_run_small_and_clean(path):
    assert flaws(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_links_resolve(path):
    assert broken_links(path) == []


def test_the_readme_leads_to_every_page_and_notebook():
    assert NOTEBOOKS
    linked = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert not {*PAGES[1:], *NOTEBOOKS} - linked


def test_each_flaw_of_a_notebook_is_seen():
    outputs = [{"output_type": "error"}, {"output_type": "stream", "text": "\n/home/me/a.py:3: x"}]
    cell = {"cell_type": "code", "source": "#" * LARGEST, "execution_count": 2, "outputs": outputs}
    assert len(flaws(json.dumps({"cells": [cell]}))) == 6


def test_a_broken_link_is_seen(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# Is `it` so?\n[a](#is-it-so) [b](a.md#no)\n\n| x |\n|---|\n| [c](b.md) |\n")
    assert broken_links(page) == ["a.md#no", "b.md"]
