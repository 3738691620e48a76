"""Run one page's examples in the current directory, with short chains.

The examples are its ``python`` blocks, which share one namespace, and the ``covzoo`` commands in
its ``sh`` blocks. They run in the order of the page.
"""

import functools
import gc
import os
import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from markdown_it import MarkdownIt

MOST = {"draws": 100, "tune": 100, "chains": 2, "thin": 1}
_NOT_RUN = ("", "text", "csv", "json", "toml", "r", "math")


class Example(NamedTuple):
    language: str
    line: int
    code: str


def examples(page: Path) -> list[Example]:
    """A page's examples. An unknown language is an error, so that ``py`` cannot slip through."""
    found = []
    for block in MarkdownIt().parse(page.read_text(encoding="utf-8")):
        if block.type != "fence" or (language := block.info.strip()) in _NOT_RUN:
            continue
        line = block.map[0] + 1
        if language == "python":
            found.append(Example(language, line, block.content))
        elif language == "sh":
            commands = map(str.strip, block.content.replace("\\\n", " ").splitlines())
            found += [Example("sh", line, each) for each in commands if each.startswith("covzoo ")]
        else:
            raise ValueError(f"{page}:{line}: use python, sh or text, not {language!r}.")
    return found


def run(page: Path) -> None:
    """Raise at the first example that fails."""
    from covzoo.cli import main as covzoo

    namespace = {"__name__": "__main__"}
    for language, line, code in examples(page):
        print(f"--- {page.name}:{line}", flush=True)
        try:
            if language == "python":
                # The padding gives a traceback the page's own line numbers.
                exec(compile("\n" * line + code, page, "exec"), namespace)
            else:
                sys.exit(covzoo(shlex.split(code, comments=True)[1:]))
        except SystemExit as stop:
            if stop.code or language == "python":
                raise RuntimeError(f"{page}:{line} ended with status {stop.code}: {code}") from None


def shortened(sample: Callable[..., Any]) -> Callable[..., Any]:
    """``Spec.fit`` or ``pm.sample``, with a seed and with its counts held to ``MOST``."""

    @functools.wraps(sample)
    def short(*arguments: Any, **options: Any) -> Any:
        most = dict(MOST)
        if "thin" not in options:
            del most["thin"]
        if isinstance(options.get("initvals"), list | tuple):  # One entry for each chain.
            del most["chains"]
        if arguments and isinstance(arguments[0], int):
            options["draws"], arguments = arguments[0], arguments[1:]
        for name, limit in most.items():
            asked = options.get(name)
            options[name] = limit if asked in (None, "auto") else min(asked, limit)
        if options.get("random_seed") is None:
            options["random_seed"] = 1
        return sample(*arguments, **options | {"cores": 1, "progressbar": False})

    return short


def shortened_extension(extend: Callable[..., Any]) -> Callable[..., Any]:
    """``Fit.extend``, likewise."""

    @functools.wraps(extend)
    def short(fit: Any, draws: int | str = "auto", **options: Any) -> Any:
        draws = MOST["draws"] if draws == "auto" else min(draws, MOST["draws"])
        return extend(fit, draws, **options | {"cores": 1, "progressbar": False})

    return short


def shorten_sampling() -> None:
    gc.set_threshold(50_000)  # As the command line does.
    import pymc as pm

    import covzoo as cz

    cz.Spec.fit, pm.sample = shortened(cz.Spec.fit), shortened(pm.sample)
    cz.Fit.extend = shortened_extension(cz.Fit.extend)
    warnings.simplefilter("ignore", cz.ConvergenceWarning)


if __name__ == "__mp_main__":  # A worker that an example spawned.
    shorten_sampling()

if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    sys.path[0] = os.getcwd()  # As at a prompt, a page can import a file that it has written.
    shorten_sampling()
    run(Path(sys.argv[1]))
