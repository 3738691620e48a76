"""The site's pages as Markdown: the README, docs/, the notebooks, the gallery and the reference."""

import ast
import base64
import inspect
import json
import re
import shutil
from pathlib import Path

# A page of docs/ that is not named here goes under "How to", and a notebook under "The papers".
CONTENTS = {
    "Tutorial": "installing tutorial 01-quick-start 07-comparing 08-editing 09-your-own-model",
    "How to": """choosing coming-from-r input realized-covariance gaps results diagnostics
        comparing backtests editing gallery means own-model saved-fits""",
    "Models": """factor-sv dynamic-factor-sv wishart-rcov uwar matrix-dlm cholesky-garch
        structured-correlation rivals pools filtering""",
    "The papers": "papers",
    "Reference": "reference performance league glossary bibliography architecture",
}
FAMILIES = {"factor": "Factor SV", "wishart": "Wishart-RCOV", "cholesky": "Cholesky GARCH"}
FENCE = re.compile(r"(^```.*?^```$)", re.MULTILINE | re.DOTALL)


def write_pages(root: Path, out: Path) -> None:
    shutil.copytree(root / "docs", out / "docs", ignore=shutil.ignore_patterns("*.md"))
    pinned = json.loads((root / "tests" / "api" / "public_interface.json").read_text())
    pages = {f"docs/{path.stem}": read(path) for path in sorted(root.glob("docs/*.md"))}
    for path in sorted(root.glob("notebooks/*.ipynb")):
        pages[f"notebooks/{path.stem}"] = notebook(path, out / "notebooks")
    pages["docs/gallery"] = gallery(root / "gallery")
    index, entries = reference(list(pinned))
    pages["docs/reference"] = index
    pages["index"] = read(root / "README.md") + contents(list(pages))
    for name, text in (pages | entries).items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / f"{name}.md").write_text(relinked(text, set(pinned)), encoding="utf-8")


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def directive(name: str, *lines: str) -> str:
    return "\n".join(["", f"```{name}", *lines, "```", ""])


def contents(pages: list[str]) -> str:
    left, parts = {Path(page).name: page for page in pages}, {}
    for part, names in CONTENTS.items():
        parts[part] = [left.pop(name) for name in names.split() if name in left]
    for page in left.values():
        parts["How to" if page.startswith("docs/") else "The papers"].append(page)
    trees = [(f":caption: {part}", ":hidden:", "", *names) for part, names in parts.items()]
    return "".join(directive("{toctree}", *tree) for tree in trees)


def relinked(text: str, public: set[str]) -> str:
    """Point links at the pages of notebooks and the gallery, and `cz.name` at the reference."""

    def to_reference(found: re.Match[str]) -> str:
        return f"{{py:obj}}`cz.{found[1]} <covzoo.{found[1]}>`" if found[1] in public else found[0]

    def prose(part: str) -> str:
        part = re.sub(r"(\]\([^):]+)\.ipynb", r"\1.md", part)
        part = re.sub(r"\]\((\.\./)?gallery/(\w+)\.py\)", r"](\1docs/gallery.md#\2py)", part)
        part = re.sub(r"\]\((\.\./)?gallery/?\)", r"](\1docs/gallery.md)", part)
        part = re.sub(r"\]\((\.\./)?README\.md", r"](\1index.md", part)
        return re.sub(r"(?<!\[)`cz\.([\w.]+)`(?![^\[\n]*\]\()", to_reference, part)

    return "".join(part if i % 2 else prose(part) for i, part in enumerate(FENCE.split(text)))


def notebook(path: Path, folder: Path) -> str:
    """A notebook with its saved outputs. Its pictures, and a copy of it, go to ``folder``."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, folder)
    parts = []
    for cell in json.loads(read(path))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else directive("python", source))
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = folder / f"{path.stem}-{len(parts)}.png"
                picture.write_bytes(base64.b64decode("".join(data["image/png"])))
                parts.append(f"![The plot of the code above]({picture.name})")
            elif "text/html" in data:
                html = "".join(data["text/html"])
                parts.append(directive("{raw} html", '<div class="output">', html, "</div>"))
            elif text := "".join(data.get("text/plain", "")).rstrip():
                parts.append(directive("text", text))
    parts[0] = parts[0].replace("# ", f"# Notebook {path.stem.split('-')[0].lstrip('0')}: ", 1)
    return "\n\n".join([*parts, f"{{download}}`Download this notebook <{path.name}>`\n"])


def gallery(folder: Path) -> str:
    parts = [
        "# The gallery of edits",
        "Each file of `gallery/` ends in a `spec`, which fits like a built-in model. Copy one and "
        "change it. [Editing a model](editing.md) has the rules.",
    ]
    groups: dict[str, list[str]] = {title: [] for title in [*FAMILIES.values(), "Other models"]}
    for path in sorted(folder.glob("*.py")):
        tree = ast.parse(source := read(path))
        about = ast.get_docstring(tree) or ""
        code = "\n".join(source.splitlines()[tree.body[0].end_lineno if about else 0 :])
        title = FAMILIES.get(path.stem.split("_")[0], "Other models")
        groups[title] += [f"### `{path.name}`", about, directive("python", code.strip())]
    for title, entries in groups.items():
        parts += [f"## {title}", *entries]
    return "\n\n".join(parts)


def reference(pinned: list[str]) -> tuple[str, dict[str, str]]:
    """An index of the public names, and a page for each with its pinned members."""
    import covzoo as cz

    groups: dict[str, list[str]] = {"Models": [], "Functions": [], "Other classes": []}
    pages = {}
    for name in sorted(cz.__all__, key=str.lower):
        value = getattr(cz, name)
        members = [pin.split(".")[1] for pin in pinned if pin.startswith(f"{name}.")]
        kind, group, after = "function", "Functions", ""
        if inspect.ismodule(value):
            kind = "module"
        elif inspect.isclass(value):
            kind, group = "class", "Models" if issubclass(value, cz.Spec) else "Other classes"
        if group == "Models" and value is not cz.Spec:
            members = [m for m in members if getattr(value, m) is not getattr(cz.Spec, m, None)]
            after = "It also has the methods of `cz.Spec`, such as `cz.Spec.fit`.\n"
        lines = [f".. auto{kind}:: covzoo.{name}"]
        if kind == "module":
            lines = [f".. autofunction:: covzoo.{name}.{member}" for member in members]
        elif kind == "class":
            for member in members:
                role = "method" if callable(getattr(value, member)) else "property"
                lines += ["", f"   .. auto{role}:: {member}"]
        # Backtest and backtest need two files even where names ignore case.
        page = f"reference/{kind}/{name}"
        pages[page] = f"# `{name}`\n{directive('{eval-rst}', *lines)}\n{after}"
        summary = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
        summary = re.sub(r":\w+:`~?", "`", summary).replace("``", "`").replace("|", r"\|")
        groups[group].append(f"| [`{name}`](../{page}.md) | {summary} |")
    index = ["# Public names", "", "Each is reached as `cz.NAME`, after `import covzoo as cz`."]
    for group, rows in groups.items():
        index += ["", f"## {group}", "", "| Name | Summary |", "|---|---|", *rows]
    tree = directive("{toctree}", ":hidden:", "", *(f"../{page}" for page in pages))
    return "\n".join([*index, tree]), pages
