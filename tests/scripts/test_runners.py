"""The runners that CI trusts can fail."""

import doctest
import sys

import pytest
import run_docstrings
from checks import run_all
from run_docs import runs_all_of
from run_page import run, shortened


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(*blocks):
        path = tmp_path / "page.md"
        path.write_text("".join(f"```{block}\n```\n" for block in blocks))
        return path

    return write


def test_blocks_share_a_namespace_and_commands_run_in_their_place(page, capsys):
    commands = "sh\nmake nothing\ncovzoo \\\n  --version  # a comment"
    run(page("python\nx = 6", commands, "text\nnot code", "python\nprint('x is', x)"))
    printed = capsys.readouterr().out
    assert printed.index("covzoo 0.") < printed.index("x is 6")


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\n1 / 0", ZeroDivisionError),
        ("python\nraise SystemExit", RuntimeError),
        ("sh\ncovzoo no-such-command", RuntimeError),
        ("sh\ncovzoo rcov missing.csv", RuntimeError),
        ("py\nx = 1", ValueError),
    ],
)
def test_a_bad_example_fails(page, block, error):
    with pytest.raises(error):
        run(page("python\nx = 1", block))


def test_an_old_page_is_skipped_only_if_a_new_one_runs_it_whole(page, tmp_path):
    old = page("python\na", "python\nb").rename(tmp_path / "old.md")
    for new, skipped in {"ab": True, "acb": True, "ba": False, "a": False, "ac": False}.items():
        assert runs_all_of(page(*(f"python\n{code}" for code in new)), old) == skipped


def test_sampling_is_only_ever_shortened():
    options = shortened(lambda **options: options)(draws=5000, tune=7, random_seed=3)
    assert [options[name] for name in ("draws", "tune", "chains", "random_seed")] == [100, 7, 2, 3]


def test_one_failure_or_no_check_at_all_fails_the_run(capsys):
    good, bad = ([sys.executable, "-c", code] for code in ("pass", "raise SystemExit('why')"))
    assert run_all("x", {"good": good}, jobs=1) == 0
    assert run_all("x", {}, jobs=1) == 1
    assert run_all("x", {"good": good, "bad": bad}, jobs=2) == 1
    printed = capsys.readouterr().out
    assert "why" in printed
    assert printed.endswith("x: 1 passed, 1 failed\n")


@pytest.mark.parametrize(
    ("text", "status"), [(">>> 1\n>>> 2\n2", 0), (">>> 1\n2", 1), (">>> 1 / 0", 1), ("", 1)]
)
def test_a_docstring_fails_by_an_error_or_by_another_output(text, status):
    test = doctest.DocTestParser().get_doctest(text, {}, "name", "file", 0)
    assert run_docstrings.run([test]) == status
