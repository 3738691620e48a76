"""Whether a fit has converged, in words."""

import warnings
from dataclasses import dataclass

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

GOOD_RHAT, GOOD_ESS = 1.01, 400
BAD_RHAT, BAD_ESS = 1.05, 100
_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Verdict:
    """``level`` is "good", "rough" or "bad"; ``doubtful`` names the parameters, worst first."""

    level: str
    headline: str
    details: tuple[str, ...] = ()
    doubtful: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.level == "good"

    def __str__(self) -> str:
        return " ".join((self.headline, *self.details))


def scalar_draws(posterior: xr.Dataset) -> xr.DataArray:
    """Every entry of every variable, as (chain, draw, parameter) with labels like ``B[EUR, 1]``."""
    labels, blocks = [], []
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        axes = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            where = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
            labels.append(f"{name}[{where}]" if axes else str(name))
        blocks.append(variable.to_numpy().reshape(*variable.shape[:2], -1).astype(float))
    values = np.concatenate(blocks, axis=2) if blocks else np.empty((1, 1, 0))
    return xr.DataArray(values, {"parameter": labels}, ("chain", "draw", "parameter"))


def mixing(posterior: xr.Dataset) -> pd.DataFrame:
    """Rank R-hat and bulk effective draws of each entry that is not constant."""
    draws = scalar_draws(posterior)
    draws = draws.isel(parameter=(draws != draws[0, 0]).any(("chain", "draw")).to_numpy())
    if not draws.size:
        return pd.DataFrame({"r_hat": [], "ess": []})
    # R-hat needs two chains; the halves of a single one stand in for them.
    halves = draws
    if draws.sizes["chain"] == 1:
        half = draws.sizes["draw"] // 2
        halves = xr.concat([draws[:, :half], draws[:, half : 2 * half]], "chain")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        r_hat, ess = arviz_stats.rhat(halves), arviz_stats.ess(draws)
    return pd.DataFrame({"r_hat": r_hat.to_numpy(), "ess": ess.to_numpy()}, draws["parameter"])


def judge(idata: xr.DataTree) -> Verdict:
    """The verdict on a fit. A fit without MCMC reports through ``attrs["optimiser_problem"]``."""
    if problem := idata.attrs.get("optimiser_problem"):
        return Verdict("bad", "The optimiser did not find a trustworthy optimum.", (problem,))
    if "sample_stats" not in idata.children:
        return Verdict("good", "This fit needed no sampling, so there are no chains to check.")
    posterior = idata["posterior"].to_dataset()
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _FEWEST_DRAWS:
        return Verdict("bad", f"Not converged: {draws} draws are too few to judge. Raise draws=.")
    table = mixing(posterior)
    if table.empty:
        return Verdict("bad", "Not converged: the chains never moved. Check the priors.")

    doubtful = table[(table.r_hat > GOOD_RHAT) | (table.ess < GOOD_ESS)].sort_values("ess")
    divergences = int(idata["sample_stats"].to_dataset().get("diverging", np.zeros(1)).sum())
    extremes = (
        f"The largest R-hat is {table.r_hat.max():.3f} ({table.r_hat.idxmax()}), and the fewest "
        f"effective draws are {table.ess.min():.0f} ({table.ess.idxmin()})."
    )
    details = [extremes]
    if divergences:
        details.append(f"NUTS diverged {divergences} times: tune longer, or reparameterise.")
    if chains == 1:
        details.append("One chain cannot show a second mode; run four to be sure.")
    if doubtful.empty:
        if divergences:
            return Verdict("rough", "The chains agree, but may be biased.", tuple(details))
        headline = f"Converged: all {len(table)} parameters are reliably estimated."
        return Verdict("good", headline, tuple(details))

    variables = doubtful.index.str.split("[").str[0].value_counts(sort=False)
    which = ", ".join(f"{count} of {name}" for name, count in variables.items())
    bad = table.r_hat.max() > BAD_RHAT or table.ess.min() < BAD_ESS
    headline = (
        f"{'Not converged' if bad else 'Nearly converged'}: {len(doubtful)} of {len(table)} "
        f"parameters ({which}) have an R-hat above {GOOD_RHAT} or under {GOOD_ESS} effective draws."
    )
    factor = int(np.clip(np.ceil(1.5 * GOOD_ESS / table.ess.min()), 2, 10))
    thin = int(idata.attrs.get("thin", 1))
    details.append(f"Try draws={draws * factor}, or thin={thin * factor} to save memory.")
    if table.r_hat.max() > 1.2 and chains > 1:
        details.append(
            "If the chains still disagree, they are in different modes: look at the traces, tune "
            "for longer, and try a smaller model or firmer priors."
        )
    return Verdict("bad" if bad else "rough", headline, tuple(details), tuple(doubtful.index))
