"""What a file's numbers are: prices, returns, or codes for a gap."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import listed
from covzoo.data.returns import is_level, typical_move
from covzoo.data.series import PICK
from covzoo.data.tables.cells import key
from covzoo.kernels.compiled import Floats

Kind = Literal["prices", "returns"]

_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
# CRSP's, in its columns of returns. Among decimal returns they can be nothing else.
_CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
_CRSP_RETURNS = ("ret", "retx", "dlyret", "mthret")
_CRSP_PRICES = ("prc", "dlyprc", "mthprc")
_ASK = "Give kind='prices' or kind='returns' (--kind)."


def split_codes(missing: Sequence[str | float] | str | float) -> tuple[list[str], list[float]]:
    """The words and the numbers among a user's codes for a gap."""
    words, numbers = [], []
    for code in np.atleast_1d(np.array(missing, dtype=object)):
        try:
            numbers.append(float(code))
        except (TypeError, ValueError):
            words.append(str(code).strip())
    return words, numbers


def gap_words(field: str) -> list[str]:
    """The letters that SAS, and so CRSP, writes for a missing return."""
    letters = "ABCDEPST" if key(field) in _CRSP_RETURNS else ""
    return [dot + letter for letter in letters for dot in ("", ".")]


def unsigned(values: Floats, field: str, source: str) -> Floats:
    """CRSP's prices without the minus that marks a midpoint of bid and ask. Its zero is a gap."""
    if key(field) in _CRSP_PRICES:
        return np.where(values == 0, np.nan, np.abs(values))
    # Under other names, only prices that hardly move as their sign changes.
    signed = [j for j, x in enumerate(values.T) if (x < 0).any()]
    if not signed or not all(_flips_sign(values[:, j]) for j in signed):
        return values
    warn(
        f"{source}: a minus before a price was read as CRSP's mark of a midpoint of bid and ask, "
        "and removed. If these are returns, give kind='returns' (--kind returns)."
    )
    return unsigned(values, _CRSP_PRICES[0], source)


def _flips_sign(x: Floats) -> bool:
    x = x[np.abs(x) > 0]
    moves, flips = np.abs(np.diff(np.log(np.abs(x)))), np.diff(np.sign(x)) != 0
    # A few returns can be of one size by chance.
    if not (flips.any() and moves.any()) or (len(x) < 20 and np.abs(x).min() < 10):
        return False
    return bool(np.median(moves) < 0.05 and np.median(moves[flips]) < 0.1)


def gap_codes(values: Floats, field: str, preamble: str, source: str) -> list[float]:
    """The codes for a gap that a file declares, or the usual ones that lie far below its data."""
    said = " ".join(re.findall(r"missing.*", preamble, re.IGNORECASE))
    declared = [
        float(code) for code in re.findall(r"(?<![\w-])-9[9.]*9\b", said) if code.count(".") < 2
    ]
    codes = [*_CODES, *declared]
    if np.isin(values[values < -1], [*codes, *_CRSP_CODES]).all():
        codes += _CRSP_CODES
        declared += _CRSP_CODES if key(field) in _CRSP_RETURNS else ()
    usual = np.isin(values, codes)
    if not usual.any():
        return declared
    rest = values[~usual & ~np.isnan(values)]
    # Returns in basis points reach -99 in earnest.
    floor = 2.5 * min(0.0, np.quantile(rest, 0.01)) if len(rest) else 0.0
    guessed = [float(x) for x in np.unique(values[usual]) if x < floor and x not in declared]
    if guessed:
        warn(
            f"{source}: {' and '.join(f'{x:g}' for x in guessed)} was read as a code for a gap. "
            "To name the codes yourself, or none, give missing=[...] (--missing)."
        )
    return declared + guessed


def guess_kind(frame: pd.DataFrame, source: str, named: Kind | None) -> Kind:
    """Tell prices from returns. What they are `named` decides only where the numbers do not."""
    series = {name: frame[name].dropna().to_numpy() for name in frame.columns}
    series = {name: x for name, x in series.items() if len(x)}
    # A long smooth series with a negative value is a bad price or a cumulated return.
    signed = [n for n, x in series.items() if x.min() < 0 and not (len(x) >= 30 and is_level(x))]
    move = typical_move([series[name] for name in signed])
    # A few small positive returns can be smooth by chance.
    priced = [
        name
        for name, x in series.items()
        if name not in signed
        and is_level(x)
        and np.median(x) > (move if len(x) >= 10 else max(10 * move, 0.5))
    ]
    if signed and priced:
        raise CovzooError(
            f"{source} seems to mix prices ({listed(priced, 3)}) and returns "
            f"({listed(signed, 3)}). {PICK} Or give kind= (--kind)."
        )
    if signed:
        return "returns"
    unclear = [name for name, x in series.items() if name not in priced and len(x) >= 10]
    if priced and not unclear:
        if all(_is_gross(series[name]) for name in priced):
            raise CovzooError(
                f"{source} may hold gross returns, such as 1.01 for a gain of 1 %. If so, subtract "
                "1 from them. If they are prices, give kind='prices' (--kind prices)."
            )
        return "prices"
    if named == "prices" or (named and not priced):
        return named
    # So that a day or two of gains, as `covzoo rcov` writes them, can be read back.
    if not priced and len(frame) < 30 and "returns" in source.lower():
        return "returns"
    raise CovzooError(
        f"{source} may hold prices or returns: {listed(unclear or frame.columns, 3)} never go "
        f"below zero, but do not move like prices. {_ASK}"
    )


def _is_gross(x: Floats) -> bool:
    """Whether values scatter about 1 without the memory that prices have."""
    return bool(len(x) >= 30 and abs(x.mean() - 1) < 0.02 and np.diff(x).var() > 1.3 * x.var())
