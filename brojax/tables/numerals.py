"""What cells say as a number, with a decimal point or with a decimal comma."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from brojax.tables.cells import MAX_MATCHED, Stored, fold
from brojax.tables.grid import Column, take, to_numpy

# Dashes, apostrophes and spaces as a word processor writes them, and their plain forms.
_PLAIN = str.maketrans("\u2212\u2013\u2010\u2011’\u00a0\u202f\u2009", "----'   ")
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_UNIT = r"%|(?:US|[ACR])?\$|[¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"
_NUMBER = re.compile(  # Digits and an exponent, with a sign and a unit on either side.
    rf"([-+]?) *({_UNIT})? *([-+]?) *([\d.,](?:[\d.,' ]*[\d.,])?)(?:[eE]([-+]?\d{{1,4}}))?"
    rf"(-?) *({_UNIT})?"
)
_ACCOUNTING = re.compile(rf"({_UNIT})? *\((.+)\) *({_UNIT})?")  # (5) is −5.
_DIGITS = {  # Groups of three, or the Indian 12,34,567, before an optional fraction.
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{group}' ])(?:\d{{3}}\2)*\d{{3}}|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}](\d*))?"
    )
    for mark, group in (".,", ",.")
}
_MISSING = re.compile(
    r"[-–—?.\"]*|[-+]?(nan|inf|infinity|∞)|<?n[-./]?a\.?>?|null|none|nil|missing|unknown|tbd"
    r"|#(n/a|nv|[a-z/0]+[!?]|#+)"
)


class Numeral(NamedTuple):
    """A cell's value under each decimal mark (None where it does not fit), and its unit."""

    point: float | None
    comma: float | None
    unit: str = ""


class Numerals(NamedTuple):
    """A column's cells as numbers.

    Attributes:
        point, comma: Each cell's value under that decimal mark, or NaN where it does not fit.
        unit: For each cell, the index of its unit in `units`.
        units: The symbols that occur, such as % or $. The first is "", for none.
    """

    point: np.ndarray
    comma: np.ndarray
    unit: np.ndarray
    units: list[str]

    @property
    def is_number(self) -> np.ndarray:
        """Which cells fit at least one decimal mark."""
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    def guess(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The values of these rows. Where both decimal marks fit, the lower one is taken."""
        return np.fmin(self.point[rows], self.comma[rows])

    def commonest_mark(self) -> str | None:
        """The decimal mark of most cells that fit only one. In a tie, the first cell decides."""
        votes = np.isnan(self.comma).astype(int) - np.isnan(self.point)  # 1 for a point.
        if not votes.any():
            return None
        balance = votes.sum() or votes[votes.nonzero()[0][0]]
        return "." if balance > 0 else ","


def read_numerals(column: Column) -> Numerals:
    """Read every cell. Arrow takes the bare numbers, and `parse` each other text once."""
    values = np.full((2, len(column.kinds)), np.nan)
    for reading, (mark, group) in zip(values, [(".", ","), (",", ".")], strict=True):
        whole = rf"\d{{1,40}}|[1-9]\d{{0,2}}([{group}]\d{{3}}){{1,9}}"
        pattern = rf"^[-+]?({whole})([{mark}]\d{{1,40}})?([eE][-+]?\d{{1,3}})?$"
        rows = np.flatnonzero(column.matches(pattern))
        cells = take(column.cells, rows)
        for old, new in ((group, ""), (mark, ".")):
            if old != new and column.may_hold(old):
                cells = pc.replace_substring(cells, old, new)
        reading[rows] = to_numpy(cells.cast(pa.float64()))
    stored = column.stored
    values[1, stored] = values[0, stored]
    rest = np.flatnonzero(np.isnan(values).all(0))
    codes, texts = column.take(rest).distinct
    found = [parse(text) or Numeral(None, None) for text in texts]
    values[:, rest] = np.array([cell[:2] for cell in found], float).reshape(-1, 2)[codes].T
    units = ["", *{cell.unit for cell in found} - {""}]
    unit = np.zeros(len(stored), np.int8)
    unit[rest] = np.array([units.index(cell.unit) for cell in found], np.int8)[codes]
    return Numerals(values[0], values[1], unit, units)


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a stand-in such as NaN, N/A or #DIV/0!."""
    return bool(_MISSING.fullmatch(fold(cell)))


def parse(cell: str) -> Numeral | None:
    """Read a cell as a number, or return None if it is not one."""
    if isinstance(cell, Stored):
        return Numeral(float(cell), float(cell))
    if len(cell) > MAX_MATCHED:
        return None
    text = cell.translate(_PLAIN).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):  # How some exports keep leading zeros.
        text = text[2:-1]
    if owed := _ACCOUNTING.fullmatch(text):
        text = "-" + "".join(owed.groups(""))
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    first, before, second, digits, exponent, last, after = parts.groups("")
    sign = first + second + last
    if len(sign) > 1 or (before and after):
        return None
    unit = before or after
    power = int(exponent or 0) - (2 if unit == "%" else 0)
    point, comma = (_value(sign, digits, power, mark) for mark in ".,")
    return None if point is None and comma is None else Numeral(point, comma, unit)


def _value(sign: str, digits: str, power: int, mark: str) -> float | None:
    """The digits times 10 to the `power`, or None if they do not fit this decimal mark."""
    match = _DIGITS[mark].fullmatch(digits)
    if not match or not (match[1] or match[3]) or mark in match[1]:
        return None
    whole = "".join(filter(str.isdigit, match[1]))
    return float(f"{sign}{whole}.{match[3] or ''}e{power}")
