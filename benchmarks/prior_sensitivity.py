"""Table 4 of Chib, Nardari and Shephard (2006): do the priors move MSVJt's estimates?

    python benchmarks/prior_sensitivity.py [--series 16] [--factors 2] [--samples 4] [--draws 600]

One set of parameters gives several samples of 1,250 days. An entry is the correlation of the true
values with the posterior means, averaged over the samples. The paper has 40 series, 8 factors and
40 samples.
"""

import argparse
import time
import warnings

import measure  # noqa: F401  (It sets one thread.)
import numpy as np
import pandas as pd
import pymc as pm

import covzoo as cz

DAYS = 1250


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return pm.LogNormal.dist(np.log(mean) - variance / 2, np.sqrt(variance))


def priors():
    """Those of sections 4.2 and 4.5.1. The others are the paper's in all five."""
    usual = {"B": pm.Normal.dist(1, 3), "mu": pm.Normal.dist(-9, 5)}
    changes = {
        "1: the paper's": {},
        "2: diffuse B": {"B": pm.Normal.dist(0, np.sqrt(1000))},
        "3: rare, large jumps": {"delta": lognormal(0.1, 0.02), "kappa": pm.Beta.dist(2, 400)},
        "4: frequent, small jumps": {"delta": lognormal(0.02, 0.01), "kappa": pm.Beta.dist(9, 200)},
        "5: vague jumps": {"delta": lognormal(0.1, 0.1), "kappa": pm.Beta.dist(1, 1)},
    }
    return {name: usual | change for name, change in changes.items()}


def parameters(rng, series, factors):
    """As in section 4.4, but for sigma, whose prior can give daily log returns in the tens."""
    count = series + factors
    return {
        "B": np.tril(rng.normal(0.9, 1, (series, factors)), -1) + np.eye(series, factors),
        "mu": rng.normal(-9, 1, count),
        "phi": 2 * rng.beta(104.6, 2.68, count) - 1,
        "sigma": rng.uniform(0.1, 0.35, count),
        "nu": rng.choice([5, 8, 11, 14, 17, 20, 30, 60], series),
        "delta": rng.lognormal(-3.07, np.sqrt(0.148), series),
        "kappa": rng.beta(2, 100, series),
    }


def sample(rng, B, mu, phi, sigma, nu, delta, kappa):
    h = np.empty((DAYS, len(mu)))
    h[0] = rng.normal(mu, sigma / np.sqrt(1 - phi**2))
    for t in range(1, DAYS):
        h[t] = rng.normal(mu + phi * (h[t - 1] - mu), sigma)
    own, f = np.split(np.exp(h / 2) * rng.standard_normal(h.shape), [len(B)], axis=1)
    own /= np.sqrt(rng.gamma(nu / 2, 2 / nu, own.shape))
    sizes = np.expm1(rng.normal(-(delta**2) / 2, delta, own.shape))
    return pd.DataFrame(f @ B.T + own + sizes * (rng.random(own.shape) < kappa)).add_prefix("y")


def posterior(spec, returns, draws):
    model = spec.build(returns)
    pm.set_data({"jump_scale": np.ones(returns.shape[1])}, model)  # The paper's jumps.
    run = {"tune": 250, "chains": 1, "cores": 1, "paths": 4, "progressbar": False}
    return spec.fit(returns, model=model, draws=draws, random_seed=1, **run).record


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"series": 16, "factors": 2, "samples": 4, "draws": 600}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given, rng = parser.parse_args(), np.random.default_rng(1)
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    truth = parameters(rng, given.series, given.factors)
    samples = [sample(rng, **truth) for _ in range(given.samples)]
    free = np.tri(given.series, given.factors, -1, dtype=bool)
    rows, leaders = {}, list(samples[0].columns[: given.factors])
    for name, prior in priors().items():
        spec = cz.FactorSV(given.factors, errors="t", jumps=True, leaders=leaders, priors=prior)
        fits = [posterior(spec, y, given.draws) for y in samples]
        rows[name] = {}
        for variable, true in truth.items():
            mean = np.mean([fit.draws(variable).mean(axis=0) for fit in fits], axis=0)
            pair = (true[free], mean[free]) if variable == "B" else (true, mean)
            rows[name][variable] = np.corrcoef(*pair)[0, 1]
    print(pd.DataFrame(rows).T.round(2).to_string())
    print(f"{time.process_time():.0f} CPU s.")


if __name__ == "__main__":
    main()
