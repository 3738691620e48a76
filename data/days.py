"""Trades, split into days: in memory, or on disk when there are too many."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from covzoo.data.cleaning import TRADE, Rules
from covzoo.data.errors import CovzooError
from covzoo.data.labels import DAY, asset_names, listed
from covzoo.kernels.compiled import Array


class Encoder:
    """Turns tables of trades into `TRADE` records. `names` lists the assets by their codes."""

    def __init__(self, rules: Rules, assets: Sequence[str] | None) -> None:
        self.rules = rules
        self.fixed = assets is not None
        self.names = asset_names(() if assets is None else assets)
        self.seen: set[str] = set()

    def __call__(self, trades: pd.DataFrame) -> Array:
        """Encode the trades in the chosen assets."""
        time, price = _times(trades), _prices(trades)
        codes, labels = pd.factorize(trades["asset"])
        if (codes < 0).any():
            raise CovzooError(f"The trade in row {np.argmin(codes)} has no asset. Drop it.")
        names = [str(label) for label in labels]
        if not self.fixed:
            self.names += [name for name in dict.fromkeys(names) if name not in self.seen]
        self.seen.update(names)
        records = np.zeros(len(trades), dtype=TRADE)
        records["time"], records["price"] = time, price
        records["asset"] = pd.Index(self.names, dtype=object).get_indexer(names)[codes]
        if "correction" in trades:
            try:
                flags = pd.to_numeric(trades["correction"])
            except (TypeError, ValueError):
                raise CovzooError("The column 'correction' holds text. Use 0 for none.") from None
            records["corrected"] = flags.fillna(0).to_numpy() != 0
        if "condition" in trades:
            codes, labels = pd.factorize(trades["condition"])
            # The last entry serves the code -1, a missing condition.
            abnormal = [self.rules.is_abnormal(str(label)) for label in labels] + [False]
            records["abnormal"] = np.array(abnormal)[codes]
        return records[records["asset"] >= 0] if self.fixed else records

    def check(self) -> None:
        """Refuse assets that were asked for and never came."""
        if absent := [name for name in self.names if name not in self.seen]:
            raise CovzooError(
                f"There are no trades in {listed(absent)}. "
                f"The assets are {listed(sorted(self.seen), 20)}."
            )
        if not self.names:
            raise CovzooError("There are no trades. Check the rows and assets that you selected.")


def groups(records: Array, labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each label, rising, with its records in their own order."""
    if len(records) == 0:
        return
    order = None if (np.diff(labels) >= 0).all() else np.argsort(labels, kind="stable")
    ordered = labels if order is None else labels[order]
    edges = [0, *(np.flatnonzero(np.diff(ordered)) + 1), len(records)]
    for start, stop in itertools.pairwise(edges):
        part = records[start:stop] if order is None else records.take(order[start:stop])
        yield int(ordered[start]), part


def by_day(records: Array) -> Iterator[tuple[int, Array]]:
    """Yield each day's number since 1970, with its records."""
    return groups(records, records["time"] // DAY)


def spool(chunks: Iterable[Array], folder: Path) -> dict[int, Path]:
    """Sort records into one file a day, so that memory need hold only one, whatever their order."""
    files = {}
    for chunk in chunks:
        for day, records in by_day(chunk):
            files[day] = folder / str(day)
            with files[day].open("ab") as file:
                file.write(records.tobytes())
    return dict(sorted(files.items()))


def _times(trades: pd.DataFrame) -> Array:
    if not pd.api.types.is_datetime64_any_dtype(trades["time"]):
        raise CovzooError(
            f"The column 'time' holds {trades['time'].dtype}, not dates with times. "
            "Convert it with pandas.to_datetime."
        )
    time = pd.DatetimeIndex(trades["time"])
    if time.hasnans:
        raise CovzooError(f"The trade in row {np.argmax(time.isna())} has no time. Drop it.")
    return time.tz_localize(None).as_unit("ns").asi8


def _prices(trades: pd.DataFrame) -> Array:
    try:
        price = trades["price"].to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise CovzooError("The column 'price' holds text. Make it numbers.") from None
    if np.isinf(price).any():
        raise CovzooError(f"The price in row {np.argmax(np.isinf(price))} is infinite. Drop it.")
    return price
