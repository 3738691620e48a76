"""A program written against a release keeps working. Run this file to pin what is new."""

import ast
import inspect
import json
from pathlib import Path

import pytest

import covzoo as cz
from covzoo.diagnostics.compare import FitOptions
from covzoo.models.parts.tracing import RECORDED

PINNED = Path(__file__).with_name("public_interface.json")
PINS = json.loads(PINNED.read_text())
# What docs/architecture.md lists as internal.
CONTRACTS = {
    "prior_names",
    "prepare",
    "scored",
    "graph",
    "inference",
    "results",
    "margins",
    "sample_further",
}


def interface():
    """Each public name's parameters as text, with "*" before those that go by keyword only."""
    found = {name: getattr(cz, name) for name in cz.__all__ if name != "datasets"}
    found |= {f"datasets.{name}": getattr(cz.datasets, name) for name in ("fx", "fx_rcov")}
    for name, cls in list(found.items()):
        # The members of a distribution are PyMC's.
        if inspect.isclass(cls) and not issubclass(cls, Exception | cz.InverseWishart):
            for member, value in inspect.getmembers(
                cls, lambda v: inspect.isroutine(v) or isinstance(v, property)
            ):
                name_of = f"{name}.{member}"
                inherited = cls is not cz.Spec and value is getattr(cz.Spec, member, None)
                internal = member.startswith("_") or member in CONTRACTS
                if not internal and (not inherited or name_of in PINS):
                    found[name_of] = value
    return {name: parameters(value) for name, value in sorted(found.items())}


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
        for p in inspect.signature(value).parameters.values()
    ]


def accepts(new, old):
    """Whether every call that the old parameters took means the same under the new."""
    by_place = [p for p in old if not p.startswith("*")]
    added = [p for p in new if p not in old]
    optional = all("=" in p or p.startswith("**") for p in added)
    return new[: len(by_place)] == by_place and set(old) <= set(new) and optional


def test_nothing_pinned_is_lost_and_nothing_public_is_unpinned():
    pinned, current = json.loads(PINNED.read_text()), interface()
    assert set(current) == set(pinned)
    assert [name for name in pinned if not accepts(current[name], pinned[name])] == []


def test_editors_are_shown_the_names_that_a_program_gets():
    """scripts/typecheck.sh has mypy reveal their types."""
    tree = ast.parse(inspect.getsource(cz))
    [block] = [n for n in tree.body if ast.unparse(n).startswith("if TYPE_CHECKING:")]
    assert sorted(alias.name for line in block.body for alias in line.names) == sorted(cz.__all__)
    shown = {}
    exec(ast.unparse(block.body), shown)
    assert all(getattr(cz, name) is shown[name] for name in cz.__all__)
    with pytest.raises(AttributeError, match="FactorSv"):
        _ = cz.FactorSv


def test_the_inverse_wishart_keeps_its_older_path():
    from covzoo.models.distributions.inverse_wishart import InverseWishart

    assert InverseWishart is cz.InverseWishart


def test_a_backtest_passes_on_every_option_of_fit():
    its_own = {"x", "self", "data", "model", "more_data", "random_seed", "progressbar"}
    its_own |= {"executor", "checkpoint"}
    assert set(FitOptions.__annotations__) == {*inspect.signature(cz.Spec.fit).parameters} - its_own


def test_a_recursion_may_call_all_that_it_was_promised():
    promised = """add subtract multiply divide power negative square sqrt exp expm1 log log1p tanh
        absolute sign less greater less_equal greater_equal bitwise_and bitwise_or invert where
        maximum minimum clip sum mean prod max min trace outer dot matmul solve inv cholesky diag
        diagonal tril triu transpose reshape ravel roll broadcast_to copy zeros_like ones_like
        stack concatenate vstack hstack column_stack"""
    assert set(promised.split()) == RECORDED


def test_breaks_are_noticed():
    old = ["a", "b=1", "*c=2"]
    assert accepts([*old, "*d=3"], old)
    for new in (["a", "b=1"], ["b=1", "a", "*c=2"], ["a", "b=2", "*c=2"], [*old, "*d"]):
        assert not accepts(new, old)


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    for name, current in interface().items():
        if accepts(current, pinned.get(name, current)):
            pinned[name] = current
    lines = [f"{json.dumps(name)}: {json.dumps(pinned[name])}" for name in sorted(pinned)]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
