"""What each edit in gallery/ costs, against the built-in model that it extends.

    python benchmarks/edits.py [NAME ...] [--draws 1000] [--chains 2] [--errors t] [--data FOLDER]

Both are fitted with the same options to 10 real series over 1,000 days, on one thread. Speed is the
least of the bulk and tail effective draws over all of the posterior's parameters, for each CPU
second of the fit, tuning included. The time to the first draw is that of a fit of one draw, in a
new process and with nothing of the edit compiled.

The data folder holds stocks-471-prices.csv.gz; french-5-factors-returns.csv.gz, for an edit with a
hook that takes ``x``; and dow-10-rcov.csv.gz and dow-10-returns.csv.gz, for Wishart-RCOV.
"""

import argparse
import inspect
import os
import runpy
import tempfile
import time
import warnings
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import effective_draws, isolated

import covzoo as cz

ROOT = Path(__file__).resolve().parents[1]
SERIES, DAYS = 10, 1000
SETTINGS = {"cores": 1, "progressbar": False, "paths": 20}


def edit(name, errors=None):
    spec = runpy.run_path(str(ROOT / "gallery" / f"{name}.py"))["spec"]
    return spec if errors is None else replace(spec, errors=errors)


def unedited(spec):
    """The built-in model that a spec extends, with the same options."""
    base = next(cls for cls in type(spec).__mro__ if cls.__module__.startswith("covzoo."))
    if type(spec) is base:  # The edit is in its priors or its pattern.
        return replace(spec, priors=None, **({"pattern": None} if hasattr(spec, "pattern") else {}))
    options = {option.name: getattr(spec, option.name) for option in fields(base)}
    priors, plain = options.pop("priors"), base(**options | {"priors": None})
    if priors is not None and not isinstance(priors, str):
        priors = {name: prior for name, prior in priors.items() if name in plain.prior_names}
    return replace(plain, priors=priors or None)


def takes_regressors(spec):
    own = [] if type(spec).__module__.startswith("covzoo.") else vars(type(spec)).values()
    return any("x" in inspect.signature(f).parameters for f in own if inspect.isfunction(f))


def arguments(spec, folder):
    """The data of ``spec.fit``, and its further data by keyword."""
    if spec.of_rcov:
        rcov = cz.read_rcov(folder / "dow-10-rcov.csv.gz")[-DAYS:]
        returns = pd.read_csv(folder / "dow-10-returns.csv.gz", index_col=0, parse_dates=True)
        data, more = rcov, {"returns": returns[-DAYS:]}
    else:
        prices = pd.read_csv(folder / "stocks-471-prices.csv.gz", index_col=0, parse_dates=True)
        data, more = np.log(prices.iloc[:, : 40 * SERIES : 40]).diff()[-DAYS:], {}
    if takes_regressors(spec):
        file = folder / "french-5-factors-returns.csv.gz"
        more["x"] = pd.read_csv(file, index_col=0, parse_dates=True)[["Mkt-RF", "SMB", "HML"]]
    return data, more


def least_effective_draws(posterior):
    """The least bulk or tail ESS of any entry that is not constant, and its variable."""
    each = {name: effective_draws(draws) for name, draws in posterior.data_vars.items()}
    return min((float(np.nanmin(ess)), name) for name, ess in each.items() if ess.size)


def measure(name, errors, folder, run, built_in):
    """CPU seconds to the first draw and for the fit, the least ESS, and its variable."""
    warnings.simplefilter("ignore", cz.CovzooWarning)
    plain, seconds = unedited(edit(name, errors)), []
    tiny, spec = {"draws": 1, "tune": 1, "chains": 1}, plain if built_in else edit(name, errors)
    # The built-in model goes first, so that imports and the package's own kernels do not count.
    for each, options in ((plain, tiny), (spec, tiny), (spec, {})):
        data, more = arguments(each, folder)
        began = time.process_time()
        fit = each.fit(data, **more, **SETTINGS | run | options)
        seconds.append(time.process_time() - began)
    return *seconds[1:], *least_effective_draws(fit.idata["posterior"])


def main():
    every = sorted(path.stem for path in (ROOT / "gallery").glob("*.py"))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(every)}")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, help="by default each model's own")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--errors", help="for both models; by default the file's own")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    given = parser.parse_args()
    if unknown := set(given.names) - set(every):
        parser.error(f"gallery/ has no {', '.join(sorted(unknown))}")
    if not given.data.is_dir():
        parser.error(f"there is no folder {given.data}; give the data's with --data")
    run = {"draws": given.draws, "tune": given.tune, "chains": given.chains}
    run["random_seed"] = given.seed

    print("| Edit | Least ESS a second | Unedited | Ratio | Seconds to the first draw |")
    print("|---|--:|--:|--:|--:|")
    baselines, flags = {}, os.environ.get("PYTENSOR_FLAGS", "")
    for name in given.names or every:
        if (plain := unedited(edit(name, given.errors))) not in baselines:
            baselines[plain] = isolated(measure, name, given.errors, given.data, run, True)
        with tempfile.TemporaryDirectory() as cache:
            os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={cache}".lstrip(",")
            edited = isolated(measure, name, given.errors, given.data, run, False)
            os.environ["PYTENSOR_FLAGS"] = flags
        rates = [(ess / seconds, of) for _, seconds, ess, of in (edited, baselines[plain])]
        cells = " | ".join(f"{rate:.3g} ({of})" for rate, of in rates)
        ratio = rates[0][0] / rates[1][0]
        print(f"| {name} | {cells} | {ratio:.2f} | {edited[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
