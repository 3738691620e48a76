"""The contract of a model's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.margins import LANES, MANY_ASSETS, Laws, Margins, margins_of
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

    def reopen(self) -> None:
        """Add to a loaded fit what an older release did not save."""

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

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        """Each day's forecast from the days before it, at least from day ``first`` on.

        A forecast that has to be simulated takes about this many ``lanes``.
        """
        raise self.lacks("checks of its one-day forecasts")

    def margins(self, first: int, weights: Floats) -> Margins:
        """Those forecasts against the data, for each asset and each row of ``weights``."""
        y = self.record.data["y"].to_pandas()
        lanes = LANES // 2 if y.shape[1] > MANY_ASSETS else LANES
        return margins_of(self.one_day_laws(first, lanes), y, weights).since(first)

    def replicate(self, rng: np.random.Generator) -> tuple[xr.DataArray, xr.DataArray]:
        """For a record of one draw: each day's log density, and a draw from its forecast."""
        y = self.record.data["y"]
        drawn, densities = np.full(y.shape, np.nan), []
        for laws in self.one_day_laws(0, 1):
            lanes = laws.draw(rng)
            drawn[laws.days] = lanes if isinstance(laws.days, slice) else lanes[0]
            densities.append(laws.log_density)
        if None in densities:
            return self.log_predictive(None), y.copy(data=drawn)
        return xr.DataArray(densities, [y["time"]]), y.copy(data=drawn)

    def replicates(
        self, samples: Array, rng: np.random.Generator, **of: str
    ) -> Iterator[tuple[Array, Array]]:
        """:meth:`replicate` at each of these draws, counted with the chains end to end."""
        for sample in samples:
            place = divmod(int(sample), self.record.idata["posterior"].sizes["draw"])
            one = replace(self, record=self.record.at_draw(*place, int(rng.integers(2**31))))
            density, drawn = one.replicate(rng, **of)
            yield density.to_numpy(), drawn.to_numpy()

    @property
    def replicates_slowly(self) -> bool:
        """Whether each draw takes a run of a particle filter."""
        return "paths" in self.record.idata.children

    def whole_draws(self) -> Array:
        """The draws of each chain at which every parameter is kept."""
        return np.arange(self.record.idata["posterior"].sizes["draw"])

    def parameters(self, samples: Array) -> list[dict[str, Array]]:
        """What the graph needs to simulate a panel, at such draws with the chains end to end."""
        return self.record.parameters(samples)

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
