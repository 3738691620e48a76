"""Time and error of the factor SV filters and marginal likelihood, and the choice of model.

    python benchmarks/particle_filter.py [filter] [evidence] [choice]

Without arguments it runs the first two. Each part runs in a process of its own.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from measure import isolated

import covzoo as cz
from covzoo.kernels.factor_sv.particle_grid import GridFilter, Parameters
from covzoo.kernels.factor_sv.particle_likelihood import fit_sites, log_likelihood
from covzoo.kernels.resampling import mean_weight


def panel(seed, assets, factors, days, nu=0.0, kappa=0.0):
    """Returns and their parameters, after section 4.4 of Chib, Nardari and Shephard (2006)."""
    rng, count, delta = np.random.default_rng(seed), assets + factors, 0.05
    B = np.tril(rng.normal(0.9, 1, (assets, factors)), -1) + np.eye(assets, factors)
    mu, phi, sigma = (
        rng.normal(-9, 1, count),
        *rng.uniform([[0.9], [0.1]], [[0.98], [0.35]], (2, count)),
    )
    h = [rng.normal(mu, sigma / np.sqrt(1 - phi**2))]
    for _ in range(days - 1):
        h.append(rng.normal(mu + phi * (h[-1] - mu), sigma))
    shocks = np.exp(np.array(h) / 2) * rng.standard_normal((days, count))
    own = shocks[:, :assets] / np.sqrt(rng.gamma(nu / 2, 2 / nu, (days, assets)) if nu else 1)
    own += (rng.random(own.shape) < kappa) * np.expm1(rng.normal(-(delta**2) / 2, delta, own.shape))
    law = np.zeros((count, 4))
    law[:assets] = nu, kappa, delta, 1
    returns = pd.DataFrame(own + shocks[:, assets:] @ B.T).add_prefix("y")
    return returns, Parameters(np.vstack([B, np.eye(factors)]), law, mu, phi, sigma)


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def grid_pass(y, model, rng, particles=128):
    grid, values = GridFilter(model, model.mu), []
    cloud = grid.start(particles)
    for day in y:
        value, cloud = grid.step(cloud, day, rng)
        values.append(value)
    return np.array(values)


def paper_pass(y, model, rng, particles=1000, proposals=10_000):
    """The baseline: the filter of the paper's section 3.2, in NumPy."""
    rows, law, mu, phi, sigma = model
    assets = len(rows) - rows.shape[1]
    nu, kappa, delta = law[0, :3]
    products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)

    def density(z, precision):
        root = np.linalg.cholesky((precision @ products).reshape(len(z), *2 * rows.shape[1:]))
        u = np.linalg.solve(root, ((precision * z) @ rows)[..., None])[..., 0]
        twice = (np.log(precision) - precision * z * z).sum(axis=1) + (u * u).sum(axis=1)
        return (twice - assets * np.log(2 * np.pi)) / 2 - np.log(root.diagonal(0, 1, 2)).sum(axis=1)

    h, values = rng.normal(mu, sigma / np.sqrt(1 - phi**2), (particles, len(mu))), []
    for day in y:
        h = mu + phi * (h - mu)
        first = density(np.tile(day, (particles, 1)), np.exp(-h))
        value, chances = mean_weight(first)
        parents = rng.choice(particles, proposals, p=chances / chances.sum())
        h = h[parents] + sigma * rng.standard_normal((proposals, len(mu)))
        z, precision, shape = np.tile(day, (proposals, 1)), np.exp(-h), (proposals, assets)
        if nu:
            precision[:, :assets] *= rng.gamma(nu / 2, 2 / nu, shape)
        jumps = np.nonzero(rng.random(shape) < kappa)
        z[jumps] -= np.expm1(rng.normal(-(delta**2) / 2, delta, len(jumps[0])))
        second, chances = mean_weight(density(z, precision) - first[parents])
        h = h[rng.choice(proposals, particles, p=chances / chances.sum())]
        values.append(value + second)
    return np.array(values)


def filters():
    rng, short = np.random.default_rng(1), 200
    print("20 series, 4 factors, 2,000 days, at the true parameters")
    for name, extra in (("normal", {}), ("t and jumps", {"nu": 8.0, "kappa": 0.02})):
        returns, model = panel(1, 20, 4, 2000, **extra)
        y = model.padded(returns.to_numpy())

        def guided(y, runs, model=model):
            sites, fitting = timed(fit_sites, y, model, np.tile(model.mu, (len(y), 1)))
            values, times = np.array(
                [timed(log_likelihood, y, model, sites, 1024, rng) for _ in range(runs)]
            ).T
            return mean_weight(values)[0], values.std(ddof=1), fitting + times.mean()

        reference = guided(y[:short], 4)[0]
        grid_pass(y[:3], model, rng)
        best, sd, seconds = guided(y, 6)
        print(f"  {name}: likelihood filter {seconds:.1f} s, {best:.1f}, sd {sd:.2f}")
        (values, seconds), again = timed(grid_pass, y, model, rng), grid_pass(y[:short], model, rng)
        daily = np.sqrt(np.mean(np.square(values[:short] - again)) / 2)
        print(
            f"    day-by-day filter {seconds:.1f} s, off by {values.sum() - best:.1f}, "
            f"daily sd {daily:.3f}"
        )
        paper, seconds = timed(paper_pass, y[:short], model, rng)
        print(
            f"    first {short} days: the paper's filter (M = 1,000, R = 10,000) "
            f"{seconds:.1f} s, off by {paper.sum() - reference:.1f}; "
            f"day-by-day filter off by {again.sum() - reference:.1f}",
            flush=True,
        )
    print(f"  peak {megabytes():.0f} MB")


def fitted(returns, factors, errors, jumps=False, **options):
    spec = cz.FactorSV(factors, errors=errors, jumps=jumps, leaders=list(returns.columns[:factors]))
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        return spec.fit(returns, chains=1, cores=1, random_seed=1, progressbar=False, **options)


def evidence():
    print("10 series, 2 factors, 1,000 days, one chain of 4,000 draws")
    for errors, nu in (("normal", 0.0), ("t", 8.0)):
        returns = panel(1, 10, 2, 1001, nu)[0]
        fit, fitting = timed(fitted, returns[:1000], 2, errors, draws=4000, tune=400)
        found, seconds = timed(cz.marginal_likelihood, fit)
        print(
            f"  {errors}: fit {fitting:.0f} s; {seconds:.0f} s for {found.log_value:.2f}, "
            f"se {found.se:.2f}"
        )
        first, later = (timed(fit.update, returns[1000:])[1] for _ in range(2))
        print(f"    first update {first:.2f} s, then {later:.3f} s", flush=True)
    print(f"  peak {megabytes():.0f} MB")


def choice(replications=2):
    """The paper's table 6: log Bayes factors of the true model, MSVt with 2 factors, to others."""
    rivals = [
        (2, "t", False),
        (1, "t", False),
        (3, "t", False),
        (2, "normal", False),
        (2, "t", True),
    ]
    for seed in range(1, replications + 1):
        returns, found = panel(seed, 12, 2, 800, nu=5.0)[0], []
        for factors, errors, jumps in rivals:
            fit = fitted(returns, factors, errors, jumps, draws=2000, tune=300)
            name = f"MSV{'J' * jumps}{'t' * (errors == 't')} {factors}f"
            try:
                with warnings.catch_warnings(action="ignore", category=cz.CovzooWarning):
                    found.append(cz.marginal_likelihood(fit, evaluations=200))
            except cz.CovzooError as error:
                if not found:
                    raise
                print(f"seed {seed}, {name}: refused. {error}")
                continue
            gap = found[0].log_value - found[-1].log_value
            print(
                f"seed {seed}, {name}: {gap:.1f} below the true model, se {found[-1].se:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["filter", "evidence"]:
        isolated({"filter": filters, "evidence": evidence, "choice": choice}[part])
