"""Speed and memory of UWAR and the matrix DLM.

    python benchmarks/sequential.py            the filters, the paper's exercise and whole fits
    python benchmarks/sequential.py --study    the simulation study of the UWAR paper's section 5

Times are processor seconds on one thread, after compilation. The baseline of a filter is a plain
NumPy loop over the same recursion, which must give the same log likelihood.
"""

import argparse
import resource
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from scipy.special import gammaln
from threadpoolctl import threadpool_limits

import covzoo as cz
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph

DAYS, DELTA, BETA, LEVEL = 2048, 0.95, 0.98, 0.99
SCENARIOS = {1: "precision is UWAR(1)", 2: "precision is UWAR(2)", 3: "covariance is UWAR(1)"}
# The first days of each path of the study set the prior, and are not scored.
OPENING = 100


def student_constant(dof, p):
    return gammaln((dof + p) / 2) - gammaln(dof / 2) - p / 2 * np.log(np.pi)


def plain_uwar(y, A=None):
    p, n = y.shape[1], 1 / (1 - DELTA)
    k, S, total = (n + p - 1) / (DELTA * n + p - 1), (n + p - 1) * np.eye(p), 0.0
    back = None if A is None else np.linalg.inv(A)
    for e in y:
        V = S / k if back is None else back.T @ S @ back / k
        total -= np.linalg.slogdet(V)[1] + (DELTA * n + p) * np.log1p(e @ np.linalg.solve(V, e))
        S = V + np.outer(e, e)
    return total / 2 + len(y) * student_constant(DELTA * n, p)


def plain_dlm(y):
    p, n = y.shape[1], 1 / (1 - BETA)
    S, m, P, total = (n - 2) * np.eye(p), np.zeros(p), 1000.0, 0.0
    for day in y:
        R = P / LEVEL
        e, Q, V = day - m, R + 1, BETA * S
        distance = e @ np.linalg.solve(V, e) / Q
        total -= np.linalg.slogdet(Q * V)[1] + (BETA * n + p) * np.log1p(distance)
        S, m, P = V + np.outer(e, e) / Q, m + R / Q * e, R / Q
    return total / 2 + len(y) * student_constant(BETA * n, p)


def timed(function, *arguments, repeats=1, **options):
    """The last result, and the least time of several calls."""
    least = np.inf
    for _ in range(repeats):
        began = time.process_time()
        result = function(*arguments, **options)
        least = min(least, time.process_time() - began)
    return result, least


def filters():
    print(f"{DAYS} days, ms        assets   filter    NumPy    ratio   with gradient")
    for p in (5, 30, 100):
        rng = np.random.default_rng(p)
        y, A = rng.standard_normal((DAYS, p)), np.eye(p) + rng.normal(0, 0.001 / p, (p, p))
        cases = {
            "UWAR, diagonal A": (cz.UWAR, {}, {"delta": DELTA}, plain_uwar, ()),
            "UWAR, full A": (cz.UWAR, {"A": A}, {"delta": DELTA}, plain_uwar, (A,)),
            "matrix DLM": (cz.MatrixDLM, {}, {"delta": LEVEL, "beta": BETA}, plain_dlm, ()),
        }
        for name, (model, options, discounts, plain, arguments) in cases.items():
            repeats = {5: 15, 30: 3, 100: 1}[p]
            known = (
                model(initial_covariance=1, **options, **discounts).fit(y).results.central_filter()
            )
            seconds = baseline = np.inf
            for _ in range(repeats):  # In turn, so that both meet the same load.
                ours, one = timed(lambda f=known, y=y: f.run(y).log_density(), repeats=2)
                theirs, other = timed(plain, y, *arguments)
                seconds, baseline = min(seconds, one), min(baseline, other)
            np.testing.assert_allclose(ours.sum(), theirs, rtol=1e-9)

            spec = model(initial_covariance=1, **options)
            graph = Graph(spec.build(y))
            density = FlatDensity(graph, graph.model.logp())
            start = density.vector(spec.inference().starting_point(graph, {}))
            gradient = timed(density, start, repeats=repeats + 1)[1]
            print(
                f"{name:20} {p:6} {1e3 * seconds:8.2f} {1e3 * baseline:8.0f} "
                f"{baseline / seconds:8.1f} {1e3 * gradient:10.1f}"
            )


def fits():
    fx = cz.datasets.fx(["CAD", "EUR", "JPY", "GBP", "AUD"], end="2009")
    early, y = fx[:"2001"], fx["2002":]
    known = {"mean": early.mean(), "initial_covariance": early.cov()}
    spec = cz.UWAR(A="full", delta=0.7, online=True, priors="paper", **known)
    print(f"\nthe paper's exercise, a full A daily: {timed(spec.fit, y, method='map')[1]:.1f} s")
    for spec in (cz.UWAR(delta=0.95), cz.MatrixDLM(delta=0.99, beta=0.95)):
        print(f"{spec!r}: fit in {1e3 * timed(spec.fit, y, repeats=3)[1]:.0f} ms")
    for spec in (cz.UWAR(), cz.UWAR(A="full"), cz.MatrixDLM()):
        mode = timed(spec.fit, y, method="map")[1]
        fit, seconds = timed(spec.fit, y, chains=1, random_seed=1, progressbar=False)
        fewest = cz.summary(fit)["ess_bulk"].min()
        print(
            f"{spec!r}: mode in {mode:.1f} s; one chain of 1,000 draws in {seconds:.1f} s, "
            f"at least {fewest:.0f} effective"
        )
    wide = np.random.default_rng(0).standard_normal((DAYS, 100))
    for spec in (cz.UWAR(A="scalar"), cz.MatrixDLM(beta="shared")):
        print(f"{spec!r}: mode at 100 assets in {timed(spec.fit, wide, method='map')[1]:.1f} s")


def updates():
    for days in (1000, 1_000_000):
        y = np.random.default_rng(0).standard_normal((days + 50, 5))
        fit, taken = cz.UWAR(delta=DELTA).fit(y[:days]), []
        for day in y[days:]:
            fit, seconds = timed(fit.update, day)
            taken.append(1e3 * seconds)
        print(f"update after {days:,} days: {np.median(taken):.1f} ms (the first: {taken[0]:.1f})")


def scenario(number, assets, days, delta, rng):
    """Returns and their true covariances under one of SCENARIOS, with a random A near I."""
    weights = np.sqrt([0.7, 0.3] if number == 2 else [1.0])[:, None, None]
    noise = 0.002 / np.sqrt(assets) * rng.standard_normal((len(weights), assets, assets))
    A = weights * (np.eye(assets) + noise)
    spec = cz.UWAR(len(A), delta=delta, A=A.squeeze(), initial_covariance=np.eye(assets))
    path = spec.simulate(days, random_seed=rng)
    y, covariance = path["y"].to_numpy(), path["covariance"].to_numpy()
    if number == 3:  # The precision of y is the covariance of this.
        return np.linalg.solve(covariance, y[..., None])[..., 0], np.linalg.inv(covariance)
    return y, covariance


def study_error(spec, y, truth):
    """The mean Frobenius distance of the one-step forecasts from the truth, over the truth's norm.

    It is relative because the paths drift over orders of magnitude.
    """
    opening, y, truth = y[:OPENING], y[OPENING:], truth[OPENING:]
    fit = replace(spec, initial_covariance=opening.T @ opening / OPENING).fit(y, method="map")
    forecasts = fit.idata["online"] if spec.online else cz.one_step(fit, fitted=True)
    errors = forecasts["covariance"].to_numpy() - truth
    return np.mean(np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2)))


def study(replications):
    print("relative Frobenius distance, mean (sd): delta = 0.98, 1,000 days, a scalar A daily")
    spec = cz.UWAR(A="scalar", delta=0.98, online=True)
    for p in (3, 10, 30):
        for number, description in SCENARIOS.items():
            rng = np.random.default_rng([p, number])
            errors = [
                study_error(spec, *scenario(number, p, 1000, 0.98, rng))
                for _ in range(replications)
            ]
            print(f"{p:3} assets, {description}: {np.mean(errors):.3f} ({np.std(errors):.3f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--filters", action="store_true", help="only the first table")
    parser.add_argument("--study", action="store_true")
    parser.add_argument("--replications", type=int, default=3, help="the paper has 100")
    args = parser.parse_args()
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    with threadpool_limits(1):
        if args.study:
            study(args.replications)
        elif args.filters:
            filters()
        else:
            filters()
            fits()
            updates()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory: {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB")
