"""The latent Wishart models, as in Jin and Maheu (2009), section 3.1.2."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.packed import triangle, unpack
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data
from covzoo.models.core.priors import parameter, require_between
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference
from covzoo.models.parts.inverse_wishart import InverseWishart
from covzoo.models.parts.moments import MATRIX, moments_dataset
from covzoo.models.rivals.latent_wishart.law import (
    LATENT_WISHART,
    StandardisedGamma,
)
from covzoo.models.rivals.latent_wishart.results import LatentWishartResults, with_precisions
from covzoo.models.rivals.latent_wishart.sweep import LatentWishartInference

MOST_ASSETS = 5


@dataclass(frozen=True)
class LatentWishart(Spec):
    """Normal returns whose unseen precision matrix is Wishart around a power of yesterday's.

    With each series divided by its root mean square::

        y[t] ~ Normal(0, X[t]^-1)
        X[t] ~ Wishart(nu, S / nu)
        S = A^(1/2) X[t - 1]^d A^(1/2)           form="philipov-glickman"
        S = X[t - 1]^(d/2) A X[t - 1]^(d/2)      form="asai-mcaleer"

    The graph holds each X through its Bartlett factor: ``chi`` and ``noise``. It is fitted by MCMC
    only, to between 2 and 5 assets.

    Parameters
    ----------
    form : {"philipov-glickman", "asai-mcaleer"}
    priors : "paper" or dict, optional
        For any of ``A``, ``d`` and ``nu``. "paper" takes Jin and Maheu's priors for their own
        model, and leaves the returns in their units.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY"], start="2009-10", end="2009")
    >>> cz.LatentWishart("asai-mcaleer").fit(returns).correlation([0.05, 0.95])
    """

    form: Literal["philipov-glickman", "asai-mcaleer"] = "philipov-glickman"

    command_name = "latent-wishart"

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("A", "d", "nu")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self.priors, "d", -1, 1)

    @property
    def _outside(self) -> bool:
        return self.form == "philipov-glickman"

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = moments_dataset(data, mean=False)
        if not 2 <= (size := dataset.sizes["asset"]) <= MOST_ASSETS:
            raise CovzooError(
                f"LatentWishart takes 2 to {MOST_ASSETS} assets, not {size}: its sampler is too "
                "slow beyond that. Use FactorSV or UWAR."
            )
        require_between(self.priors, "nu", size, np.inf)
        return with_precisions(dataset, standardise=self.priors != "paper")

    def graph(self, data: xr.Dataset) -> pm.Model:
        assets, size = data.indexes["asset"], data.sizes["asset"]
        rows, columns = triangle(size)
        entries = np.array(
            [f"{assets[i]}, {assets[j]}" for i, j in zip(rows, columns, strict=True)]
        )
        coords = {dim: data.indexes[dim] for dim in data.indexes}
        with pm.Model(coords=coords | {"entry": entries, "pair": entries[rows > columns]}) as model:
            d = parameter("d", (), self.priors, lambda: pm.Uniform("d", -1, 1))
            nu = parameter("nu", (), self.priors, partial(_degrees, size + 1))
            A = parameter("A", MATRIX, self.priors, partial(self._scale_matrix, data, d, nu))
            shape, standard = (nu - np.arange(size)) / 2, StandardisedGamma()
            chi = pm.Gamma("chi", shape, 0.5, dims=("time", "asset"), default_transform=standard)
            noise = pm.Normal("noise", 0, 1, dims=("time", "pair"))
            settings = data["first"].to_numpy(), self._outside, data["scale"].to_numpy()
            y, mean = data["y"].to_numpy(), call_hook(self.mean_term, data, data["y"])
            LATENT_WISHART.observe("y", chi, noise, A, d, nu, *settings, observed=y, mean=mean)
        return model

    def inference(self) -> Inference:
        return LatentWishartInference(self._outside)

    def results(self, record: Record) -> Results:
        return LatentWishartResults(record, self._outside)

    def _scale_matrix(self, data: xr.Dataset, d: Variable, nu: Variable) -> Variable:
        size = data.sizes["asset"]
        if self.priors == "paper":
            return InverseWishart("A", size + 1, np.eye(size), dims=MATRIX)
        # The data fix the level that log X returns to; A itself is tied to d and nu.
        centre = data["log_precision"].to_numpy()[triangle(size)]
        level = unpack(pm.Normal("level", centre, 0.5, dims="entry"), size)
        exponent = (1 - d) * level + (size + 1) / (2 * nu) * np.eye(size)
        return pm.Deterministic("A", pt.linalg.expm(exponent), dims=MATRIX)


def _degrees(least: int) -> Variable:
    return pm.Deterministic("nu", least + pm.Exponential("nu_excess", scale=100))
