"""Further measurements of factor SV. Name the studies to run; each prints a table.

python benchmarks/factor_sv_studies.py sizes growth blocks edits foils nuts defaults waiting

The studies tails and large read stocks-471-prices.csv.gz from the folder in COVZOO_DATA.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections import Counter

import arviz_stats
import numpy as np
import panels
from measure import effective_draws, isolated, timed_fit

import covzoo as cz

FULL = {"errors": "t", "jumps": True}


def table(*header):
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")


def row(*cells):
    words = [c if isinstance(c, str) else format(c, ",.0f" if c >= 100 else ".3g") for c in cells]
    print("|", " | ".join(words), "|", flush=True)


def options_for(leaders, **more):
    return {"factors": len(leaders), "leaders": leaders, **more}


def inefficiency(posterior, names):
    each = [posterior.sizes["draw"] / effective_draws(posterior[name]) for name in names]
    return [np.median(factors) if factors.size else "never moved" for factors in each]


def sizes():
    """The paper's sizes: MSVJt, 2,000 days, 11,000 sweeps."""
    names = ("B", "mu", "phi", "sigma", "nu", "kappa", "delta")
    table("Series, factors", "Seconds", "Peak MB", *names)
    for assets, factors in ((20, 4), (50, 8)):
        returns, leaders = panels.simulated(1, assets, factors, tails_and_jumps=True)
        options = options_for(leaders, **FULL)
        posterior, seconds, peak = isolated(timed_fit, options, returns, draws=10_000, tune=1000)
        row(f"{assets}, {factors}", seconds, peak, *inefficiency(posterior, names))


def growth():
    """Ten times the days, and ten times the series: MSV, 4 factors, 600 sweeps."""
    table("Series", "Days", "Seconds", "Ratio", "Peak MB", "B", "sigma")
    base = None
    for assets, days in ((20, 2000), (20, 20_000), (200, 2000)):
        returns, leaders = panels.simulated(1, assets, 4, days)
        posterior, seconds, peak = isolated(
            timed_fit, options_for(leaders), returns, draws=400, tune=200
        )
        base = base or seconds
        row(assets, days, seconds, seconds / base, peak, *inefficiency(posterior, ("B", "sigma")))


def _block_times(more, days=2000):
    returns, leaders = panels.simulated(1, days=days, tails_and_jumps=bool(more))
    spec = cz.FactorSV(**options_for(leaders, **more))
    sweep, spent = spec.steps(spec.build(returns)), Counter()
    point = sweep.graph.default_point
    for seed, step in enumerate(sweep):
        step.setup_chain(np.random.default_rng(seed), 200, 280)
    for done in range(480):
        for step in sweep:
            if done == 200:
                step.stop_tuning()
            began = time.process_time()
            point, _ = step.step(point)
            spent[step.name] += (done >= 200) * (time.process_time() - began) * 1000 / 280
    return spent


def blocks():
    """Milliseconds a sweep in each block, at 20 series, 4 factors and 2,000 days."""
    plain, full = (isolated(_block_times, more) for more in ({}, FULL))
    table("Block", "MSV ms", "%", "MSVJt ms", "%")
    for name in list(full)[1:]:
        row(name, *(x for t in (plain, full) for x in (t[name], round(100 * t[name] / t.total()))))
    share = isolated(_block_times, {}, 40).total() / plain.total()
    print(f"A sweep of 40 days, which is nearly all Python, takes {share:.0%} of MSV's.")


def tails():
    """Four factors with t errors on 20 stocks: two chains of 2,000 draws after 500."""
    returns = panels.stocks().iloc[:, :400:20]
    options = {"factors": 4, "errors": "t"}
    posterior, seconds, _ = isolated(timed_fit, options, returns, chains=2, draws=2000, tune=500)
    table("Seconds", "Parameter", "Median inefficiency", "Largest", "Largest R-hat")
    for name in ("B", "mu", "phi", "sigma", "nu"):
        factors = 4000 / effective_draws(posterior[name])
        with np.errstate(invalid="ignore"):  # Some entries are constant.
            r_hat = f"{np.nanmax(arviz_stats.rhat(posterior[name])):.3f}"
        row(seconds, name, np.median(factors), factors.max(), r_hat)


def _large_fit(assets):
    returns, spec, seconds = panels.stocks().iloc[:, :assets], cz.FactorSV(10, errors="t"), []
    settings = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False, "paths": 10}
    warnings.simplefilter("ignore", cz.CovzooWarning)
    cz.FactorSV(errors="t").fit(returns.iloc[:60, :3], draws=1, tune=1, **settings).log_predictive()
    for length in ({"draws": 1, "tune": 0}, {"draws": 50, "tune": 100}):
        began = time.process_time()
        fit = spec.fit(returns[:-20], **settings | length)
        seconds.append(time.process_time() - began)
    began = time.process_time()
    fit.log_predictive(returns[-20:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e3
    return seconds[0], (seconds[1] - seconds[0]) / 149, time.process_time() - began, peak


def large():
    """Ten factors with t errors on real stocks: 100 sweeps of tuning and 50 draws."""
    table("Stocks", "First draw", "A sweep", "Density of 20 new days", "Peak MB")
    for assets in (47, 471):
        row(assets, *isolated(_large_fit, assets))


def _pooled(name, dims):
    import pymc as pm

    return pm.LogNormal(name, pm.Normal("typical", -1.5, 1), 0.5, dims=dims)


def _edited_fit(kind):
    import pymc as pm

    priors = {
        "default": None,
        "other priors": {"sigma": pm.HalfNormal.dist(0.5), "B": pm.StudentT.dist(4, sigma=2)},
        "a hyperprior on sigma": {"sigma": _pooled},
    }[kind]
    returns, leaders = panels.simulated(1)
    return timed_fit(options_for(leaders, priors=priors), returns, draws=1500, tune=500)


def edits():
    """Median effective draws a second under edited priors."""
    table("Priors", "B", "phi", "sigma")
    for kind in ("default", "other priors", "a hyperprior on sigma"):
        posterior, seconds, _ = isolated(_edited_fit, kind)
        row(
            kind,
            *(np.median(effective_draws(posterior[n])) / seconds for n in ("B", "phi", "sigma")),
        )


def foils():
    """Median inefficiency factors as in the paper's tables 2 and 3: MSVJt, 10 series."""
    returns, leaders = panels.simulated(1, 10, 2, 1000, tails_and_jumps=True)
    paper, names = {"scheme": "paper"}, ("B", "nu", "delta", "sigma")
    samplers = {
        "fast": {},
        "paper": paper,
        "paper, B by row": paper | {"loadings": "row"},
        "paper, B by column, nu and delta not marginalised": paper
        | {"loadings": "column", "marginal_nu": False, "marginal_delta": False},
    }
    table("Sampler", "Seconds", *names)
    for name, more in samplers.items():
        options = options_for(leaders, **FULL, **more)
        posterior, seconds, _ = isolated(timed_fit, options, returns, draws=4000, tune=500)
        row(name, seconds, *inefficiency(posterior, names))


def _nuts_fit(returns, leaders):
    import pymc as pm

    spec = cz.FactorSV(**options_for(leaders))
    with spec.build(returns) as model:
        sweep = spec.steps(model)
        sweep[0].setup_chain(np.random.default_rng(1), 0, 0)
        start = sweep.graph.read(sweep[0].step(sweep.graph.default_point)[0])
        options = {"step": pm.NUTS(max_treedepth=8), "chains": 1, "random_seed": 1, "quiet": True}
        options |= {"initvals": {name: start[name] for name in sweep.graph.free}}
        idata = pm.sample(300, tune=300, var_names=["B", "phi", "sigma"], **options)
    return idata["posterior"].to_dataset(), idata["posterior"].attrs["sampling_time"]


def nuts():
    """Median effective draws a second of PyMC's NUTS on the same graph: fx10's last 500 days."""
    returns, leaders = panels.fx10()
    returns = returns.tail(500)
    ours = isolated(timed_fit, options_for(leaders), returns, draws=2000, tune=500)[:2]
    table("Sampler", "Seconds", "B", "phi", "sigma")
    for name, (posterior, seconds) in {
        "covzoo": ours,
        "NUTS": isolated(_nuts_fit, returns, leaders),
    }.items():
        each = [np.median(effective_draws(posterior[n])) / seconds for n in ("B", "phi", "sigma")]
        row(name, seconds, *each)


def defaults():
    """Default settings on fx10, on all cores, with the columns in two orders."""
    returns, _ = panels.fx10()
    table("Columns", "Leaders", "Seconds", "Largest R-hat", "Fewest effective draws")
    correlations = []
    for name, columns in {"as given": returns.columns, "reversed": returns.columns[::-1]}.items():
        began = time.perf_counter()
        fit = cz.FactorSV(2).fit(returns[columns], random_seed=1, progressbar=False)
        seconds, summary = time.perf_counter() - began, cz.summary(fit)
        leaders = fit.notes[0].partition("are ")[2].rstrip(".")
        row(name, leaders, seconds, f"{summary.r_hat.max():.4f}", summary.ess_bulk.min())
        correlations.append(fit.correlation())
    print(
        f"Mean gap between their correlations: {abs(correlations[0] - correlations[1]).mean():.4f}"
    )


def waiting():
    """Seconds from starting Python, with warm caches."""
    first_draw = (
        "import covzoo as cz; cz.FactorSV(2).fit(cz.datasets.fx(start='2007', end='2014'), "
        "draws=1, tune=0, chains=1)"
    )
    commands = {
        "`import covzoo`": ["-c", "import covzoo"],
        "`covzoo --help`": ["-m", "covzoo", "--help"],
        "a fit of one draw": ["-c", first_draw],
    }
    table("To", "Seconds")
    for name, arguments in commands.items():
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
        row(name, time.perf_counter() - began)


if __name__ == "__main__":
    every = sizes, growth, blocks, tails, large, edits, foils, nuts, defaults, waiting
    studies = {f.__name__: f for f in every}
    if not sys.argv[1:] or not set(sys.argv[1:]) <= set(studies):
        sys.exit(__doc__)
    for chosen in sys.argv[1:]:
        studies[chosen]()
