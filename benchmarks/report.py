"""Rows of figures, and how they print."""

import itertools
from typing import Any

Rows = list[dict[str, Any]]


def tables(rows: Rows, digits: int = 5) -> str:
    """A Markdown table for each stretch of rows with the same columns."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 10**digits <= abs(value) < 1e10 else f"{value:.{digits}g}"
        return "" if value is None else str(value)

    blocks = []
    for names, group in itertools.groupby(rows, tuple):
        cells = [list(names), *([cell(value) for value in row.values()] for row in group)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = (" | ".join(map(str.rjust, row, widths)) for row in cells)
        blocks.append("\n".join(f"| {line} |" for line in lines))
    return "\n\n".join(blocks)
