"""Whether a fit has converged, in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import ndtri

from covzoo.kernels.compiled import Array, Floats

GOOD_RHAT, GOOD_ESS = 1.01, 400
BAD_RHAT, BAD_ESS = 1.05, 100
# A run that stops when its estimate first passes 400 often has fewer in truth.
_ESS_TO_STOP = 500
ON_BOUNDARY = "It stopped on a boundary"
"""How an optimiser's problem begins if the optimum itself is sound."""
_FEWEST_DRAWS = 8
_NUMBERS_AT_ONCE = 1_000_000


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
    for names, draws in _variables(posterior):
        labels += names
        blocks.append(draws)
    values = np.concatenate(blocks, axis=2, dtype=float) if blocks else np.empty((1, 1, 0))
    return xr.DataArray(values, {"parameter": labels}, ("chain", "draw", "parameter"))


def mixing(posterior: xr.Dataset, *, tails: bool = False) -> pd.DataFrame:
    """ArviZ's rank R-hat and bulk effective draws, of each entry that is not constant.

    With ``tails``, the lesser of bulk and tail effective draws.

    ArviZ ranks one entry at a time, which is slow for thousands. Here they go in batches.
    """
    labels, rows = [], [np.empty((0, 2))]
    for names, draws in _variables(posterior):
        varying = np.flatnonzero((draws != draws[0, 0]).any(axis=(0, 1)))
        labels += [names[i] for i in varying]
        width = max(_NUMBERS_AT_ONCE // (draws.shape[0] * draws.shape[1]), 1)
        for first in range(0, len(varying), width):
            batch = draws[..., varying[first : first + width]]
            with np.errstate(all="ignore"):  # A stuck chain has no variance.
                batch = np.moveaxis(batch, 2, 0).astype(float, order="C")
                rows.append(_r_hat_and_ess(batch, tails))
    return pd.DataFrame(np.concatenate(rows), labels, ["r_hat", "ess"])


def _variables(posterior: xr.Dataset) -> Iterator[tuple[list[str], Array]]:
    for name, variable in posterior.data_vars.items():
        if variable.attrs.get("repeats") in posterior:
            continue
        variable = variable.transpose("chain", "draw", ...)
        axes = [map(str, variable[dim].to_numpy()) for dim in variable.dims[2:]]
        labels = [f"{name}[{', '.join(at)}]" if at else str(name) for at in product(*axes)]
        yield labels, variable.to_numpy().reshape(*variable.shape[:2], len(labels))


def _r_hat_and_ess(draws: Floats, tails: bool) -> Floats:
    """Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), from (entry, chain, draw)."""
    if draws.shape[2] < _FEWEST_DRAWS:
        return np.full((len(draws), 2), np.nan)
    halves = _split(draws)
    scores = _normal_scores(halves)
    ess = array_stats.ess(scores, method="identity")
    if tails:
        for quantile in np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True):
            below = (halves <= quantile).astype(float)
            ess = np.minimum(ess, array_stats.ess(below, method="identity"))
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.column_stack([np.fmax(_r_hat(scores), _r_hat(folded)), ess])


def _r_hat(draws: Floats) -> Floats:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Floats) -> Floats:
    """Normal quantiles of the ranks, with ties at their mean rank."""
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    steps = np.diff(np.take_along_axis(flat, order, 1), prepend=-np.inf, append=np.inf) != 0
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(steps[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(steps[:, 1:], places, count - 1)[:, ::-1], axis=1)
    quantiles = ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last[:, ::-1]], 1)
    scores[np.isnan(flat).any(axis=1)] = np.nan
    return scores.reshape(draws.shape)


def shortfall(watched: xr.Dataset) -> tuple[float, str]:
    """How many times as long the chains should be to stop, and their state in a few words.

    At 1 or less they pass :func:`judge` with room to spare, in the tails too.
    """
    for tails in (False, True):  # The tails cost twice as much again, and seldom decide.
        table = mixing(watched, tails=tails).fillna({"r_hat": np.inf, "ess": 1.0})
        r_hat, ess = (np.inf, 1.0) if table.empty else (table.r_hat.max(), table.ess.min())
        # The square of R-hat exceeds one by an amount that falls as one over the draws.
        factor = max(_ESS_TO_STOP / ess, (r_hat**2 - 1) / (GOOD_RHAT**2 - 1))
        if factor > 1:
            break
    return float(factor), f"R-hat {r_hat:.3f}, {ess:.0f} effective"


def judge(idata: xr.DataTree) -> Verdict:
    """The verdict on a fit. A fit without MCMC reports through ``attrs["optimiser_problem"]``."""
    if "members" in idata.children:  # A pool is as sound as its worst member.
        each = {
            member.attrs["member"]: judge(member) for member in idata["members"].children.values()
        }
        name = max(each, key=lambda name: ("good", "rough", "bad").index(each[name].level))
        if each[name].converged:
            return Verdict("good", "Every member of the pool converged.")
        return Verdict(each[name].level, f"In {name!r}: {each[name].headline}", each[name].details)
    if problem := idata.attrs.get("optimiser_problem"):
        if problem.startswith(ON_BOUNDARY):
            return Verdict(
                "rough", "The optimiser found an optimum at the model's edge.", (problem,)
            )
        return Verdict("bad", "The optimiser did not find a trustworthy optimum.", (problem,))
    if "sample_stats" not in idata.children:
        if idata.attrs.get("method") in ("map", "ml"):
            return Verdict("good", "The optimiser converged.")
        return Verdict("good", "This fit needed no sampling, so there are no chains to check.")
    posterior = idata["posterior"].to_dataset()
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _FEWEST_DRAWS:
        return Verdict("bad", f"Not converged: {draws} draws are too few to judge. Raise draws=.")
    # Draws that are not finite have no ranks, and must not pass for good ones.
    table = mixing(posterior).fillna({"r_hat": np.inf, "ess": 1.0})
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
    which = ", ".join(
        f"{n} of {name}" if posterior[name].ndim > 2 else name for name, n in variables.items()
    )
    bad = table.r_hat.max() > BAD_RHAT or table.ess.min() < BAD_ESS
    headline = (
        f"{'Not converged' if bad else 'Nearly converged'}: {len(doubtful)} of {len(table)} "
        f"parameters ({which}) have an R-hat above {GOOD_RHAT} or under {GOOD_ESS} effective draws."
    )
    factor = int(np.clip(np.ceil(1.5 * GOOD_ESS / table.ess.min()), 2, 10))
    thin = int(idata.attrs.get("thin", 1))
    details.append(
        f"Try draws={draws * factor}, or thin={thin * factor} to save memory. "
        f"fit = fit.extend({draws * (factor - 1)}) goes on from here."
    )
    if table.r_hat.max() > 1.2 and chains > 1:
        details.append(
            "If the chains still disagree, they are in different modes: look at the traces, tune "
            "for longer, and try a smaller model or firmer priors."
        )
    return Verdict("bad" if bad else "rough", headline, tuple(details), tuple(doubtful.index))
