"""Write CSV files in which no name can pass for a spreadsheet's formula."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.atomic import atomic_path
from covzoo.data.cleaning import RULES
from covzoo.data.labels import day_name
from covzoo.data.tables.cells import escaped
from covzoo.kernels.compiled import Floats


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Any table of results, with its index."""

    def safe(cell: object) -> object:
        return escaped(cell) if isinstance(cell, str) else cell

    table = table.rename(index=safe, columns=safe)
    table.index.names = list(map(safe, table.index.names))
    table.columns.names = list(map(safe, table.columns.names))
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(j, table.iloc[:, j].astype(object).map(safe))
    with atomic_path(path) as partial:
        table.to_csv(partial)


def write_rcov(rcov: xr.DataArray, path: Path) -> None:
    """One row a day: the lower triangle by columns, under names like cov(A,B)."""
    names = rcov["asset"].values
    first, second = np.triu_indices(len(names))
    header = [f"cov({names[i]},{names[j]})" for i, j in zip(first, second, strict=True)]
    _write_days(rcov, header, rcov.values[:, first, second], path)


def write_returns(rcov: xr.DataArray, path: Path) -> None:
    """One row a day: the returns that match the matrices."""
    header = [escaped(str(name)) for name in rcov["asset"].values]
    _write_days(rcov, header, rcov["returns"].values, path)


def write_cleaning(rcov: xr.DataArray, path: Path) -> None:
    """One row for each day and asset: the prices kept, and the trades that each rule removed."""
    counts = ["kept", *(f"removed_{rule}" for rule in RULES)]
    each = np.stack([rcov[name].values for name in counts], axis=-1).tolist()
    daily = np.column_stack([rcov["n_returns"].values, rcov["bandwidth"].values]).tolist()
    rows = (
        [day_name(day), escaped(str(name)), *each[t][i], *daily[t]]
        for t, day in enumerate(rcov["time"].values)
        for i, name in enumerate(rcov["asset"].values)
    )
    _write(["date", "asset", *counts, "n_returns", "bandwidth"], rows, path)


def _write_days(rcov: xr.DataArray, header: list[str], values: Floats, path: Path) -> None:
    days = rcov["time"].values
    rows = ([day_name(day), *row.tolist()] for day, row in zip(days, values, strict=True))
    _write(["date", *header], rows, path)


def _write(header: list[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    # A file cut short by an interruption would pass for a shorter history.
    with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
