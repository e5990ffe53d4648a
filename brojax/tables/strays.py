"""Rows that would be misread in silence: totals, and rows whose cells have shifted."""

import numpy as np

from brojax.tables.grid import Grid
from brojax.tables.messages import DataError, quote
from brojax.tables.numerals import read_numerals

_SUMS = "(grand |sub-? ?)?total[es]?|sum|summe|gesamt(summe)?|totaal|somme|suma|итого"
_AVERAGES = "average|avg|mean|median|mittelwert"
_FOOT = 3  # The last rows of a table, where a total, a mean and a median would stand.


def refuse_summaries(body: Grid, name: str) -> None:
    """Raise at a row whose first filled cell says Total, Average or the like."""
    found = {}  # Such cells, by line.
    waiting = np.ones(len(body.lines), bool)  # The rows whose first filled cell is still to come.
    for column in body.columns:
        if not (labelled := waiting & column.filled).any():
            continue
        waiting &= ~labelled
        for words in (_SUMS, _AVERAGES):
            rows = np.flatnonzero(labelled & column.matches(rf"(?i)^({words})\s*([:(].*|\d+)?$"))
            firsts = rows[np.unique(column.take(rows).distinct[0], return_index=True)[1]]
            if words == _AVERAGES:  # That may be a category, unless it first appears at the foot.
                firsts = firsts[firsts >= len(body.lines) - _FOOT]
            if len(firsts):
                found[body.lines[firsts.min()]] = column[firsts.min()]
    if found:
        raise DataError(
            f"{name}, line {min(found)}: {quote(found[min(found)])} marks a summary row, which "
            "would count as an observation. Delete the row, or change its label if it is data."
        )


def refuse_shifted_cells(header: list[str], body: Grid, values: set[int], name: str) -> None:
    """Raise at a row whose cells an extra or a lost delimiter has moved into the wrong columns.

    Args:
        values: The positions that hold numbers or dates.
    """
    width = max(i for i, cell in enumerate(header) if cell) + 1
    needed = max((i + 1 for i in values if i < width), default=0)
    count = len(body.lines)
    fills_last = body.columns[width - 1].filled
    # Where the last column is mostly blank, a shifted row spills into it and not beyond.
    mostly_blank = 2 * np.sum((body.widths == len(header)) & ~fills_last) > count
    spilled = (body.widths > len(header)) & fills_last & mostly_blank
    beyond = np.zeros(count, bool)
    for i, column in enumerate(body.columns[width:], width):
        beyond |= column.filled if i >= len(header) else read_numerals(column).is_number
    short = body.widths < needed
    resumed = ~short & np.logical_or.accumulate(short)  # Short rows are allowed only at the end.
    if not len(faulty := np.flatnonzero(spilled | beyond | resumed)):
        return
    [row, cut] = body.rows(np.array([faulty[0], short.argmax()]))
    if spilled[faulty[0]]:
        raise DataError(
            f"{name}, line {row.line}, column {len(header) + 1}: the row has more cells than "
            "the header. Put quotation marks around the cell that contains the delimiter."
        )
    if beyond[faulty[0]]:
        extra = next(i for i in range(width, len(row.cells)) if row.cells[i])
        raise DataError(
            f"{name}, line {row.line}, column {extra + 1}: {quote(row.cells[extra])} has no "
            "column name above it. Name the column, or put quotation marks around the "
            "cell that contains the delimiter."
        )
    raise DataError(
        f"{name}, line {cut.line}, column {quote(header[len(cut.cells)])}: the row "
        f"ends after {len(cut.cells)} of {width} cells. Complete it or delete it."
    )
