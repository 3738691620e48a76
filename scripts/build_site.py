"""Build the manual into site/, with no network, and fail on a broken link."""

import shutil
import sys
import tempfile
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from site_pages import write_pages

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
# Sphinx's words for a link or picture that leads nowhere, and a name or page that it cannot show.
FATAL = ("xref_missing", "not readable", "nonexisting document", "failed to import")


class Page(HTMLParser):
    """What a page of HTML can be linked at, what it links to, and what it loads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = set()
        self.links: list[str] = []
        self.loads: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attributes: list[tuple[str, str | None]]) -> None:
        for name, value in attributes:
            if name == "id" and value:
                self.anchors.add(value)
            elif name in ("href", "src") and value:
                (self.links if tag in ("a", "use") else self.loads).append(value)


def broken_links(site: Path) -> list[str]:
    """Links to a missing file or anchor, and whatever a page would load from the network."""
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}

    def works(path: Path, link: str, may_leave: bool) -> bool:
        url = urlsplit(link)
        if url.scheme or url.netloc:
            return may_leave or url.scheme == "data"
        target = (path.parent / unquote(url.path)).resolve() if url.path else path
        if url.fragment and target in pages:
            return unquote(url.fragment) in pages[target].anchors
        return target.is_file()

    return [
        f"{path.relative_to(site.resolve())}: {link}"
        for path, page in pages.items()
        for links, may_leave in ((page.links, True), (page.loads, False))
        for link in sorted(set(links))
        if not works(path, link, may_leave)
    ]


def build(site: Path, work: Path) -> int:
    from sphinx.cmd.build import build_main

    shutil.rmtree(site, ignore_errors=True)
    write_pages(ROOT, work / "pages")
    log = work / "warnings.txt"
    options = ["--quiet", "-c", HERE / "site_theme", "-d", work / "trees", "-w", log]
    if status := build_main([*map(str, [*options, work / "pages", site])]):
        return status
    warnings = log.read_text(encoding="utf-8").splitlines()
    broken = [line for line in warnings if any(words in line for words in FATAL)]
    broken += broken_links(site)
    print(*broken, f"site/index.html: {len(broken)} broken links", sep="\n")
    return int(bool(broken))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        sys.exit(build(ROOT / "site", Path(work)))
