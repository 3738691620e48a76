"""The marginal likelihood of a fit."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.diagnostics.bridge import bridge
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.card import card
from covzoo.models.core.fit import Fit
from covzoo.models.core.priors import require_proper
from covzoo.models.inference.edits import fingerprint
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction

LARGEST_ERROR = 1.0
"""Beyond this, a log Bayes factor can land in the wrong class of Kass and Raftery's scale."""
_GROUP = "marginal_likelihood"


@dataclass(frozen=True)
class MarginalLikelihood:
    """log p(data | model), with its Monte Carlo standard error and how it was found."""

    log_value: float
    se: float
    method: str

    def _repr_html_(self) -> str:
        facts = {"Monte Carlo error": f"{self.se:.2g}", "Method": self.method}
        return card(f"Log marginal likelihood {self.log_value:,.2f}", facts)


def marginal_likelihood(
    fit: Fit, *, random_seed: int | None = None, **options: int | str | None
) -> MarginalLikelihood:
    """The probability of the data under a model, with its parameters integrated out.

    The result is stored in ``fit.idata``, so it is saved with the fit, and a later call without
    arguments returns it at once. It warns if the error is too large to compare models by.

    Parameters
    ----------
    random_seed : int, optional
        By default the fit's own.
    **options
        How hard to work. Bridge sampling takes ``evaluations`` (4,000) of the likelihood;
        docs/filtering.md lists those of factor SV.
    """
    require_posterior(fit)
    if _GROUP not in fit.idata.children or options or random_seed is not None:
        if fit.record.stamp and fit.record.stamp != fingerprint(fit.model):
            raise CovzooError(
                "The model of this fit has been changed since, as by pm.set_data. Change it back, "
                "or build a new model for each fit."
            )
        rng = fit.record.rng(random_seed)
        found = fit.results.marginal_likelihood(rng, **options)
        log_value, se, method = found or _from_the_graph(fit, rng, **options)
        numbers = {"log_value": float(log_value), "se": float(se)}
        fit.idata[_GROUP] = xr.DataTree(xr.Dataset(numbers, attrs={"method": method}))
    stored = fit.idata[_GROUP]
    result = MarginalLikelihood(
        stored["log_value"].item(), stored["se"].item(), stored.attrs["method"]
    )
    if not result.se <= LARGEST_ERROR:
        warn(
            f"The marginal likelihood's standard error is {result.se:.2g}, too large to decide "
            'between close models. Fit with more draws, or use cz.compare(fits, method="lfo").'
        )
    return result


def require_posterior(fit: Fit) -> None:
    """Refuse a fit whose draws are not the posterior of its data."""
    if "fitted_days" in fit.idata.attrs:
        raise CovzooError(
            "This fit was updated, so its draws are not the posterior of all its days. Take the "
            "marginal likelihood of the fit before the update, or fit again."
        )
    if fit.idata.attrs["method"] in ("map", "ml"):
        raise CovzooError(
            'A marginal likelihood needs posterior draws. Fit with method="mcmc", or compare '
            'point estimates with cz.compare(fits, method="lfo").'
        )


def _from_the_graph(
    fit: Fit, rng: np.random.Generator, *, evaluations: object = 4000
) -> tuple[float, float, str]:
    evaluations = whole_number("evaluations", evaluations, 100)
    model, posterior = fit.model, fit.idata["posterior"]
    require_proper(model)
    logp = NumpyFunction(model.logp())
    if not model.free_RVs:
        return float(logp({})), 0.0, "exact"
    graph = Graph(model)
    if latent := [name for name in graph.free if name not in posterior]:
        raise CovzooError(
            f"The fit keeps no draws of {latent[0]!r}, so its marginal likelihood cannot be "
            'estimated. Use cz.compare(fits, method="lfo").'
        )

    default = graph.default_point
    continuous = [key for key, value in default.items() if value.dtype.kind == "f"]
    discrete = [key for key in default if key not in continuous]
    size = sum(default[key].size for key in continuous)
    shape = posterior[next(iter(graph.free))].shape
    if shape[0] * shape[1] < 4 * size + 40:
        raise CovzooError(
            f"Bridge sampling over {size} parameters needs at least {4 * size + 40} draws in all, "
            f'and this fit has {shape[0] * shape[1]}. Raise draws=, or compare with method="lfo".'
        )
    base, natural = graph.read(default), {name: fit.record.draws(name) for name in graph.free}
    draws = [
        graph.write(base, {name: np.asarray(values[i]) for name, values in natural.items()})
        for i in range(shape[0] * shape[1])
    ]

    def table(keys: list[str]) -> Array:
        rows = [np.concatenate([np.empty(0), *(np.ravel(d[key]) for key in keys)]) for d in draws]
        return np.array(rows).reshape(*shape[:2], len(rows[0]))

    def density(point: Floats, state: Array) -> float:
        values, rest = {}, np.concatenate([point, state])
        for key in continuous + discrete:
            like = default[key]
            values[key] = rest[: like.size].reshape(like.shape).astype(like.dtype)
            rest = rest[like.size :]
        return float(logp(values))

    try:
        with np.errstate(all="ignore"):
            estimate = bridge(density, table(continuous), table(discrete), evaluations, rng)
    except np.linalg.LinAlgError as error:
        raise CovzooError(
            "Some parameter's chains never moved, so the marginal likelihood cannot be estimated. "
            "Look at cz.summary(fit), and tune for longer."
        ) from error
    return *estimate, "bridge sampling"
