"""From delimited text to a grid, by Arrow's parser."""

import re
from collections.abc import Callable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from brojax.tables.cells import MAX_ROWS, SAMPLE_ROWS, refuse_past_limits, visible
from brojax.tables.census import BLANK_DISCOUNT, check_text
from brojax.tables.grid import Column, Grid, take, to_numpy
from brojax.tables.layout import is_value
from brojax.tables.messages import DataError, log, quote
from brojax.tables.numerals import parse

_ONE_COLUMN = "\x1f"  # A control character, which splits nothing that people write.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'  # A cell as RFC 4180 quotes it, line ends and all.
_DELIMITERS = "\t;|,"
_SAMPLE_CHARACTERS = 10_000  # Of a line, which bounds the time to find the delimiter.
_MAX_CHECKED = 10 * SAMPLE_ROWS  # Rows of several lines to check for stray quotation marks.


def split(text: str, decimal: str | None, name: str) -> tuple[Grid, str]:
    """Return the rows that are not blank, and the delimiter."""
    text = visible(text).replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_ROWS:
        check_text(text, _ONE_COLUMN, name)
    if "```" in text:  # Markdown fences around a pasted table.
        text = _edit(text, _DELIMITERS, r"(?m:^```\w*$)", "")
    if (declared := _DECLARATION.match(text)) and declared[1] != '"':
        text, delimiter = text[declared.end() :], declared[1]
        if not delimiter.isascii():
            text, delimiter = _edit(text, delimiter, delimiter, _ONE_COLUMN), _ONE_COLUMN
    else:
        delimiter = _find_delimiter(text, decimal, name)
    width = check_text(text, delimiter, name)
    text = f"\n{text}\n"
    padded = ' "' in text and re.search(f'[{re.escape(delimiter)}\n] +"', text)
    if padded or re.search(r'\n"" *\n', text):
        # pandas writes NaN in a lone column as "", which Arrow would take for a blank line.
        text = _edit(text, delimiter, r'(?m:^ *""(?= *$))', '""""""')
    return _grid(text, delimiter, width, name), delimiter


def _edit(text: str, delimiters: str, pattern: str, new: str) -> str:
    """Replace a pattern, but never inside a quoted cell.

    Spaces before such a cell go too, since Arrow sees a quotation only at the start of a cell.
    """
    padding = "" if " " in delimiters else " *"
    either = f"{pattern}|(?<![^{re.escape(delimiters)}\n]){padding}({_QUOTED})"
    return re.sub(either, lambda match: match[1] or new, text)


def _grid(text: str, delimiter: str, width: int, name: str) -> Grid:
    """The rows that are not blank, from text that starts with a blank line 0.

    Arrow takes rows of one width only. So those of the commonest `width` are parsed first, and the
    odd ones are padded and parsed after them.
    """
    odd: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        odd.append(row)
        return "skip"

    # A last row is added to show an unclosed quotation, which would swallow it.
    columns = _parse(f"{text}\0{delimiter * (width - 1)}", delimiter, width, set_aside)
    count = len(columns[0]) + len(odd)
    odd_rows = np.array([row.number - 1 for row in odd], int)
    usual = np.ones(count, bool)
    usual[odd_rows] = False
    widths = np.full(count, width)
    widths[odd_rows] = [row.actual_columns for row in odd]
    breaks = np.zeros(count, int)  # The line ends inside each row's cells.
    if text.count("\n") >= count:
        breaks[odd_rows] = [row.text.count("\n") for row in odd]
        breaks[usual] = sum(to_numpy(pc.count_substring(cells, "\n")) for cells in columns)
    lines = np.arange(count) + breaks.cumsum() - breaks
    if not usual[-1] or columns[0][-1].as_py() != "\0":
        raise _unclosed(name, lines[-1])
    if odd:
        widest = max(widths.max(), width)
        refuse_past_limits(0, count * widest // BLANK_DISCOUNT, widest, name)
        padded = "\n".join(row.text + delimiter * (widest - row.actual_columns) for row in odd)
        empty = take(Column.of([""]).cells, np.zeros(usual.sum(), int))
        columns += [empty] * (widest - width)
        order = np.argsort(np.r_[np.flatnonzero(usual), odd_rows], kind="stable")
        pairs = zip(columns, _parse(padded + "\n", delimiter, widest, None), strict=True)
        columns = [take(pa.concat_arrays(pair), order) for pair in pairs]
    grid = Grid([Column(pc.utf8_trim_whitespace(cells)) for cells in columns], lines, widths)
    for row in grid.rows(np.flatnonzero(breaks)[:_MAX_CHECKED]):
        if _swallows_rows(row.cells, delimiter):
            raise _unclosed(name, row.line)
    filled = np.flatnonzero(np.logical_or.reduce([column.filled for column in grid.columns])[:-1])
    refuse_past_limits(len(filled), 0, len(columns), name)
    return grid.take(filled)


def _parse(
    text: str, delimiter: str, width: int, on_odd_row: Callable[[csv.InvalidRow], str] | None
) -> list[pa.Array]:
    """The columns of the rows that have `width` cells, as text."""
    names = list(map(str, range(width)))
    data = text.encode(errors="replace")
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=on_odd_row,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return [column.combine_chunks() for column in table.columns]


def _unclosed(name: str, line: int) -> DataError:
    return DataError(
        f'{name}, line {line}: a quotation mark (") is not closed. Close or remove the mark.'
    )


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether two stray quotation marks have joined rows into one cell.

    Without the marks, most of its lines would be full rows, with a column of numbers or dates.
    """
    lines = [line.split(delimiter) for line in delimiter.join(cells).split("\n") if line.strip()]
    rows = [line for line in lines if len(line) >= len(cells) > 1]
    if len(rows) < 2 or 2 * len(rows) <= len(lines):
        return False
    columns = zip(*rows, strict=False)
    return any(np.mean([is_value(cell.strip()) for cell in column]) > 0.5 for column in columns)


def _find_delimiter(text: str, decimal: str | None, name: str) -> str:
    """The delimiter that runs through the first lines, or else `_ONE_COLUMN`."""
    filled = (line[0].strip() for line in re.finditer(".+", text) if line[0].strip(" \t,;|"))
    lines = [line[:_SAMPLE_CHARACTERS] for line in islice(filled, SAMPLE_ROWS)]
    bare = re.sub(rf"(?<![^,;|\s]){_QUOTED}(?![^,;|\s])", "x", "\n".join(lines)).split("\n")
    if not lines:
        return next((mark for mark in ";|," if mark in text), _ONE_COLUMN)
    hits = {mark: [i for i, line in enumerate(bare) if mark in line] for mark in _DELIMITERS}
    commas = hits[","]
    best = max("\t;|", key=lambda mark: len(hits[mark]))
    if best == "\t" and all(re.search(",\t|\t,", bare[i]) for i in hits[best]):
        hits[best] = []  # Tabs that only pad commas.
    # Commas also occur inside numbers, so any other delimiter that runs through the file wins.
    found = hits[best]
    if len(found) >= (1 if len(bare) == 1 else 2) and (
        len(found) >= len(commas) or (found[0] < commas[0] and found[1] == found[0] + 1)
    ):
        return best
    if not commas:
        return "\t" if re.search(r"\t\n|\n\t", text[:_SAMPLE_CHARACTERS]) else _ONE_COLUMN
    return _ONE_COLUMN if _commas_are_in_numbers(bare, decimal, name) else ","


def _commas_are_in_numbers(lines: list[str], decimal: str | None, name: str) -> bool:
    """Tell one column of numbers such as 1,5 from two columns."""
    numbers = [i for i, line in enumerate(lines) if parse(line) and not line.endswith(",")]
    if not numbers or 2 * len(numbers) < len(lines) - numbers[0]:
        return False
    if numbers[0]:  # There is a header, and a comma in it names two columns.
        return decimal == "," or "," not in lines[numbers[0] - 1]
    if decimal is None and all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", line) for line in lines):
        log.warning(
            f"{name}: lines such as {quote(lines[0])} are read as one number each. If they are "
            "two columns, add a header line; if not, --decimal , confirms it."
        )
    return True
