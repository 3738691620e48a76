"""Imports run one way: api, diagnostics, models, samplers, then kernels and data.

They make no circle, stay out of other families, and leave other modules' private names alone.
All that is imported is also installed by pyproject.toml.
"""

import ast
import functools
import graphlib
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
ALLOWED = {
    "kernels": {"kernels"},
    "data": {"data", "kernels"},
    "samplers": {"samplers", "data", "kernels"},
    "models": {"models", "samplers", "data", "kernels"},
    "diagnostics": {"diagnostics", "models", "samplers", "data", "kernels"},
}
DISTRIBUTIONS = {"markdown_it": "markdown-it-py", "PIL": "pillow", "dateutil": "python-dateutil"}
SHARED = {"core", "inference", "parts", "distributions"}


@functools.cache
def modules(*folders):
    """The syntax tree of each file, by the name that it installs under."""
    found = {}
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(["covzoo", *(part for part in parts if part not in ("api", "__init__"))])
        found[name] = ast.parse(path.read_text(encoding="utf-8"))
    assert found
    return found


def imported(tree):
    """Every dotted name that is imported, inside functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{ast.unparse(node)} is a relative import"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def imports(folder):
    return set().union(*map(imported, modules(folder).values()))


def edges(source):
    """Each pair of a module and a module of the source that it imports."""
    for module, tree in source.items():
        for name in sorted(imported(tree)):
            if (target := name if name in source else name.rpartition(".")[0]) in source:
                yield module, target


def circles(source):
    sorter = graphlib.TopologicalSorter()
    for module, target in edges(source):
        sorter.add(module, target)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        return [" <- ".join(error.args[1])]
    return []


def imports_of_another_family(source):
    """Shared code counts too, as through it one family would reach another."""
    folders = [name.split(".")[1:3] for name in source if name.count(".") > 2]
    families = {name for layer, name in folders if layer in ("models", "samplers", "kernels")}

    def family(module):
        found = re.match(r"covzoo\.(?:models|samplers|kernels)\.(\w+)", module)
        return found and (found[1] if found[1] in families - SHARED else "shared")

    return [
        f"{module} imports {target}"
        for module, target in edges(source)
        if family(module) and family(target) not in (None, "shared", family(module))
    ]


def steps_in_model_files(source):
    return [
        f"{module} imports {target}"
        for module, target in edges(source)
        if module.endswith(".model") and target.startswith("covzoo.samplers")
    ]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def defined(tree):
    """The functions, classes, variables and attributes that a module brings into being."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and is_own(node.value)
        ):
            yield node.attr


def is_own(owner):
    return ast.unparse(owner) in ("self", "cls", "super()", "type(self)")


def attributes(tree):
    """Each owner and attribute that a module uses, by a dot or by ``getattr`` and its like."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(owner, name) | ast.Call(
                ast.Name("getattr" | "hasattr" | "setattr"), [owner, ast.Constant(name), *_]
            ):
                yield owner, name


def private_names_of_others(source):
    """A name that no module of the source defines is a third party's, such as ``_replace``."""
    own = {module: set(filter(is_private, defined(tree))) for module, tree in source.items()}
    # PyMC's distributions state their names in _print_name, and ours follow it.
    ours, found = set().union(*own.values()) - {"_print_name"}, set()
    for module, tree in source.items():
        found |= {
            f"{module} imports {name}"
            for name in imported(tree)
            if name.startswith("covzoo.") and any(map(is_private, name.split(".")))
        }
        found |= {
            f"{module} uses {ast.unparse(owner)}.{name}"
            for owner, name in attributes(tree)
            if name in ours and name not in own[module] and not is_own(owner)
        }
    return sorted(found)


CHECKS = [circles, imports_of_another_family, steps_in_model_files, private_names_of_others]
SOUND = {
    "covzoo.kernels.a.filter": "_LIMIT = 1",
    "covzoo.kernels.shared": "",
    "covzoo.samplers.a.step": "from covzoo.kernels.a import filter",
    "covzoo.models.core.base": "class Base:\n def _hook(self, other): other._hook(self._state)",
    "covzoo.models.a.model": "from covzoo.models.core.base import Base\nself._hook(x._replace())",
    "covzoo.models.a.sweep": "import covzoo.samplers.a.step",
    "covzoo.models.b.model": "from covzoo.kernels.shared import x\nfrom pymc import _private",
}


@pytest.mark.parametrize("check", CHECKS)
def test_the_source_keeps_the_rule(check):
    assert check(modules("api", *ALLOWED)) == []


@pytest.mark.parametrize(
    ("check", "module", "line"),
    [
        (circles, "kernels.a.filter", "def f():\n import covzoo.models.a.sweep"),
        (circles, "kernels.a.filter", "if TYPE_CHECKING:\n from covzoo.samplers.a.step import S"),
        (imports_of_another_family, "models.b.model", "from covzoo.models.a.model import A"),
        (imports_of_another_family, "models.b.model", "from covzoo.kernels.a import filter"),
        (imports_of_another_family, "kernels.shared", "from covzoo.kernels.a import filter"),
        (steps_in_model_files, "models.a.model", "from covzoo.samplers.a.step import Step"),
        (private_names_of_others, "samplers.a.step", "from covzoo.kernels.a.filter import _LIMIT"),
        (private_names_of_others, "samplers.a.step", "filter._LIMIT"),
        (private_names_of_others, "models.a.sweep", "self.spec._hook()"),
        (private_names_of_others, "models.a.sweep", "spec._hook = None"),
        (private_names_of_others, "models.a.sweep", "getattr(spec, '_hook', None)"),
    ],
)
def test_each_breach_is_seen_by_its_check_alone(check, module, line):
    planted = SOUND | {f"covzoo.{module}": f"{SOUND[f'covzoo.{module}']}\n{line}"}
    for texts, failing in ((SOUND, []), (planted, [check])):
        source = {name: ast.parse(text) for name, text in texts.items()}
        assert [each for each in CHECKS if each(source)] == failing


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_run_one_way(folder):
    own = {name for name in imports(folder) if name.split(".")[0] == "covzoo"}
    assert {(name + ".").split(".")[1] for name in own} <= ALLOWED[folder]


@pytest.mark.parametrize("folder", ["kernels", "data"])
def test_the_bottom_layers_do_not_know_pymc(folder):
    assert not {name.split(".")[0] for name in imports(folder)} & {"pymc", "pytensor"}


def test_diagnostics_know_no_model_by_its_class():
    assert not [
        name
        for name in imports("diagnostics")
        if re.match(r"covzoo.models.(?!core|inference)", name)
    ]


def test_every_folder_is_packaged():
    listed = (ROOT / "pyproject.toml").read_text()
    for folder in ("api", *ALLOWED):
        for path in (ROOT / folder).rglob("__init__.py"):
            parts = [part for part in path.parent.relative_to(ROOT).parts if part != "api"]
            assert f'"{".".join(["covzoo", *parts])}",' in listed


def test_all_that_the_source_imports_is_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {Requirement(text).name for text in project["dependencies"] if ">=" in text}
    used = {name.split(".")[0] for folder in ("api", *ALLOWED) for name in imports(folder)}
    # IPython is imported only within a notebook.
    others = used - {"covzoo", "IPython"} - sys.stdlib_module_names
    assert not {canonicalize_name(DISTRIBUTIONS.get(name, name)) for name in others} - declared


def installed_by(requirements):
    """The distributions that these requirements bring, directly or not."""
    waiting, seen = [Requirement(text) for text in requirements], set()
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if (name, extra) not in seen:
                seen.add((name, extra))
                needs = map(Requirement, metadata.requires(name) or [])
                waiting += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    return {name for name, _ in seen}


def test_nothing_is_imported_that_was_only_installed_by_hand():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = installed_by([*project["dependencies"], *project["optional-dependencies"]["dev"]])
    own = {"covzoo", "support", *(path.stem for path in ROOT.glob("scripts/*.py"))}
    folders = ("api", *ALLOWED, "scripts", "tests")
    used = {name.split(".")[0] for folder in folders for name in imports(folder)}
    needed = {DISTRIBUTIONS.get(name, name) for name in used - own - sys.stdlib_module_names}
    assert not {canonicalize_name(name) for name in needed} - declared
