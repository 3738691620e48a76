"""Whether a model describes the data, judged by its one-day forecasts."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import day_name
from covzoo.diagnostics.checks import plots, scores
from covzoo.diagnostics.checks.cures import cure
from covzoo.diagnostics.checks.faults import KINDS, OF_PAIRS, Fault, primary, run_tests
from covzoo.diagnostics.checks.pairs import chosen_pairs, sums_and_differences
from covzoo.kernels.compiled import Floats
from covzoo.models.core.card import card
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import by_asset
from covzoo.models.core.options import Data, Labelled, require_choice
from covzoo.models.inference.convergence import Verdict

PlotKind = Literal["calibration", "time"]
_WORST_DAYS, _FEW_DAYS = 10, 250
_SIZES = {
    "variance": "what came over the forecast; 1 is right",
    "tails": "robust kurtosis of the normal scores; 3 is right",
    "clustering": "correlation of a surprise's size with earlier ones",
    "asymmetry": "correlation of a surprise's size with earlier falls",
    "correlation": "what came less the forecast, in Fisher's z",
    "break": "the largest step of that miss",
    "cross products": "correlation of that miss with earlier ones",
    "tails of spreads": "robust kurtosis of a pair's difference; 3 is right",
}


def check_fit(
    fit: Fit, new: Data | None = None, *, weights: Labelled | None = None, **more: Any
) -> "FitCheck":
    """Test a fit's one-day forecasts for what volatility models get wrong.

    Parameters
    ----------
    new : DataFrame or array, optional
        Days after the fit's. Left out, the fitted days are taken.
    weights : sequence, dict or Series, optional
        The portfolio that is checked beside the assets. By default its weights are equal.
    **more
        What ``fit.update`` takes with the new days, such as ``x``.
    """
    if not isinstance(fit, Fit):
        raise CovzooError(f"check_fit takes the result of spec.fit, not a {type(fit).__name__}.")
    with np.errstate(all="ignore"):
        return FitCheck(fit, new, weights, more)


class FitCheck:
    """The result of :func:`check_fit`.

    Attributes
    ----------
    faults : list of str
        Those that were found, in a few words each. It is empty if the model fits.
    table : DataFrame
        A row for each test.
    by_series, by_pair : DataFrame
        Each test's effect, worst rows first.
    worst_days : DataFrame
    """

    def __init__(
        self, fit: Fit, new: Data | None, weights: Labelled | None, more: dict[str, Any]
    ) -> None:
        data, assets, size = fit.record.data, fit.assets, len(fit.assets)
        if "y" in data:
            y = data["y"].to_numpy()
            scale = np.sqrt(np.nanmean(y * y, axis=0))
        else:
            y = np.einsum("tii->ti", data["rcov"].to_numpy())
            scale, y = np.sqrt(np.nanmean(y, axis=0)), 0 * y
        pairs, blind = chosen_pairs(y)
        held = _portfolio(y, weights, assets)
        margins = fit.margins(new, np.r_[held, sums_and_differences(pairs, scale)], **more)
        if len(margins.time) < scores.FEWEST_DAYS:
            raise CovzooError(
                f"{len(margins.time)} days are too few to judge a model by; it takes "
                f"{scores.FEWEST_DAYS}. fit.pit() and fit.residuals() work on any number."
            )
        count, signed = size + len(held), margins.of == "returns"
        pit = margins.pit.copy()
        if signed and not fit.spec.of_rcov and _skips_zeros(fit):
            pit[:, :size][margins.value[:, :size] == 0] = np.nan
        z = scores.normal_scores(pit, signed)
        ratios = np.square(margins.residuals) if signed else margins.value / margins.mean
        ratio = pd.DataFrame(ratios).where(np.isfinite(z)).mean().to_numpy()[:count]
        sums, spreads = np.hsplit(z[:, count:], 2)
        misses = scores.correlation_misses(sums, spreads)
        every = size * (size - 1) // 2
        self._tests, self._found = run_tests(
            z[:, :count], ratio, misses, spreads, signed, blind, every
        )
        if not np.isfinite(self._tests["variance"].z).any():
            raise CovzooError("No series has enough days with a sound forecast to judge it by.")

        portfolio = "equal weights" if weights is None else "the portfolio"
        self._series = assets + [portfolio] * len(held)
        self._pairs = [f"{assets[i]} and {assets[j]}" for i, j in pairs]
        self._spec, self._new, self._assets, self._signed = fit.spec, new is not None, size, signed
        self._margins, self._pit, self._z = margins, pit[:, :count], z[:, :count]
        self._misses, self._blind = misses, blind
        self._faults = primary(self._found)
        self.faults = [KINDS[fault.kind].words for fault in self._faults]

    def __repr__(self) -> str:
        verdict = self.verdict()
        return "\n".join((verdict.headline, *verdict.details))

    def _repr_html_(self) -> str:
        return card("Does it fit?", verdict=self.verdict(), table=self.table.round(3))

    def verdict(self) -> Verdict:
        """In plain words, with the option or edit that addresses each fault."""
        days = f"{len(self._margins.time):,} {'new' if self._new else 'fitted'} days"
        days += "" if self._signed else "' realized variances"
        if self._faults:
            count = f"{len(self._faults)} fault{'s' * (len(self._faults) > 1)}"
            headline = f"Does not fit: the one-day forecasts of {days} show {count}."
            return Verdict("bad", headline, tuple(map(self._sentence, self._faults)))
        headline = (
            f"Fits: {len(self._tests)} tests of the one-day forecasts of {days} find no fault."
        )
        few = ("So few days show only gross faults.",) * (len(self._margins.time) < _FEW_DAYS)
        return Verdict("good", headline, few)

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = {}
        for name, test in self._tests.items():
            if np.isfinite(test.z).any():
                worst = np.nanargmax(np.abs(test.z))
                sizes, names = _natural(name, test.size), self._columns(name)
                typical = sizes[: self._blind if name in OF_PAIRS else self._assets]
                found = [KINDS[f.kind].words for f in self._faults if KINDS[f.kind].test == name]
                if not found and any(KINDS[f.kind].test == name for f in self._found):
                    found = ["follows from another"]
                rows[name] = (
                    *(", ".join(found) or "none", pd.Series(typical).median()),
                    *(sizes[worst], names[worst], _SIZES[name]),
                )
        columns = ["fault", "typical", "worst", "worst in", "what is measured"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("test")

    @cached_property
    def by_series(self) -> pd.DataFrame:
        table = self._by_column([name for name in self._tests if name not in OF_PAIRS], "series")
        seen = pd.DataFrame(self._pit, columns=self._series).loc[
            :, lambda t: ~t.columns.duplicated()
        ]
        tail = (seen < 0.01) if self._signed else (seen > 0.99)
        return table.join((100 * tail.sum() / seen.count()).rename("% of days past the 1 % limit"))

    @cached_property
    def by_pair(self) -> pd.DataFrame:
        return self._by_column([name for name in self._tests if name in OF_PAIRS], "pair")

    @cached_property
    def worst_days(self) -> pd.DataFrame:
        margins, size = self._margins, self._assets
        z, residuals = np.nan_to_num(np.abs(self._z[:, :size])), margins.residuals[:, :size]
        # Far out, the scores stop at the limit of a probability's precision.
        surprise = z + 1e-6 * np.nan_to_num(np.abs(residuals))
        days = np.argsort(-surprise.max(axis=1), kind="stable")[:_WORST_DAYS]
        which = surprise[days].argmax(axis=1)
        table = {
            "series": np.array(self._series)[which],
            "return" if self._signed else "realized variance": margins.value[days, which],
            "standard deviations": residuals[days, which],
            "chance": 2 * ndtr(-z[days, which]),
            "series outside their 99 %": (z[days] > 2.576).sum(axis=1),
        }
        return pd.DataFrame(table, margins.time[days].rename("day"))

    def plot(self, kind: PlotKind = "calibration", *, figure: Figure | None = None) -> Figure:
        """Draw "calibration", for the worst and typical series, or the misses over "time"."""
        require_choice("kind", kind, PlotKind)
        if kind == "time":
            misses = self._misses[:, : self._blind]
            return plots.over_time(self._margins.time, self._z[:, : self._assets], misses, figure)
        ranked = [name for name in self.by_series.index if name in self._series[: self._assets]]
        shown = self._series[self._assets :] + worst_and_typical(ranked, 7)
        pit = self._pit[:, [self._series.index(name) for name in shown]]
        return plots.calibration(pit, shown, figure)

    def _columns(self, test: str) -> list[str]:
        return self._pairs if test in OF_PAIRS else self._series

    def _by_column(self, tests: list[str], label: str) -> pd.DataFrame:
        if not tests:
            return pd.DataFrame()
        sizes = {name: _natural(name, self._tests[name].size) for name in tests}
        worst = np.nan_to_num(np.abs([self._tests[name].z for name in tests])).max(axis=0)
        table = pd.DataFrame(sizes, pd.Index(self._columns(tests[0]), name=label))
        return table.iloc[np.argsort(-worst, kind="stable")]

    def _sentence(self, fault: Fault) -> str:
        kind = KINDS[fault.kind]
        names, of_pairs = self._columns(kind.test), kind.test in OF_PAIRS
        total = len(names) if of_pairs else self._assets
        shown = [names[i] for i in fault.columns if i < total]
        unit = "series" if not of_pairs else "pairs" + " tried" * (self._blind < total)
        if shown:
            some = ("; " if of_pairs else ", ").join(shown[:3]) + ", …" * (len(shown) > 3)
            where = f"in {len(shown)} of {total} {unit} ({some})"
        else:
            where = "in the portfolio" if len(fault.columns) else f"in the {unit} together"
        if fault.kind == "break":
            columns = fault.columns if len(fault.columns) else np.arange(self._blind)
            with np.errstate(all="ignore"):
                first = int(np.median(scores.step(self._misses[:, columns])[2]))
            where += f" near {day_name(self._margins.time[min(first, len(self._z) - 1)])}"
        advice = cure(self._spec, fault.kind, self._new)
        words = kind.words[0].upper() + kind.words[1:]
        return f"{words} {where}: try {advice}. Typically {kind.detail(fault.size)}."


def worst_and_typical[T](ranked: list[T], count: int) -> list[T]:
    """Of things ranked worst first: half from the top, and half spread over the rest."""
    if len(ranked) <= count:
        return ranked
    worst, more = ranked[: (count + 1) // 2], count // 2
    rest = ranked[len(worst) :]
    return worst + [rest[(2 * i + 1) * len(rest) // (2 * more)] for i in range(more)]


def _portfolio(y: Floats, weights: Labelled | None, assets: list[str]) -> Floats:
    """Weights (1, asset), or none for a single series. Equal ones leave out series with gaps."""
    if weights is not None:
        if not (held := by_asset(weights, assets)).any():
            raise CovzooError("The weights are all zero. Give some asset a weight.")
        return held[None]
    whole = np.isfinite(y).mean(axis=0) > 0.98
    return whole[None] / whole.sum() if whole.sum() > 1 else np.empty((0, len(assets)))


def _skips_zeros(fit: Fit) -> bool:
    data = fit.record.data
    return bool(fit.spec.scored(data.assign(y=data["y"].fillna(0) * 0))["y"].isnull().all())


def _natural(test: str, size: Floats) -> Floats:
    return np.exp(size) if test == "variance" else size + 3 if "tails" in test else size
