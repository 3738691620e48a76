"""The cleaning rules for trades, from section 2.2 of Jin and Maheu (2009)."""

import datetime
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.data.labels import DAY, SECOND
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.realized import find_bounces, merge_ties

# In the order in which they apply. Each is also the name of its option.
RULES = ("hours", "zero_prices", "corrections", "conditions", "bounce", "ties")
Ties = Literal["median", "last"]

TRADE = np.dtype(
    [("time", "i8"), ("price", "f8"), ("asset", "i4"), ("corrected", "?"), ("abnormal", "?")]
)


class Ticks(NamedTuple):
    """One asset's clean prices on one day, and how many trades each rule removed."""

    time: Array
    price: Floats
    removed: tuple[int, ...]


@dataclass(frozen=True)
class Rules:
    """The options of `realized_covariance` that clean."""

    hours: tuple[str, str] | None
    zero_prices: bool
    corrections: bool
    conditions: Iterable[str] | None
    bounce: float | None
    ties: Ties

    def __post_init__(self) -> None:
        if self.ties not in ("median", "last"):
            raise CovzooError(f"ties must be 'median' or 'last', not {self.ties!r}.")
        bounce: object = self.bounce
        if bounce is not None and not (isinstance(bounce, numbers.Real) and 0 < float(bounce) < 1):
            raise CovzooError(f"bounce must be a fraction such as 0.05, or None, not {bounce!r}.")
        # Fail now, not after a long file has been read.
        _ = self.session, self.letters

    @cached_property
    def session(self) -> tuple[int, int] | None:
        """The open and the close, in nanoseconds since midnight."""
        if self.hours is None:
            return None
        try:
            opens, closes = map(_since_midnight, self.hours)
        except (TypeError, ValueError):
            opens = closes = 0
        if opens >= closes:
            raise CovzooError(
                "hours must be an open and a later close on the same day, such as "
                f"('09:30', '16:00'), or None, not {self.hours!r}."
            )
        return opens, closes

    @cached_property
    def letters(self) -> frozenset[str] | None:
        """The letters that a normal sale condition may have."""
        if self.conditions is None:
            return None
        try:
            return frozenset("".join(self.conditions) + " ")
        except TypeError:
            raise CovzooError(
                f"conditions must be letters such as '@EFI', or None, not {self.conditions!r}."
            ) from None

    def is_abnormal(self, condition: str) -> bool:
        """Whether a sale condition has a letter that is not allowed."""
        return self.letters is not None and not self.letters.issuperset(condition)


def clean(trades: Array, rules: Rules) -> Ticks:
    """Apply the rules to one asset's `TRADE` records of one day.

    A trade is counted under the first rule that removes it.
    """
    steps = np.diff(trades["time"])
    if (steps < 0).any():
        backwards = (steps <= 0).all()
        trades = trades[::-1] if backwards else trades[np.argsort(trades["time"], kind="stable")]
    time, price = trades["time"] % DAY, trades["price"]
    opens, closes = rules.session or (0, DAY)
    kept = np.ones(len(trades), dtype=bool)
    left = [len(trades)]
    for wrong in (
        (time < opens) | (time > closes),
        ~(price > 0) & bool(rules.zero_prices),
        trades["corrected"] & bool(rules.corrections),
        trades["abnormal"],
    ):
        kept &= ~wrong
        left.append(int(np.count_nonzero(kept)))
    time, price = time[kept], price[kept]
    if rules.bounce is not None:
        kept = ~find_bounces(price, float(rules.bounce))
        time, price = time[kept], price[kept]
    left.append(len(time))
    time, price = merge_ties(time, price, rules.ties == "median")
    left.append(len(time))
    return Ticks(time, price, tuple(int(count) for count in -np.diff(left)))


def _since_midnight(clock: object) -> int:
    text = str(clock).strip()
    if text == "24:00":
        return DAY
    parsed = datetime.time.fromisoformat("0" + text if text[1:2] == ":" else text)
    seconds = parsed.hour * 3600 + parsed.minute * 60 + parsed.second
    return seconds * SECOND + parsed.microsecond * 1000
