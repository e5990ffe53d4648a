"""Find the header among the rows, and where the table below it ends."""

import re

import numpy as np

from brojax.tables.cells import MAX_MATCHED, SAMPLE_ROWS, Row, Uncalculated, fold
from brojax.tables.grid import Grid
from brojax.tables.messages import DataError, log, quote
from brojax.tables.numerals import is_missing, parse
from brojax.tables.strays import refuse_shifted_cells, refuse_summaries

# Dates, times and mistyped numbers: a leading digit and no whole word.
_NEAR_NUMBER = re.compile(r"\W{0,3}\d(?!.*[^\W\d]{4})")
_LEVELS = {"ticker", "tickers", "symbol", "symbols"}  # How downloads label a row of the header.
_MAX_SUSPECTS = 10 * SAMPLE_ROWS  # Rows without values to look at, which bounds the time.


def arrange(grid: Grid, name: str, *, delimited: bool) -> tuple[list[str], Grid]:
    """Return the name of each position ("" if it has none) and the data rows."""
    if not (head := grid.rows()):
        raise DataError(f"{name} is empty. Give a table with at least one row of numbers.")
    values = _value_positions(head)
    start = _find_header(head, values, name)
    header, first_row = ([], 0) if start is None else _header_names(head, start, values)
    rows = np.arange(first_row, len(grid.lines))
    if start is not None and _filled(head[start]) > 1:
        rows = _first_table(grid, rows, head[start], values, name)
    if not len(rows):
        raise DataError(f"{name} has a header but no data. Add rows of numbers below it.")
    body = grid.take(rows)
    refuse_summaries(body, name)
    if delimited:
        refuse_shifted_cells(header or head[0].cells, body, values, name)
    return header, body


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time, rather than a name."""
    return isinstance(cell, Uncalculated) or bool(
        parse(cell) or _NEAR_NUMBER.match(cell[:MAX_MATCHED])
    )


def _is_name(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def _value_positions(rows: list[Row]) -> set[int]:
    """The positions that mostly hold numbers or dates, from the first such cell down."""
    balance: dict[int, int] = {}  # Values less names.
    for row in rows:
        for i, cell in enumerate(row.cells):
            if is_value(cell):
                balance[i] = balance.get(i, 0) + 1
            elif i in balance and _is_name(cell):
                balance[i] -= 1
    lower_half = rows[len(rows) // 2 :]
    used = {i for row in lower_half for i, cell in enumerate(row.cells) if cell}
    return {i for i in used if balance.get(i, -1) >= 0} or set(balance)


def _find_header(rows: list[Row], values: set[int], name: str) -> int | None:
    """The index of the row above the data that names the most columns of `values`, if any does."""
    one_column = len(values) == 1 and all(_filled(row) == 1 for row in rows[-3:])
    best, best_rank = None, (0, 0)
    for index, row in enumerate(rows):
        cells = [cell for i, cell in enumerate(row.cells) if i in values or not values]
        rank = (sum(map(_is_name, cells)), _filled(row))
        if rank[0]:
            if rank > best_rank or (
                rank == best_rank and (one_column or _opens_block(rows, index))
            ):
                best, best_rank = index, rank
        elif any(map(parse, cells)) and 2 * sum(map(bool, cells)) > len(values):
            break  # The data have begun.
    if best is None:
        if _filled(rows[0]) > 1:
            raise DataError(
                f"{name}, line {rows[0].line}: there are several columns but no header. "
                "Add a line above the data that names each column."
            )
        return None
    header = rows[best]
    words = " ".join(header.cells).split() if one_column else header.cells
    if any(_filled(row) >= _filled(header) for row in rows[:best]) or any(map(parse, words)):
        log.warning(
            f"{name}: line {header.line} ({quote(' '.join(header.cells))}) is read as the header, "
            "and data starts below it. If that is wrong, make the column names the first line."
        )
    return best


def _opens_block(rows: list[Row], index: int) -> bool:
    """Whether a row follows a blank line and sits directly on the next, as under a title."""
    return (
        0 < index < len(rows) - 1
        and rows[index].line > rows[index - 1].line + 1
        and rows[index + 1].line == rows[index].line + 1
        and not any(map(is_value, rows[index].cells))
    )


def _filled(row: Row) -> int:
    """How many cells are not empty."""
    return sum(map(bool, row.cells))


def _header_names(rows: list[Row], start: int, values: set[int]) -> tuple[list[str], int]:
    """The columns' names, and the index of the first row of data.

    A header whose names repeat, as Close does for each ticker, may have several rows. Those are
    joined into names such as "Close AAPL".
    """
    end = start + 1
    while end < len(rows) - 1 and not any(map(is_value, rows[end].cells)):
        end += 1
    names = [fold(cell) for i, cell in enumerate(rows[start].cells) if i in values and cell]
    repeated = len(set(names)) < len(names)
    if not (repeated or any(fold(row.cells[0]) in _LEVELS for row in rows[start:end])):
        return rows[start].cells, start + 1
    above = rows[max(start - 1, 0)]
    first = start - 1 if above.line == rows[start].line - 1 and any(above.cells[1:]) else start
    width = max(len(row.cells) for row in rows[first:end])
    levels = [row.cells + [""] * (width - len(row.cells)) for row in rows[first:end]]
    if len(levels) == 1:
        return rows[start].cells, start + 1
    for i in range(2, width):  # A merged cell reaches across the empty ones after it.
        if levels[1][i] and not levels[0][i]:
            levels[0][i] = levels[0][i - 1]
    corner = next((level[0] for level in reversed(levels) if level[0]), "")
    varying = [level for level in levels if len(set(level[1:]) - {""}) > 1] or levels
    joined = [" ".join(parts).strip() for parts in zip(*varying, strict=True)]
    return [corner if fold(corner) not in _LEVELS else "", *joined[1:]], end


def _first_table(
    grid: Grid, rows: np.ndarray, header: Row, values: set[int], name: str
) -> np.ndarray:
    """Leave out a header that is repeated, and everything from a second table or a footer on."""
    wordy = np.ones(len(grid.lines), bool)  # The rows with no number in any column of values.
    for i in values:
        if wordy[rows].any():
            wordy &= ~grid.columns[i].matches(r"^\W{0,3}\d")
    suspects = rows[1:][wordy[rows[1:]]][:_MAX_SUSPECTS]
    found = dict(zip(suspects.tolist(), grid.rows(suspects), strict=True))
    steps = np.diff(grid.lines, prepend=0)  # Over 1 after a blank line.
    usual_step = steps[rows].min(initial=grid.lines[-1])

    def is_title(index: int) -> bool:
        return index in found and _filled(found[index]) == 1 and _is_name(found[index].cells[0])

    def is_repeat(row: Row) -> bool:
        return [*filter(None, row.cells)] == [*filter(None, header.cells)]

    repeats = []
    for index, row in found.items():
        after = index
        while is_title(after):
            after += 1
        has_title = after > index
        set_apart = steps[index] > usual_step
        is_footer = set_apart and after == len(grid.lines)
        starts_table = False
        if below := found.get(after):
            if is_repeat(below) and not (has_title or set_apart):
                repeats.append(index)
                continue
            names = sum(_is_name(cell) for i, cell in enumerate(below.cells) if i in values)
            starts_table = is_repeat(below) or (set_apart and names + has_title > 1)
        if starts_table or is_footer:
            log.warning(
                f"{name}: only the first table is read. Line {row.line} "
                f"({quote(' '.join(row.cells).strip())}) and all below it are left out."
            )
            rows = rows[rows < index]
            break
    return np.setdiff1d(rows, repeats, assume_unique=True) if repeats else rows
