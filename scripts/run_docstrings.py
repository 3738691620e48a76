"""Run the examples in the docstrings of the public names, with short chains.

An example's output is checked where the docstring shows one.
"""

import doctest
import os
import sys
from collections.abc import Iterable

from run_page import shorten_sampling


class ShownOutput(doctest.OutputChecker):
    def check_output(self, want: str, got: str, optionflags: int) -> bool:
        return not want or super().check_output(want, got, optionflags)


def run(tests: Iterable[doctest.DocTest]) -> int:
    """Print the count. The status is 1 if an example failed, or there were none."""
    runner = doctest.DocTestRunner(ShownOutput(), verbose=False)
    for test in tests:
        runner.run(test)
    failed, tried = runner.summarize(verbose=False)
    print(f"{tried - failed} examples passed, {failed} failed")
    return int(failed > 0 or not tried)


def main() -> int:
    import numpy as np
    import pymc as pm

    import covzoo as cz

    shorten_sampling()
    names, finder = {"cz": cz, "np": np, "pm": pm}, doctest.DocTestFinder()
    public = {name: getattr(cz, name) for name in sys.argv[1:] or cz.__all__}
    tests = [] if sys.argv[1:] else doctest.DocTestFinder(recurse=False).find(cz, globs={})
    for name, value in public.items():
        tests += finder.find(value, name, globs=names)
    return run(tests)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    sys.exit(main())
