"""From a Parquet file or a DataFrame to the cells that the same table has in CSV."""

import ast
import json
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from brojax.tables.cells import INVISIBLE, MAX_UNPACKED_BYTES, refuse_past_limits
from brojax.tables.grid import Column, Grid, take, to_numpy
from brojax.tables.messages import DataError, quote
from brojax.tables.moments import DAY

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # In a second.
# pandas stores a period as a count from 1970. It starts at count * step + shift, in this unit.
_PERIODS: dict[str, tuple[int, int, Literal["D", "M", "Y"]]] = {
    "D": (1, 0, "D"),
    "W-SUN": (7, -10, "D"),
    "M": (1, 0, "M"),
    "Q-DEC": (3, 0, "M"),
    "Y-DEC": (1, 0, "Y"),
}


def is_parquet(data: bytes) -> bool:
    """Whether the data start as Parquet does, plain or encrypted.

    A CSV header could start with those letters too, so there must also be a byte that no text has.
    """
    return data[:4] in (b"PAR1", b"PARE") and (data[4:5] in b"\x15" or b"\0" in data)


def read_parquet(data: bytes, name: str) -> tuple[list[str], Grid]:
    """Return the columns' names and the rows, which are numbered as if under a header line."""
    try:
        return _cells(_load(data, name), name)
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, SyntaxError) as error:
        raise DataError(
            f"{name} is a Parquet file that is damaged, cut short or encrypted. "
            "Copy or export it again, or save the table as CSV."
        ) from error


def read_frame(frame: Any, name: str) -> tuple[list[str], Grid]:
    """As `read_parquet`, for a DataFrame, a dict of columns, or whatever else Arrow takes."""
    try:
        if hasattr(type(frame), "iloc"):  # Arrow refuses a column of both text and numbers.
            mixed = [title for title, kind in frame.dtypes.items() if kind == np.dtype(object)]
            frame = frame.astype(dict.fromkeys(mixed, "string")).rename(columns=str)
        table = pa.table(frame)
    except (pa.ArrowException, ValueError, TypeError, AttributeError) as error:
        raise DataError(
            f"The data must be a path, a DataFrame or a dict of equally long columns. {error}"
        ) from error
    refuse_past_limits(table.num_rows, 0, table.num_columns, name)
    return _cells(table, name)


def _cells(table: pa.Table, name: str) -> tuple[list[str], Grid]:
    """The columns' names, and the rows that are not blank."""
    named = _as_pandas_shows(table)
    columns = [_column(table.field(i), table.column(i), name) for i in range(table.num_columns)]
    columns = [columns[source] if isinstance(source, int) else source for _, source in named]
    grid = Grid(columns, np.arange(len(table)) + 2, np.full(len(table), len(columns)))
    if len(columns) > 1:  # In a lone column, a null is an empty cell rather than a blank row.
        filled = np.logical_or.reduce([column.filled for column in columns])
        grid = grid.take(np.flatnonzero(filled))
    if not (columns and len(grid.lines)):
        raise DataError(f"{name} has no rows. Give a table with at least one row of numbers.")
    return [title for title, _ in named], grid


def _load(data: bytes, name: str) -> pa.Table:
    """Read the file, and raise if it is past a limit.

    The footer gives the sizes before anything is read. Text is stored once for all its repeats, so
    it is measured again before those are spelled out.
    """
    from pyarrow import parquet  # Slow to import, and most files are text.

    file = parquet.ParquetFile(pa.BufferReader(data))
    footer = file.metadata
    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    refuse_past_limits(sum(group.num_rows for group in groups), 0, footer.num_columns, name)
    _refuse_large(sum(group.total_byte_size for group in groups), name)
    for field in file.schema_arrow:
        if pa.types.is_nested(getattr(field.type, "storage_type", field.type)):
            raise DataError(
                f"{name}: column {quote(field.name)} holds lists or records, where a cell must be "
                "one value. Flatten the column or leave it out, and save the file again."
            )
    texts = [i for i, column in enumerate(file.schema) if column.physical_type == "BYTE_ARRAY"]
    file = parquet.ParquetFile(
        pa.BufferReader(data), read_dictionary=texts, page_checksum_verification=True
    )
    table = file.read(use_threads=False)
    table.validate(full=True)
    size = 0
    for i in texts:
        for chunk in table.column(i).chunks:
            if pa.types.is_dictionary(chunk.type):
                size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    _refuse_large(size, name)
    return table


def _refuse_large(size: int, name: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise DataError(
            f"{name} unpacks to over the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB. "
            "Keep only the rows and columns you need."
        )


def _as_pandas_shows(table: pa.Table) -> list[tuple[str, int | Column]]:
    """Each column's name and its position in the table, with pandas' index first.

    An index that is a range is stored only as its ends, so it comes as a new column instead.
    """
    notes, names = table.schema.pandas_metadata or {}, table.column_names
    index: list[tuple[str, int | Column]] = []
    for level in notes.get("index_columns", ()):
        if level in names:
            index.append(("" if level.startswith("__index_level_") else level, names.index(level)))
        elif isinstance(level, dict) and level["name"] is not None:
            steps = range(level["start"], level["stop"], level["step"])
            if len(steps) == len(table):  # Other programs keep the note when they drop rows.
                index.append((str(level["name"]), Column.of(list(map(str, steps)))))
    has_levels = len(notes.get("column_indexes", ())) > 1
    in_index = [source for _, source in index]
    others: list[tuple[str, int | Column]] = []
    for position, title in enumerate(names):
        if position in in_index:
            continue
        if has_levels and title.startswith("("):  # A tuple, written out as text.
            title = " ".join(map(str, ast.literal_eval(title)))
        others.append((title, position))
    return index + others


def _column(field: pa.Field, chunks: pa.ChunkedArray, name: str) -> Column:
    """One column as text, in which null and NaN are empty cells."""
    if pa.types.is_dictionary(chunks.type):
        chunks = chunks.cast(chunks.type.value_type)
    values = chunks.combine_chunks()
    values = getattr(values, "storage", values)
    try:
        frequency = _frequency(field)
        cells = _periods(values, frequency) if frequency else _texts(values)
    except (pa.ArrowException, KeyError) as error:
        raise DataError(
            f"{name}: column {quote(field.name)} has the type {quote(str(field.type))}, which "
            "cannot be read. Save it as numbers, text, or dates with no time zone."
        ) from error
    column = Column(cells.fill_null(Column.of([""]).cells[0]))
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    if frequency or not any(test(values.type) for test in kinds):
        return column
    column = Column(pc.replace_substring_regex(column.cells, "^-?nan$", ""))
    return Column(column.cells, column.matches(r"\d").astype(np.int8))  # All are `Stored`.


def _texts(values: pa.Array) -> pa.Array:
    """The values as trimmed text. Timestamps that are all at midnight become dates."""
    kind = values.type
    if pa.types.is_timestamp(kind):
        values = pc.local_timestamp(values) if kind.tz else values
        if not (to_numpy(values.drop_null().cast(pa.int64())) % (DAY * _TICKS[kind.unit])).any():
            values = values.cast(pa.date32())
    elif pa.types.is_duration(kind):
        return _written(values.cast(pa.int64()), lambda ticks: _duration(ticks, _TICKS[kind.unit]))
    elif pa.types.is_float16(kind):
        values = values.cast(pa.float32())
    elif "binary" in str(kind):  # Older programs store text so.
        values = _written(values, lambda raw: raw.decode(errors="backslashreplace"))
    cells = pc.replace_substring_regex(values.cast(pa.string()), INVISIBLE, "")
    return pc.utf8_trim_whitespace(cells)


def _written(values: pa.Array, write: Callable[..., str]) -> pa.Array:
    """The values as text, by one call of `write` for each different value."""
    coded = values.dictionary_encode(null_encoding="encode")
    texts = ["" if value is None else write(value) for value in coded.dictionary.to_pylist()]
    return take(Column.of(texts).cells, to_numpy(coded.indices))


def _duration(ticks: int, per_second: int) -> str:
    """A length of time as h:mm:ss, with any fraction of a second."""
    seconds, rest = divmod(abs(ticks), per_second)
    sign = "-" if ticks < 0 else ""
    fraction = f".{rest:0{len(str(per_second)) - 1}}" if rest else ""
    return f"{sign}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"


def _frequency(field: pa.Field) -> str | None:
    """The frequency of a column of pandas' periods, or None for any other column."""
    # Arrow knows their type only once pandas has registered it. Until then it is in the metadata.
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    return getattr(field.type, "freq", None)


def _periods(values: pa.Array, frequency: str) -> pa.Array:
    """The start of each period, as text."""
    step, shift, unit = _PERIODS[frequency]
    return _written(values, lambda count: str(np.datetime64(count * step + shift, unit)))
