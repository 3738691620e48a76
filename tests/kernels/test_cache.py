"""A cached kernel is used just as long as all that went into it is unchanged."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from covzoo.kernels import cache
from covzoo.kernels.uwar.filter import uwar_logp
from covzoo.models.parts.compiled_op import CompiledLogp

HEAD = "from covzoo.kernels.compiled import inline, kernel\n"
FILES = {
    "__init__.py": "",
    "family/__init__.py": "",
    "constants.py": "SHIFT = 0",
    "leaf.py": "from covzoo.kernels.constants import SHIFT\n@inline\ndef f(): return SHIFT + 1",
    "middle.py": "from covzoo.kernels import leaf\n@kernel\ndef f(): return leaf.f()",
    "family/top.py": "from covzoo.kernels.middle import f as g\n@kernel\ndef f(): return g()",
    "apart.py": "@kernel\ndef f(): return 7",
}
PROGRAM = """
from covzoo.kernels import apart
from covzoo.kernels.family import top
def show():
    print([[module.f(), len(module.f.stats.cache_misses)] for module in (top, apart)])
show()
"""


@pytest.fixture
def kernels(tmp_path):
    """A package of a few kernels, which are compiled as covzoo's are."""
    folder = tmp_path / "covzoo" / "kernels"
    (folder / "family").mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    for name in ("compiled.py", "cache.py"):
        shutil.copy(Path(cache.__file__).with_name(name), folder)
    for name, text in FILES.items():
        (folder / name).write_text(text and HEAD + text)
    return folder


def run(kernels, more=""):
    """For `top` and `apart`: the kernel's value, and 1 if it had to be compiled."""
    command = [sys.executable, "-B", "-c", PROGRAM + more]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(kernels / "compiled_code")}
    printed = subprocess.check_output(command, cwd=kernels.parents[1], env=settings)
    return json.loads(printed.splitlines()[-1])


def test_an_edit_recompiles_the_kernels_that_can_depend_on_it_and_no_others(kernels):
    assert run(kernels) == [[1, 1], [7, 1]]
    files = len(list(kernels.rglob("*.nb?")))
    for path in kernels.rglob("*.py"):  # As a new install of the same version does.
        os.utime(path, (1e9, 1e9))
    assert run(kernels) == [[1, 0], [7, 0]]

    edited = kernels / "constants.py"
    edited.write_text(edited.read_text().replace("0", "5"))
    os.utime(edited, (1e9, 1e9))
    assert run(kernels) == [[6, 1], [7, 0]]
    assert len(list(kernels.rglob("*.nb?"))) == files > 0


def test_a_reloaded_module_is_compiled_anew(kernels):
    edit = """
import importlib, pathlib
path = pathlib.Path(apart.__file__)
path.write_text(path.read_text().replace("7", "8"))
importlib.reload(apart)
show()
"""
    assert run(kernels, edit)[1] == [8, 1]


def test_pytensors_copy_of_a_kernel_is_keyed_on_the_same_digest(monkeypatch):
    op = CompiledLogp(uwar_logp, 1)
    node = op.make_node(np.ones((2, 2)))
    before = numba_funcify_and_cache_key(op, node=node)[1]
    assert before and before == numba_funcify_and_cache_key(op, node=node)[1]
    monkeypatch.setitem(cache._DIGESTS, Path(uwar_logp.py_func.__code__.co_filename), "other")
    assert numba_funcify_and_cache_key(op, node=node)[1] not in (None, before)
