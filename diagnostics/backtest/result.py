"""A finished backtest."""

from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from covzoo.data.labels import day_name, listed
from covzoo.diagnostics.backtest.plots import PLOTS, PlotKind
from covzoo.diagnostics.backtest.report import cell_output, report, verdict
from covzoo.diagnostics.backtest.tables import Tables, chosen_horizon, span
from covzoo.models.core.options import require_choice


class Backtest(Tables):
    """The result of ``covzoo.backtest``. Where ``horizon`` is left out, it is the shortest.

    Attributes
    ----------
    forecasts : xarray.Dataset
        Over (model, time, horizon, ...), where ``time`` is the day that was forecast:
        ``log_predictive`` and its Monte Carlo error ``log_predictive_se``; ``covariance``, and
        ``summed_covariance`` of all days since the origin; ``value_at_risk`` and
        ``expected_shortfall``. ``scored`` (time, asset) marks the returns that every model's
        density is of, and ``whole`` the days that have any. ``held`` (time, horizon, asset) marks
        the assets that portfolios hold.
    refits : DataFrame
        A row for each fit: the spec that was chosen, its convergence, and any warning or error.
    data : xarray.Dataset
        The returns ``y``, and ``rcov`` if it was given, up to the last scored day.
    """

    def __repr__(self) -> str:
        days = self.forecasts.indexes["time"]
        return (
            f"<Backtest of {listed(self.refits.index.unique('model'))} on {span(self, len(days))}, "
            f"{day_name(days[0])} to {day_name(days[-1])}>"
        )

    def _repr_html_(self) -> str:
        return cell_output(self)

    def plot(
        self,
        kind: PlotKind = "bayes-factors",
        horizon: int | None = None,
        *,
        figure: Figure | None = None,
    ) -> Figure:
        """Draw "bayes-factors", "term-structure", "losses", "tests", "risk" or "portfolios"."""
        require_choice("kind", kind, PlotKind)
        return PLOTS[kind](self, chosen_horizon(self, horizon), figure)

    def verdict(self) -> str:
        """Which model wins, and whether the gap is beyond noise."""
        return str(verdict(self))

    def report(self, path: str | PathLike[str] = "backtest.html") -> Path:
        """Write one self-contained HTML page with the verdict, the plots and the tables."""
        return report(self, path)
