"""The posterior of one series with leverage, beside that of R's stochvol under the same priors.

    python benchmarks/leverage.py [--rscript Rscript] [--series VTI] [--data FOLDER]

It takes the last 1,000 days of a column of funds-18-returns.csv.gz. stochvol corrects its mixture.
"""

import argparse
import io
import subprocess
import time
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm

import covzoo as cz

NAMES = ["mu", "phi", "sigma", "rho"]
PEER = """
y <- scan("stdin", quiet = TRUE); set.seed(1)
seconds <- system.time(fit <- stochvol::svlsample(y, draws = 40000, burnin = 4000, quiet = TRUE,
  priormu = c(-9, 5), priorphi = c(20, 1.5), priorsigma = 1, priorrho = c(4, 4), keeptime = "last",
  expert = list(correct_model_misspecification = TRUE)))[["user.self"]]
write.csv(cbind(as.matrix(fit$para[[1]]), seconds), row.names = FALSE)
"""


class Leverage(cz.FactorSV):
    def leverage(self):
        share = pm.Beta("share", 4, 4, dims="process")
        return pm.Deterministic("rho", 2 * share - 1, dims="process")


def row(draws, seconds):
    chain = draws[None]
    ess = min(arviz_stats.ess(chain), arviz_stats.ess(chain, method="tail", prob=0.05))
    error = draws.std() / np.sqrt(ess)
    return f"{draws.mean():.3f} ± {error:.3f} | {draws.std():.3f} | {ess / seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--series", default="VTI")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    given = parser.parse_args()
    y = pd.read_csv(given.data / "funds-18-returns.csv.gz", index_col=0)[given.series].dropna()
    y = y[y != 0].to_numpy()[-1000:]

    command, text = [given.rscript, "-e", PEER], "\n".join(map(str, y))
    printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    peer = pd.read_csv(io.StringIO(printed.stdout))
    spec = Leverage(0, priors={"mu": pm.Normal.dist(-9, 5), "sigma": pm.HalfNormal.dist(1)})
    began = time.process_time()
    fit = spec.fit(y[:, None], draws=4000, chains=1, cores=1, random_seed=1, progressbar=False)
    seconds = time.process_time() - began

    print("| | covzoo: mean | sd | ESS a second | stochvol: mean | sd | ESS a second |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in NAMES:
        ours = row(fit.idata["posterior"][name].to_numpy().ravel(), seconds)
        print(f"| `{name}` | {ours} | {row(peer[name].to_numpy(), peer['seconds'][0])} |")


if __name__ == "__main__":
    main()
