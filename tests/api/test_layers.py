"""Imports run one way: api, diagnostics, models, samplers, then kernels and data.

All that is imported is also installed by pyproject.toml.
"""

import ast
import functools
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import covzoo as cz

ROOT = Path(__file__).parents[2]
ALLOWED = {
    "kernels": {"kernels"},
    "data": {"data", "kernels"},
    "samplers": {"samplers", "data", "kernels"},
    "models": {"models", "samplers", "data", "kernels"},
    "diagnostics": {"diagnostics", "models", "samplers", "data", "kernels"},
}
DISTRIBUTIONS = {"markdown_it": "markdown-it-py", "PIL": "pillow", "dateutil": "python-dateutil"}


@functools.cache
def imports(folder):
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert found
    return found


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_run_one_way(folder):
    own = {name for name in imports(folder) if name.split(".")[0] == "covzoo"}
    assert {(name + ".").split(".")[1] for name in own} <= ALLOWED[folder]


@pytest.mark.parametrize("folder", ["kernels", "data"])
def test_the_bottom_layers_do_not_know_pymc(folder):
    assert not {name.split(".")[0] for name in imports(folder)} & {"pymc", "pytensor"}


def test_diagnostics_know_no_model_by_its_class():
    assert not [
        name for name in imports("diagnostics") if re.match(r"covzoo.models.(?!core)", name)
    ]


def test_every_folder_is_packaged():
    listed = (ROOT / "pyproject.toml").read_text()
    for folder in ("api", *ALLOWED):
        for path in (ROOT / folder).rglob("__init__.py"):
            parts = [part for part in path.parent.relative_to(ROOT).parts if part != "api"]
            assert f'"{".".join(["covzoo", *parts])}",' in listed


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


def test_every_public_name_resolves():
    assert all(getattr(cz, name) is not None for name in cz.__all__)
