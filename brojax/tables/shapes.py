"""Where the year, month, day and time are in a shape: a cell with every digit written as 0."""

import re
import unicodedata
from typing import NamedTuple

from brojax.tables.cells import fold

_MONTHS = (  # In English, German, French, Spanish, Italian, Dutch and Portuguese.
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = {"st", "nd", "rd", "th", "er", "t", "m", "at", "of", "de", "um", "uhr", "年", "月", "日"}
_CLOCK = re.compile(  # A time of day, then AM or PM, and then a zone, which is ignored.
    r"(?<![0:])(?P<H>00?)(?=[:h]00| ?[ap]\.?m)(?:[:h](?P<M>00)(?::(?P<S>00)(?:[.,](?P<f>0+))?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z\b|utc|gmt|[a-z]{1,2}[sd]t\b|cet)?(?: ?[+-]00:?(?:00)?)?",
    re.IGNORECASE,
)
_LONGEST = 60  # Characters. That leaves room for a weekday, a month's name, a time and a zone.


class Shape(NamedTuple):
    """How to read all the cells of one shape.

    Attributes:
        spans: The first and past-the-last byte of each field, by its letter in `strftime`: Y, m, d,
            H, M, S or f. Where the order of a date's fields is open, they are a, b and c instead.
        month: Its number if the shape spells it out, or else 0.
        half: "a" for AM, "p" for PM, or "" on a 24-hour clock.
    """

    spans: dict[str, tuple[int, int]]
    month: int
    half: str


def parse_shape(text: str) -> Shape | None:
    """The fields of a shape such as `00/00/0000 0:00 PM`, or None if it is no date or time."""
    if len(text) > _LONGEST or "0" not in text:
        return None

    def span(match: re.Match[str], group: str | int = 0) -> tuple[int, int]:
        return len(text[: match.start(group)].encode()), len(text[: match.end(group)].encode())

    spans, half, date = {}, "", text
    if clock := _CLOCK.search(text):
        spans = {field: span(clock, field) for field in "HMSf" if clock[field]}
        half = (clock["half"] or "").lower()
        date = text[: clock.start()] + " " * len(clock[0]) + text[clock.end() :]
    runs = [span(match) for match in re.finditer("0+", date)]
    sizes = [end - start for start, end in runs]
    words = [word for word in re.findall(r"[^\W\d]+", fold(date)) if word not in _FILLERS]
    month = month_number(words[-1]) if words else 0
    if len(words) - bool(month) > date[:1].isalpha():  # Only a leading weekday is allowed besides.
        return None
    fields = ""
    if sizes == [8] and clock:  # As in 20250531T09:05.
        start = runs[0][0]
        runs = [(start, start + 4), (start + 4, start + 6), (start + 6, start + 8)]
        fields = "Ymd"
    elif 3 in sizes or max(sizes, default=0) > 4 or sizes.count(4) > 1:
        return None
    elif month and sizes == [4]:
        fields = "Y"
    elif month:
        fields = "Yd" if sizes[:1] == [4] else "dY"
    elif len(sizes) == 3 and sizes[1] < 4 and (4 in sizes or (sizes[2] == 2 and not words)):
        fields = "Ymd" if sizes[0] == 4 else "abc"
    elif re.fullmatch(r"0000[-/mM年]00?月?|00?[-/]0000", date):
        fields = "Ym" if sizes[0] == 4 else "mY"
    if len(fields) != len(runs) or (words and not fields):
        return None
    return Shape(spans | dict(zip(fields, runs, strict=True)), month, half)


def month_number(word: str) -> int:
    """From 1 to 12 for a month's name in lower case, cut to three letters or more, or else 0."""
    word = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) > 2 else 0
