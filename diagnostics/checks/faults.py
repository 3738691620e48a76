"""From a model's one-day forecasts to the faults that they show."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from covzoo.diagnostics.checks import scores
from covzoo.diagnostics.checks.scores import Scores
from covzoo.kernels.compiled import Array, Floats

# Of each fault, once for all columns together and once for the worst of them.
_FALSE_ALARMS = 0.002
_FALSE_DISCOVERIES = 0.1


@dataclass(frozen=True)
class Kind:
    """One direction of one test. An effect under ``least`` is no fault, however sure."""

    test: str
    sign: int
    least: float
    words: str
    detail: Callable[[float], str]


def _correlated(what: str) -> Callable[[float], str]:
    return lambda size: f"{what} have a correlation of {size:.2f}"


KINDS = {
    "large": Kind(
        "variance", -1, 0.1, "variance too large",
        lambda size: f"the forecasts are {np.exp(size):.2f} times what came",
    ),
    "small": Kind(
        "variance", 1, 0.1, "variance too small",
        lambda size: f"what came is {np.exp(size):.2f} times the forecasts",
    ),
    "thin": Kind(
        "tails", 1, 0.15, "tails too thin",
        lambda size: f"a robust kurtosis of {3 + size:.1f} is left where 3 is due",
    ),
    "spreads": Kind(
        "tails of spreads", 1, 0.12, "tails too thin",
        lambda size: f"their differences have a robust kurtosis of {3 + size:.1f} where 3 is due",
    ),
    "thick": Kind(
        "tails", -1, 0.15, "tails too thick",
        lambda size: f"a robust kurtosis of {3 - size:.1f} is left where 3 is due",
    ),
    "clustering": Kind(
        "clustering", 1, 0.04, "left-over clustering of volatility",
        _correlated("the sizes of surprises and of earlier ones"),
    ),
    "falls": Kind(
        "asymmetry", 1, 0.04, "asymmetry after falls (leverage)",
        _correlated("the sizes of surprises and earlier falls"),
    ),
    "rises": Kind(
        "asymmetry", -1, 0.04, "asymmetry after rises",
        _correlated("the sizes of surprises and earlier rises"),
    ),
    "low": Kind(
        "correlation", 1, 0.06, "correlation too low",
        lambda size: f"by {size:.2f} in Fisher's z",
    ),
    "high": Kind(
        "correlation", -1, 0.06, "correlation too high",
        lambda size: f"by {size:.2f} in Fisher's z",
    ),
    "break": Kind(
        "break", 1, 0.12, "a break in correlation",
        lambda size: f"a step of {size:.2f} in Fisher's z",
    ),
    "products": Kind(
        "cross products", 1, 0.04, "left-over clustering of cross products",
        _correlated("the correlation's misses and earlier ones"),
    ),
}  # fmt: skip
OF_PAIRS = ("correlation", "break", "cross products", "tails of spreads")
# A Student-t of the wrong scale has the wrong shape too, as has a spread whose variance moves.
_FOLLOWS_FROM = {"thick": {"large", "small"}, "spreads": {"thin", "break", "products"}}


@dataclass(frozen=True)
class Fault:
    """A key of ``KINDS``, the columns that show it, worst first, and its typical size in them."""

    kind: str
    columns: Array
    size: float


def run_tests(
    z: Floats, ratio: Floats, misses: Floats, spreads: Floats, signed: bool, blind: int, pairs: int
) -> tuple[dict[str, Scores], list[Fault]]:
    """Every test, and the faults.

    Parameters
    ----------
    z, ratio : (time, series) and (series,)
        Normal scores, and the mean of what came over the forecast variance.
    misses, spreads : (time, pair)
        From ``correlation_misses``, and the differences' normal scores. The first ``blind`` pairs
        were chosen without the data, and the others among all ``pairs``.
    """

    def of_pairs(test: Callable[[Floats], Scores], x: Floats) -> Scores:
        return test(x)._replace(pooled=test(x[:, :blind]).pooled)

    def faults(*names: str) -> dict[str, Fault]:
        found = {
            key: _fault(key, tests[kind.test], *((blind, pairs) if kind.test in OF_PAIRS else ()))
            for key, kind in KINDS.items()
            if kind.test in names
        }
        return {key: fault for key, fault in found.items() if fault is not None}

    tests = {"variance": scores.level(z, ratio), "tails": scores.tails(z)}
    tests["clustering"] = scores.clustering(scores.sizes(z))
    if signed:
        tests["asymmetry"] = scores.asymmetry(z)
    if pairs:
        tests["correlation"] = of_pairs(scores.shift, misses)
        tests["break"] = of_pairs(scores.steps, misses)
        # A break would pass for clustering too.
        rest = scores.without_step(misses) if faults("break") else misses
        tests["cross products"] = of_pairs(scores.clustering, rest)
        # A difference is rid of the common factor, which hides each series' own tails.
        tests["tails of spreads"] = of_pairs(scores.tails, spreads)
    return tests, list(faults(*tests).values())


def primary(faults: list[Fault]) -> list[Fault]:
    """Without those that follow from another."""
    kinds = {fault.kind for fault in faults}
    return [fault for fault in faults if not kinds & _FOLLOWS_FROM.get(fault.kind, set())]


def _fault(
    key: str, test: Scores, blind: int | None = None, tried: int | None = None
) -> Fault | None:
    kind = KINDS[key]
    z, size = np.nan_to_num(kind.sign * test.z), np.nan_to_num(kind.sign * test.size)
    known = np.isfinite(test.z)
    if not known.any():
        return None
    typical = np.median(size[:blind][known[:blind]]) if known[:blind].any() else 0.0
    alone = (z > -ndtri(_FALSE_ALARMS / (tried or known.sum()))) & (size > kind.least)
    together = kind.sign * test.pooled > -ndtri(_FALSE_ALARMS) and typical > kind.least
    if not (together or alone.any()):
        return None
    shown = stats.false_discovery_control(ndtr(-z)) < _FALSE_DISCOVERIES
    if not together and blind is not None:
        shown[blind:] = False
    columns = np.flatnonzero(alone | (shown & (size > kind.least)))
    columns = columns[np.argsort(-z[columns])]
    return Fault(key, columns, float(np.median(size[columns]) if len(columns) else typical))
