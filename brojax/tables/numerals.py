"""What one cell says as a number, with a decimal point or with a decimal comma."""

import re
from typing import NamedTuple

from brojax.tables.cells import Stored, fold

# The common cases, short of those such as 1.234 that fit both marks.
_PLAIN = re.compile(r"[-+]?(?:\d+|(0?\.\d+|\d+\.(?:\d{1,2}|\d{4,})))(?:[eE][-+]?\d+)?")
_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011’\u00a0\u202f\u2009", "----'   ")
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_UNIT = r"%|(?:US|[ACR])?\$|[¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"
_DRESSED = re.compile(
    rf"([-+]?) *({_UNIT})? *([-+]?) *([\d.,](?:[\d.,' ]*[\d.,])?)(?:[eE]([-+]?\d{{1,4}}))?"
    rf"(-?) *({_UNIT})?"
)
_ACCOUNTING = re.compile(rf"({_UNIT})? *\((.+)\) *({_UNIT})?")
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

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves, if only one fits."""
        return "." if self.comma is None else "," if self.point is None else None


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a stand-in such as NaN, N/A or #DIV/0!."""
    return bool(_MISSING.fullmatch(fold(cell)))


def parse(cell: str) -> Numeral | None:
    """Read a cell as a number, or return None if it is not one."""
    if isinstance(cell, Stored):
        return Numeral(float(cell), float(cell))
    if len(cell) > 100:
        return None
    if plain := _PLAIN.fullmatch(cell):
        return Numeral(float(cell), None if plain[1] else float(cell))
    text = cell.translate(_SIGNS).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if owed := _ACCOUNTING.fullmatch(text):
        text = "-" + "".join(owed.groups(""))
    if not (parts := _DRESSED.fullmatch(text)):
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
    match = _DIGITS[mark].fullmatch(digits)
    if not match or not (match[1] or match[3]) or mark in match[1]:
        return None
    whole = "".join(filter(str.isdigit, match[1]))
    return float(f"{sign}{whole}.{match[3] or ''}e{power}")
