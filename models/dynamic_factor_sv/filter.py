"""Predictive densities and updates of a dynamic factor SV fit: an equal mixture of lanes."""

from collections import deque

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from covzoo.kernels.compiled import Floats
from covzoo.models.core.margins import Laws
from covzoo.models.core.record import Record
from covzoo.models.dynamic_factor_sv.lanes import Belief, Lanes, daily_terms
from covzoo.models.dynamic_factor_sv.one_day import observe
from covzoo.models.dynamic_factor_sv.simulation import Paths
from covzoo.models.parts.particle_filter import ParticleFilter

_LANES = 16
_WARM_UP = 1000  # The filter reaches the end of the fitted days through this many of them.


class DynamicFilter(ParticleFilter):
    """A cloud is a packed belief. A step takes a day's returns, then any means and offsets.

    A return of exactly zero is missing, as it is in the fit.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record, min(_LANES, len(record.draws("mu", "paths"))))
        self.lanes, self.terms = Lanes(record, self.particles), daily_terms(record)
        self.offset = np.zeros(1)

    def belief(self, cloud: Floats) -> Belief:
        return self.lanes.unpacked(cloud)

    def start(self, rng: np.random.Generator) -> Floats:
        return self.lanes.before_first_day().packed()

    def after_fit(self) -> Floats:
        # A draw of the last day's state is a point, which would take months to forget its noise.
        if DynamicFilter not in self.record.cache:
            days = self.fitted_days(max(self.record.data.sizes["time"] - _WARM_UP, 0))
            self.record.cache[DynamicFilter] = deque(days, maxlen=1)[0][1]
        return self.record.cache[DynamicFilter]

    def returns(self, new: pd.DataFrame | None = None) -> Floats:
        y, record = super().returns(new), self.record
        if self.terms is None:
            return np.where(y == 0, np.nan, y)
        data = record.data if new is None else record.extended(new.index, y=y)
        mean, offset = self.terms.on(data, len(y))(self.medians())
        return np.c_[np.where(y == 0, np.nan, y), mean, offset]

    def medians(self) -> dict[str, Floats]:
        names = map(str, self.record.idata["posterior"].data_vars)
        return {name: np.median(self.record.draws(name), axis=0) for name in names}

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        belief, (y, mean, self.offset) = self.lanes.next_day(self.belief(cloud)), self._parts(y)
        if np.isnan(y).all():
            return 0.0, belief.packed()
        densities, belief = observe(self.lanes, belief, y - mean, self.offset, rng)
        return float(logsumexp(densities) - np.log(len(densities))), belief.packed()

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        owner = np.arange(lanes) * self.particles // lanes
        return Paths(self.lanes, self.belief(cloud), owner, rng).next_laws(day, *self._parts(y)[1:])

    def _parts(self, y: Floats) -> list[Floats]:
        if self.terms is None:
            return [y, np.zeros(self.lanes.assets), np.zeros(1)]
        return np.split(y, [self.lanes.assets, 2 * self.lanes.assets])

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        """For each lane, the log variances' means and variances, and the loadings.

        The loadings' uncertainty counts as the assets' own variance.
        """
        belief, assets = self.belief(cloud), self.lanes.assets
        mean, variance = self.lanes.log_variances(belief)
        mean += self.offset
        expected = np.exp(mean + variance / 2)
        blur = (expected[:, None, assets:] @ belief.loadings_var)[:, 0]
        mean[:, :assets] += np.log1p(blur / expected[:, :assets])
        return np.hstack([mean, variance, belief.loadings.reshape(len(mean), -1)])

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        """Forecasts start from the cloud itself."""
