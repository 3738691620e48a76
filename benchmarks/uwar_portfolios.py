"""Section 6.3 of the UWAR paper: portfolios from four models' forecasts, on its currencies.

    python benchmarks/uwar_portfolios.py

Each day of 2002 to 2009 takes the portfolio of least forecast variance with a fixed expected
return, under the mean of 1999 to 2001. UWAR finds A anew each day, as in the paper. DCC and the
latent Wishart model, which the paper also refits daily, are fitted once to the days before 2002 and
then only filter. Figures are over those of the random walk with delta = 0.7, as the paper gives no
target return.
"""

import time
import warnings

import measure  # noqa: F401  (It sets one thread.)
import numpy as np
import pandas as pd

import covzoo as cz

RATES = cz.datasets.fx(["CAD", "EUR", "JPY", "GBP", "AUD"], end="2009")
EARLY, LATER = RATES[:"2001"], RATES["2002":]
MEAN = EARLY.mean()
KNOWN = {"mean": MEAN, "initial_covariance": EARLY.cov()}
PRINTED_RISK = {"UWAR": 0.0013, "random walk": 0.0193, "latent Wishart": 0.0012, "DCC": 0.0019}
PRINTED_SHARPE = {"UWAR": 0.945, "random walk": 0.566, "latent Wishart": 0.947, "DCC": 0.839}


def uwar():
    spec = cz.UWAR(A="full", delta=0.7, priors="paper", online=True, **KNOWN)
    return spec.fit(LATER, method="map").idata["online"]["covariance"]


def random_walk(delta=0.7):
    return cz.one_step(cz.UWAR(delta=delta, **KNOWN).fit(LATER), fitted=True)["covariance"]


def dcc():
    return cz.DCC().fit(EARLY - MEAN, method="ml").update(LATER - MEAN).covariance()[len(EARLY) :]


def latent_wishart():
    run = {"draws": 150, "tune": 150, "chains": 1, "cores": 1, "progressbar": False}
    fit = cz.LatentWishart().fit((EARLY - MEAN)[-250:], random_seed=1, paths=10, **run)
    forecasts = []
    for day in range(len(LATER)):
        forecasts.append(fit.forecast(1, draws=500).covariance[0])
        fit = fit.update((LATER - MEAN)[day : day + 1], particles=500)
    return forecasts


def portfolio(covariance):
    """The mean forecast variance, the mean conditional Sharpe ratio, and the realised variance."""
    direction = np.linalg.solve(np.asarray(covariance), MEAN.to_numpy())
    precision = direction @ MEAN.to_numpy()
    errors = (direction * (LATER - MEAN).to_numpy()).sum(axis=1) / precision
    return np.mean(1 / precision), np.sqrt(precision).mean(), np.mean(errors**2)


def main():
    warnings.simplefilter("ignore", cz.CovzooWarning)
    models = {
        "random walk": random_walk,
        "UWAR": uwar,
        "DCC": dcc,
        "latent Wishart": latent_wishart,
        "random walk, delta = 0.95": lambda: random_walk(0.95),
    }
    rows = {name: portfolio(forecasts()) for name, forecasts in models.items()}
    table = pd.DataFrame(rows, ["forecast risk", "Sharpe ratio", "realised risk"]).T
    table = table.assign(**{"printed risk": PRINTED_RISK, "printed Sharpe": PRINTED_SHARPE})
    print((table / table.loc["random walk"]).round(2).to_string())
    print(f"{time.process_time():.0f} CPU s.")


if __name__ == "__main__":
    main()
