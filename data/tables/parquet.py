"""A Parquet file as a table of text, so that it meets the same rules as the same table in CSV."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from covzoo.data.errors import CovzooError
from covzoo.data.tables import limits
from covzoo.data.tables.layout import layout_under
from covzoo.data.tables.source import Source
from covzoo.data.tables.table import Dialect, Table

_UNNAMED = "__index_level_"


def read_parquet(source: Source, dialect: Dialect, size: int) -> Iterator[Table]:
    """Yield the rows, `size` at a time. An index that pandas saved comes first."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(source.seekable())
        _check_size(file.metadata, source)
        schema = file.schema_arrow
        saved = schema.pandas_metadata or {}
        index = [name for name in saved.get("index_columns", []) if isinstance(name, str)]
        order = sorted(range(len(schema)), key=lambda j: schema.names[j] not in index)
        kinds = {x.get("field_name"): str(x.get("numpy_type")) for x in saved.get("columns", [])}
        if dialect.decimal is None and any(pa.types.is_floating(x) for x in schema.types):
            dialect.decimal = "."
        layout, done = None, 0
        for batch in file.iter_batches(size, use_threads=False):
            if layout is None:
                order = [j for j in order if not _numbers_rows(batch[j], schema.names[j], kinds)]
            names = [schema.names[j] for j in order]
            columns = [
                _text(batch[j], kinds.get(name, ""), dialect.decimal)
                for j, name in zip(order, names, strict=True)
            ]
            if not columns:
                return
            if layout is None:
                first = [
                    list(row) for row in zip(*(x[:20].to_pylist() for x in columns), strict=True)
                ]
                layout = layout_under(["" if x.startswith(_UNNAMED) else x for x in names], first)
            yield Table(
                source.name, layout, dialect, columns, done + 1 + np.arange(len(batch)), "row"
            )
            done += len(batch)
    except (pa.ArrowException, ValueError) as error:
        if isinstance(error, CovzooError | MemoryError):
            raise
        raise CovzooError(
            f"{source.name} is cut off or damaged, or is Parquet of a rare kind "
            f"({str(error).splitlines()[0]}). Get a new copy."
        ) from None


def _check_size(metadata: "pa.parquet.FileMetaData", source: Source) -> None:
    limits.check(source.name, metadata.num_columns, limits.COLUMNS, "columns")
    sizes = [metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)]
    if source.whole:
        limits.check_shape(source.name, metadata.num_rows, metadata.num_columns)
    held = sum(sizes) if source.whole else max(sizes, default=0)
    limits.check(source.name, held, limits.BYTES, "bytes, unpacked")


def _numbers_rows(column: pa.Array, name: str, kinds: dict[str, str]) -> bool:
    """Whether a column is an unnamed index of whole numbers, too small to be dates."""
    if not name.startswith(_UNNAMED) or not kinds.get(name, "").startswith("int"):
        return False
    return (pc.min(column).as_py() or 0) < 180_001


def _text(column: pa.Array, kind: str, decimal: str | None) -> pa.Array:
    """Every value in full: a float's text reads back as the same float."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if kind.startswith("period["):
        ordinals = column.fill_null(pd.NaT.value).to_numpy()
        column = pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=kind[7:-1]).to_timestamp())
    if pa.types.is_duration(column.type):
        column = column.cast(pa.duration("ns")).view(pa.time64("ns"))
    if pa.types.is_nested(column.type):
        return pa.repeat("(nested values)", len(column))
    fractions = pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
    text = (column.cast(pa.float64()) if pa.types.is_floating(column.type) else column).cast("str")
    if fractions and decimal == ",":
        text = pc.replace_substring(text, ".", ",")
    return pc.utf8_trim_whitespace(text.fill_null(""))
