"""The site's check of links can fail, and its pages find their place. `make site` builds it."""

from build_site import broken_links
from site_pages import contents, relinked


def test_a_missing_file_or_anchor_and_a_load_from_the_network_are_seen(tmp_path):
    good = '<a href="b.html#here"></a><a href="https://example.org"></a><img src="b.html">'
    bad = '<a href="b.html#gone"></a><a href="c.html"></a><script src="https://example.org/a.js">'
    (tmp_path / "a.html").write_text(good + bad + "</script>")
    (tmp_path / "b.html").write_text('<p id="here"><a href="#here"></a></p>')
    found = ["b.html#gone", "c.html", "https://example.org/a.js"]
    assert broken_links(tmp_path) == [f"a.html: {link}" for link in found]


def test_links_lead_to_the_sites_pages_and_code_is_left_alone():
    text = "[a](../notebooks/a.ipynb) [b](../gallery/b_c.py) [`cz.load`](d.md) `cz.load` `cz.no`\n"
    code = "```python\n# `cz.load`\n```"
    assert relinked(text + code, {"load"}) == (
        "[a](../notebooks/a.md) [b](../docs/gallery.md#b_cpy) [`cz.load`](d.md) "
        "{py:obj}`cz.load <covzoo.load>` `cz.no`\n" + code
    )


def test_a_new_page_is_in_the_contents():
    parts = contents(["docs/new", "docs/uwar"]).split(":caption: ")
    assert "docs/new" in next(part for part in parts if part.startswith("How to"))
    assert "docs/uwar" in next(part for part in parts if part.startswith("Models"))
