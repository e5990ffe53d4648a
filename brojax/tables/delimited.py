"""From delimited text to rows."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from brojax.tables.cells import SAMPLE_ROWS, Row, collect, trim
from brojax.tables.census import check_text
from brojax.tables.messages import DataError, log, quote
from brojax.tables.numerals import parse

_ONE_COLUMN = "\0"  # Decoded text never holds it, so it splits nothing.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)


def split(text: str, decimal: str | None, name: str) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_text(text, _ONE_COLUMN, name)
    if "```" in text:  # Markdown fences around a pasted table.
        text = re.sub(r"(?m)^```\w*$", "", text)
    if (declared := _DECLARATION.match(text)) and declared[1] != '"':
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _find_delimiter(text, decimal, name)
    check_text(text, delimiter, name)
    return collect(_rows(text, delimiter, name), name), delimiter


def _rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    # The closing line shows an unclosed quote: it is swallowed with everything else.
    stream = io.StringIO(f"{text}\n\0")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != " ")
    line, start = 1, 0
    try:
        for cells in reader:
            if start > len(text):
                return
            end = stream.tell()
            if end > len(text) + 1:
                break
            if text[start:end].strip() == '""':  # How pandas writes NaN in a lone column.
                cells = ['""']
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                break
            yield Row(line, [trim(cell) for cell in cells])
            line, start = reader.line_num + 1, end
    except csv.Error:
        pass
    raise DataError(
        f'{name}, line {line}: a quotation mark (") is not closed, or a cell is too long. '
        "Close or remove the mark, or shorten the cell."
    )


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether two stray quotation marks have joined rows of numbers into one cell."""
    inner = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(len(row) >= len(cells) > 1 and any(map(parse, row)) for row in inner)


def _find_delimiter(text: str, decimal: str | None, name: str) -> str:
    filled = (line.strip() for line in io.StringIO(text) if line.strip(" \t\n,;|"))
    lines = [line[:10_000] for line in islice(filled, SAMPLE_ROWS)]
    bare = [re.sub(r'(?<![^,;|\s])"[^"]*"', "x", line) for line in lines]
    hits = {d: [i for i, line in enumerate(bare) if d in line] for d in "\t;|,"}
    if not lines:
        return next((d for d in ";|," if d in text), _ONE_COLUMN)
    commas, best = hits[","], max("\t;|", key=lambda d: len(hits[d]))
    if best == "\t" and all(re.search(",\t|\t,", bare[i]) for i in hits[best]):
        hits[best] = []  # Tabs that only pad commas.
    # Commas also occur inside numbers, so any other delimiter that runs through the file wins.
    found = hits[best]
    if len(found) >= (1 if len(lines) == 1 else 2) and (
        len(found) >= len(commas) or (found[0] < commas[0] and found[1] == found[0] + 1)
    ):
        return best
    if not commas:
        return "\t" if re.search(r"\t\n|\n\t", text[:10_000]) else _ONE_COLUMN
    return _ONE_COLUMN if _commas_are_in_numbers(bare, decimal, name) else ","


def _commas_are_in_numbers(lines: list[str], decimal: str | None, name: str) -> bool:
    """Tell one column of numbers such as 1,5 from two columns."""
    numbers = [i for i, line in enumerate(lines) if parse(line) and not line.endswith(",")]
    if not numbers or 2 * len(numbers) < len(lines) - numbers[0]:
        return False
    if numbers[0]:
        return decimal == "," or "," not in lines[numbers[0] - 1]
    if decimal is None and all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", line) for line in lines):
        log.warning(
            f"{name}: lines such as {quote(lines[0])} are read as one number each. If they are "
            "two columns, add a header line; if not, --decimal , confirms it."
        )
    return True
