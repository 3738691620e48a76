"""DynamicFactorSV with every ingredient off, beside factorstochvol under the same priors.

Two runs of the peer show how far Monte Carlo error alone takes the posterior mean covariances.
"""

import subprocess
import tempfile
from pathlib import Path

import measure  # noqa: F401  It sets one thread a process.
import numpy as np
import pymc as pm

import covzoo as cz
from covzoo.models.parts.signed_beta import signed_beta

FACTORS, DRAWS = 2, 4000


def peer(returns, seed):
    with tempfile.TemporaryDirectory() as folder:
        returns.to_csv(Path(folder, "returns.csv"), index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, *map(str, (FACTORS, DRAWS, seed))], check=True)
        means = np.fromfile(Path(folder, "covariance.bin"))
    return means.reshape(*returns.shape, -1)


def distance(a, b):
    """Root mean square gaps of the log volatilities and of the correlations."""
    sds = [np.sqrt(np.diagonal(x, axis1=1, axis2=2)) for x in (a, b)]
    first, second = (x / sd[:, None] / sd[..., None] for x, sd in zip((a, b), sds, strict=True))
    pairs = (first - second)[:, *np.triu_indices(a.shape[1], 1)]
    gaps = np.log(sds[0] / sds[1]), pairs
    return "volatility {:.1%}, correlation {:.4f}".format(*(np.sqrt(np.mean(x**2)) for x in gaps))


def main():
    returns = cz.datasets.fx(["EUR", "AUD", "JPY", "GBP", "CAD", "SEK", "NZD"], end="2014")[-700:]
    returns -= returns.mean()
    returns /= np.sqrt((returns**2).mean())  # The peer's priors do not scale with the data.
    phi, sigma = lambda name, dims: signed_beta(name, 10, 3, dims), pm.HalfNormal.dist(1)
    priors = {"phi": phi, "factor_phi": phi, "sigma": sigma, "factor_sigma": sigma}
    off = dict.fromkeys(("common", "drift", "leverage", "pooled"), False)
    priors["mu"] = pm.Normal.dist(0, 10)
    spec = cz.DynamicFactorSV(FACTORS, errors="normal", priors=priors, **off)
    fit = spec.fit(
        returns, draws=DRAWS // 2, chains=2, cores=1, paths=800, random_seed=1, progressbar=False
    )
    theirs = peer(returns, 1)
    print("covzoo against the peer:", distance(fit.covariance().to_numpy(), theirs))
    print("the peer against itself:", distance(peer(returns, 2), theirs))


if __name__ == "__main__":
    main()
