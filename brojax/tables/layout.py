"""Find the header among the rows, and check that what follows it is a table."""

import re

from brojax.tables.cells import SAMPLE_ROWS, Row, Uncalculated
from brojax.tables.messages import DataError, log, quote
from brojax.tables.numerals import is_missing, parse
from brojax.text import printable

# Dates, times and mistyped numbers: a leading digit and no whole word.
_NEAR_NUMBER = re.compile(r"\W{0,3}\d(?!.*[^\W\d]{4})")
_SUMMARY = re.compile(
    r"(?:(?P<sum>(?:grand |sub-? ?)?total[es]?|sum|summe|gesamt(?:summe)?|totaal|somme|suma|итого)"
    r"|average|avg|mean|median|mittelwert)\s*(?:[:(].*|\d+)?",
    re.IGNORECASE,
)


def arrange(rows: list[Row], name: str, *, delimited: bool) -> tuple[list[str], list[Row]]:
    """Return the name of each position ("" if it has none) and the data rows."""
    if not rows:
        raise DataError(f"{name} is empty. Give a table with at least one row of numbers.")
    values = _value_positions(rows[:SAMPLE_ROWS])
    start = _find_header(rows[:SAMPLE_ROWS], values, name)
    header, body = ([], rows) if start is None else (rows[start].cells, rows[start + 1 :])
    if not body:
        raise DataError(f"{name} has a header but no data. Add rows of numbers below it.")
    _refuse_summaries(body, name)
    if delimited:
        _refuse_shifted_cells(header or body[0].cells, body, values, name)
    return [printable(" ".join(cell.split())) for cell in header], body


def _is_value(cell: str) -> bool:
    return isinstance(cell, Uncalculated) or bool(parse(cell) or _NEAR_NUMBER.match(cell[:100]))


def _is_name(cell: str) -> bool:
    return not (_is_value(cell) or is_missing(cell))


def _value_positions(rows: list[Row]) -> set[int]:
    """The positions that mostly hold numbers or dates, from the first such cell down."""
    balance: dict[int, int] = {}
    for row in rows:
        for i, cell in enumerate(row.cells):
            if _is_value(cell):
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
        and not any(map(_is_value, rows[index].cells))
    )


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _refuse_summaries(body: list[Row], name: str) -> None:
    labels = [next(filter(None, row.cells)) for row in body]
    for index, label in enumerate(labels):
        match = _SUMMARY.fullmatch(label)
        # "Average" may be an ordinary category, unless it first appears at the foot.
        if match and (match["sum"] or (index >= len(body) - 3 and labels.index(label) == index)):
            raise DataError(
                f"{name}, line {body[index].line}: {quote(label)} marks a summary row, which would "
                "count as an observation. Delete the row, or change its label if it is data."
            )


def _refuse_shifted_cells(header: list[str], body: list[Row], values: set[int], name: str) -> None:
    """An extra or a lost delimiter moves every later cell into the wrong column."""
    width = max(i for i, cell in enumerate(header) if cell) + 1
    needed = max((i + 1 for i in values if i < width), default=0)
    # Where the last column is mostly blank, a shifted row spills into it and not beyond.
    blank_last = sum(len(row.cells) == len(header) and not row.cells[width - 1] for row in body)
    short = None
    for row in body:
        if 2 * blank_last > len(body) and len(row.cells) > len(header) and row.cells[width - 1]:
            raise DataError(
                f"{name}, line {row.line}, column {len(header) + 1}: the row has more cells than "
                "the header. Put quotation marks around the cell that contains the delimiter."
            )
        if any(row.cells[len(header) :]) or any(map(parse, row.cells[width:])):
            extra = next(i for i in range(width, len(row.cells)) if row.cells[i])
            raise DataError(
                f"{name}, line {row.line}, column {extra + 1}: {quote(row.cells[extra])} has no "
                "column name above it. Name the column, or put quotation marks around the "
                "cell that contains the delimiter."
            )
        if len(row.cells) < needed:
            short = short or row
        elif short:
            raise DataError(
                f"{name}, line {short.line}, column {quote(header[len(short.cells)])}: the row "
                f"ends after {len(short.cells)} of {width} cells. Complete it or delete it."
            )
