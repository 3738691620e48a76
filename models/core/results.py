"""The contract of a model's results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record


@dataclass
class Results:
    """What follows from one fit's draws. A family overrides those that it can give.

    An override may take further keywords, which the user can then pass.
    """

    record: Record

    def complete(self, paths: int) -> None:
        """Add to a new fit what later results start from, for ``paths`` draws of each chain."""

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        """Posterior draws of the entries ``[rows[i], columns[i]]``: (sample, time, entry)."""
        raise self.lacks("covariance paths")

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats | None:
        """A better posterior mean (time, entry) than :meth:`covariance_draws` gives, if any."""
        return None

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        raise self.lacks("forecasts")

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        raise self.lacks("log_predictive")

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        """Log densities (path, i) of the returns ``y[i]``, ``steps[i]`` days after the fit's last.

        Each is given one simulated path, so the densities' mean is the predictive density. The
        steps rise.
        """
        raise self.lacks("densities beyond one day ahead")

    def update(self, new: Data) -> xr.DataTree:
        raise self.lacks("update")

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        """The log marginal likelihood, its standard error and the method's name.

        None leaves it to bridge sampling on the graph, which suits models without latent paths.
        """
        return None

    def notes(self) -> list[str]:
        """Sentences on how the data were treated, for the report and the command line."""
        return []

    def checks(self) -> dict[str, Check]:
        """Plots and tables of this model's own."""
        return {}

    def lacks(self, what: str) -> CovzooError:
        """The refusal of a result."""
        if self.record.lost:
            return CovzooError(
                f"This fit is of a class of your own, which it needs for {what}. Import the "
                "class, and give the spec back with cz.load(path, spec=...)."
            )
        return CovzooError(f"This model does not offer {what}.")
