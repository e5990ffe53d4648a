"""Writing numbers, tables and users' text. It loads no JAX."""

import math
from collections.abc import Sequence

_MOST_DIGITS = 7  # About what a float32 holds.
_EXACT = 1e15  # Below this, a float64 holds every digit before the point.
_FOUR_DIGITS = 999.5  # From here, three digits would need an exponent.
_PLAIN = range(-4, 9)  # Powers of ten that are easier to read without an exponent.
_LAST_DIGIT = 1e-6  # As a share of a number that is written to six digits.


def printable(text: str) -> str:
    """Spell out the characters that a terminal would act on or hide."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    """Such as "1 day" or "2,104 days"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def figure(value: float) -> str:
    """A number for a sentence: three digits, or all of those before the point."""
    if _FOUR_DIGITS <= abs(value) < _EXACT:
        return f"{value:,.0f}"
    return f"{value + 0.0:.3g}"  # Adding zero turns −0 into 0.


def rounded(value: float, error: float) -> str:
    """Write a number to the second digit of its error, and to at most seven digits."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value + 0.0:.6g}"
    if not value and error < 10.0**_PLAIN.start:
        return "0"
    magnitude = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error)) - 1, magnitude + 1 - _MOST_DIGITS)
    value = round(value, -last) + 0.0
    if magnitude in _PLAIN:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{magnitude - last}e}"


def with_error(value: float, error: float) -> str:
    """Such as `20.97 ± 0.12`. An error below the number's last digit is left out."""
    if math.isnan(error):
        return f"{value:.6g} ± unknown"
    if not (math.isfinite(error) and error > _LAST_DIGIT * abs(value)):
        return f"{value:.6g}"
    if value % 1 == error % 1 == 0 and abs(value) < 1 / _LAST_DIGIT:
        return f"{value:.0f} ± {error:.0f}"
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
