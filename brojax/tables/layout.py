"""Find the header among the rows, and where the table below it ends."""

import re

import numpy as np

from brojax.tables.cells import SAMPLE_ROWS, Row, Uncalculated, fold
from brojax.tables.grid import Grid
from brojax.tables.messages import DataError, log, quote
from brojax.tables.numerals import is_missing, parse
from brojax.tables.strays import refuse_shifted_cells, refuse_summaries

# Dates, times and mistyped numbers: a leading digit and no whole word.
_NEAR_NUMBER = re.compile(r"\W{0,3}\d(?!.*[^\W\d]{4})")
_LEVELS = {"ticker", "tickers", "symbol", "symbols"}  # How downloads label a row of the header.


def arrange(grid: Grid, name: str, *, delimited: bool) -> tuple[list[str], Grid]:
    """Return the name of each position ("" if it has none) and the data rows."""
    if not (head := grid.rows()):
        raise DataError(f"{name} is empty. Give a table with at least one row of numbers.")
    values = _value_positions(head)
    start = _find_header(head, values, name)
    header, skip = ([], 0) if start is None else _stacked(head, start, values)
    rows = np.arange(skip, len(grid.lines))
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
    return isinstance(cell, Uncalculated) or bool(parse(cell) or _NEAR_NUMBER.match(cell[:100]))


def _is_name(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def _value_positions(rows: list[Row]) -> set[int]:
    """The positions that mostly hold numbers or dates, from the first such cell down."""
    balance: dict[int, int] = {}
    for row in rows:
        for i, cell in enumerate(row.cells):
            if is_value(cell):
                balance[i] = balance.get(i, 0) + 1
            elif i in balance and _is_name(cell):
                balance[i] -= 1
    last = rows[len(rows) // 2 :]
    used = {i for row in last for i, cell in enumerate(row.cells) if cell}
    return {i for i in used if balance.get(i, -1) >= 0} or set(balance)


def _find_header(rows: list[Row], values: set[int], name: str) -> int | None:
    """The header is the row above the data that names the most columns of values."""
    single = sum(_filled(row) == 1 for row in rows[-3:]) == len(rows[-3:]) and len(values) == 1
    best, best_rank = None, (0, 0)
    for index, row in enumerate(rows):
        cells = [cell for i, cell in enumerate(row.cells) if i in values or not values]
        rank = (sum(map(_is_name, cells)), _filled(row))
        if rank[0]:
            if rank > best_rank or (rank == best_rank and (single or _opens_block(rows, index))):
                best, best_rank = index, rank
        elif any(map(parse, cells)) and 2 * sum(map(bool, cells)) > len(values):
            break
    if best is None:
        if _filled(rows[0]) > 1:
            raise DataError(
                f"{name}, line {rows[0].line}: there are several columns but no header. "
                "Add a line above the data that names each column."
            )
        return None
    header = rows[best]
    words = " ".join(header.cells).split() if single else header.cells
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
    return sum(map(bool, row.cells))


def _stacked(rows: list[Row], start: int, values: set[int]) -> tuple[list[str], int]:
    """The names, and the first row of data. Names that repeat are joined to the rows beside."""

    def names(row: Row) -> list[str]:
        return [fold(cell) for i, cell in enumerate(row.cells) if i in values and cell]

    end = start + 1
    while end < len(rows) - 1 and not any(map(is_value, rows[end].cells)):
        end += 1
    own, above = names(rows[start]), rows[max(start - 1, 0)]
    repeated = len(set(own)) < len(own)
    if not (repeated or any(fold(row.cells[0]) in _LEVELS for row in rows[start:end])):
        return rows[start].cells, start + 1
    first = start - (above.line == rows[start].line - 1 and any(above.cells[1:]))
    width = max(len(row.cells) for row in rows[first:end])
    levels = [row.cells + [""] * (width - len(row.cells)) for row in rows[first:end]]
    if len(levels) == 1:
        return rows[start].cells, start + 1
    for i in range(2, width):  # A merged cell reaches across the empty ones after it.
        levels[0][i] = levels[0][i] or (levels[0][i - 1] if levels[1][i] else "")
    corner = next((level[0] for level in reversed(levels) if level[0]), "")
    telling = [level for level in levels if len(set(level[1:]) - {""}) > 1] or levels
    joined = [" ".join(parts).strip() for parts in zip(*telling, strict=True)]
    return [corner if fold(corner) not in _LEVELS else "", *joined[1:]], end


def _first_table(
    grid: Grid, rows: np.ndarray, header: Row, values: set[int], name: str
) -> np.ndarray:
    """Leave out a header that is repeated, and everything from a second table or a footer on."""
    wordy = np.ones(len(grid.lines), bool)
    for i in values:
        if wordy[rows].any():
            wordy &= ~grid.columns[i].matches(r"^\W{0,3}\d")
    suspects = rows[1:][wordy[rows[1:]]][: 10 * SAMPLE_ROWS]
    found = dict(zip(suspects.tolist(), grid.rows(suspects), strict=True))
    steps = np.diff(grid.lines, prepend=0)
    usual = steps[rows[1:]].min(initial=grid.lines[-1])

    def is_title(index: int) -> bool:
        return index in found and _filled(found[index]) == 1 and _is_name(found[index].cells[0])

    def is_repeat(row: Row) -> bool:
        return [*filter(None, row.cells)] == [*filter(None, header.cells)]

    repeats = []
    for index, row in found.items():
        after = index
        while is_title(after):
            after += 1
        below, apart = found.get(after), steps[index] > min(usual, steps[rows[0]])
        if below and is_repeat(below) and after == index and not apart:
            repeats.append(index)
            continue
        named = (
            [_is_name(cell) for i, cell in enumerate(below.cells) if i in values] if below else []
        )
        headed = below and (is_repeat(below) or (sum(named) + (after > index) > 1 and apart))
        if headed or (apart and after == len(grid.lines)):
            log.warning(
                f"{name}: only the first table is read. Line {row.line} "
                f"({quote(' '.join(row.cells).strip())}) and all below it are left out."
            )
            rows = rows[rows < index]
            break
    return np.setdiff1d(rows, repeats, assume_unique=True) if repeats else rows
