"""What cells say as dates, times of day and lengths of time.

A column has few shapes, such as `00/00/0000 0:00 PM`. Each shape is worked out once, and then the
digits of all its cells are read together.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from brojax.tables.cells import fold
from brojax.tables.grid import Column

ORDERS = "dmy", "mdy", "ymd"
DAY = 86_400
UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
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
_CLOCK = re.compile(
    r"(?<![0:])(?P<H>00?)(?=[:h]00| ?[ap]\.?m)(?:[:h](?P<M>00)(?::(?P<S>00)(?:[.,](?P<f>0+))?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z\b|utc|gmt|[a-z]{1,2}[sd]t\b|cet)?(?: ?[+-]00:?(?:00)?)?",
    re.IGNORECASE,
)
_SPAN = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_PIECE = r"(\d+(?:[.,]\d{1,2})?) ?(?:(h)(?:ou)?r?s?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?)\.? ?"


class Moments(NamedTuple):
    """Cells as points in time, as their own clock shows them.

    Attributes:
        days: Since 1970, and NaN where there is no date, for each order that the cells allow.
            Orders that come to the same are listed once.
        seconds: Since midnight, or NaN.
        grain: How many of year, month and day the cell gives.
    """

    days: dict[str, np.ndarray]
    seconds: np.ndarray
    grain: np.ndarray


class _Shape(NamedTuple):
    """Where each field's bytes are. The date's are Y, m and d, or a, b and c if order decides."""

    spans: dict[str, tuple[int, int]]
    month: int = 0
    half: str = ""


def read_moments(column: Column, numbers: np.ndarray | None, order: str | None) -> Moments:
    """`numbers` holds the values of cells that are numbers, if those may stand for dates."""
    shapes, digits, starts = column.shapes()
    codes, texts = shapes.distinct
    fields = {name: np.full(len(codes), np.nan, np.float32) for name in "YmdabcH"}
    seconds, short = np.full(len(codes), np.nan), False
    sorting, ends = np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
    for text, rows in zip(texts, np.split(sorting, ends[:-1]), strict=True):
        if (shape := _shape(text)) is None:
            continue
        own, first = {"M": 0.0, "S": 0.0, "f": 0.0}, starts[rows]
        for name, (start, end) in shape.spans.items():
            places = range(start, min(end, start + 6))
            last = start - 1 if name == "f" else end - 1
            own[name] = sum(digits[first + at] * 10.0 ** (last - at) for at in places)
        for name in own.keys() & fields.keys():
            fields[name][rows] = own[name]
        if shape.month:
            fields["m"][rows] = shape.month
        if "H" in own:
            hour = own["H"] % 12 + 12 * (shape.half == "p") if shape.half else own["H"]
            valid = (own["H"] <= 24) & (own["M"] < 60) & (own["S"] <= 60)
            seconds[rows] = np.where(
                valid, 3600 * hour + 60 * own["M"] + own["S"] + own["f"], np.nan
            )
        short |= "c" in own and np.max(own["c"]) < 100
    grain = 1 + sum(~np.isnan(fields[name]) | ~np.isnan(fields["a"]) for name in "md")
    fixed = _days(*(fields[name] for name in "Ymd"))
    if numbers is not None and not np.isnan(numbers).all():
        rows = np.flatnonzero(~np.isnan(numbers))
        fixed[rows], seconds[rows], grain[rows] = _from_numbers(numbers[rows])  # type: ignore[index]
    if np.isnan(fields["a"]).all():
        return Moments({"ymd": fixed}, seconds, np.asarray(grain))
    readings = {
        each: np.fmax(fixed, _days(*(fields["abc"[each.index(part)]] for part in "ymd")))
        for each in ([order] if order else ORDERS[: 2 + short])
    }
    return Moments(_likeliest(readings), seconds, np.asarray(grain))


def length(cell: str) -> tuple[float, bool]:
    """A duration in seconds, or NaN, and whether it is one such as 1:30, taken for m:ss."""
    text = fold(cell)[:100]
    if match := _SPAN.fullmatch(text):
        days, first, second, third, fraction = match.groups("")
        whole = 60 * float(first) + float(second)
        whole = 60 * whole + float(third or 0) if third or days else whole
        part = float("0" + fraction.replace(",", "."))
        return DAY * float(days or 0) + whole + part, not (third or days or fraction)
    if re.fullmatch(f"(?:{_PIECE})+", text):
        sizes = {name[0]: size for name, size in UNITS.items()}
        pieces = re.findall(_PIECE, text)
        return sum(float(n.replace(",", ".")) * sizes["".join(u)] for n, *u in pieces), False
    return np.nan, False


def _shape(text: str) -> _Shape | None:
    if len(text) > 60 or "0" not in text:
        return None

    def span(match: re.Match[str], group: str | int = 0) -> tuple[int, int]:
        return len(text[: match.start(group)].encode()), len(text[: match.end(group)].encode())

    spans, half, date = {}, "", text
    if clock := _CLOCK.search(text):
        spans = {name: span(clock, name) for name in "HMSf" if clock[name]}
        half = (clock["half"] or "").lower()
        date = text[: clock.start()] + " " * len(clock[0]) + text[clock.end() :]
    runs = [span(match) for match in re.finditer("0+", date)]
    sizes = [end - start for start, end in runs]
    words = [word for word in re.findall(r"[^\W\d]+", fold(date)) if word not in _FILLERS]
    month = month_number(words[-1]) if words else 0
    if len(words) - bool(month) > date[:1].isalpha():  # A leading word is the day of the week.
        return None
    names = ""
    if sizes == [8] and clock:
        runs, names = [(runs[0][0] + a, runs[0][0] + b) for a, b in ((0, 4), (4, 6), (6, 8))], "Ymd"
    elif 3 in sizes or max(sizes, default=0) > 4 or sizes.count(4) > 1:
        return None
    elif month:
        names = "Y" if sizes == [4] else "Yd" if sizes[:1] == [4] else "dY"
    elif len(sizes) == 3 and sizes[1] < 4 and (4 in sizes or (sizes[2] == 2 and not words)):
        names = "Ymd" if sizes[0] == 4 else "abc"
    elif re.fullmatch(r"0000[-/mM年]00?月?|00?[-/]0000", date):
        names = "Ym" if sizes[0] == 4 else "mY"
    if len(names) != len(runs) or (words and not names):
        return None
    return _Shape(spans | dict(zip(names, runs, strict=True)), month, half)


def month_number(word: str) -> int:
    """From 1 to 12 for a month's name or its start, in lower case, or else 0."""
    word = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    found = [n for n, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) > 2 else 0


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaN for a date that does not exist. A month or a day that is not given is the first."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    month, day = np.nan_to_num(month, nan=1), np.nan_to_num(day, nan=1)
    valid = (year >= 1600) & (year < 2400) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("1600-01", "2400-02", dtype="M8[M]").astype("M8[D]").astype(float)
    months = np.where(valid, 12 * (year - 1600) + month - 1, 0).astype(int)
    days = firsts[months] + day - 1
    return np.where(valid & (days < firsts[months + 1]), days, np.nan)


def _from_numbers(value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """2024, 202401 and 20240131; a spreadsheet's count of days; Unix seconds or milliseconds."""
    grain = np.select([value < 1e4, (value > 1e5) & (value < 1e6)], [1, 2], 3)
    full = np.choose(grain - 1, [value * 1e4 + 101, value * 100 + 1, value])
    written = (full >= 1.8e7) & (full < 2.2e7) & (value % 1 == 0)
    days = _days(
        *(np.where(written, part, np.nan) for part in (full // 1e4, full // 100 % 100, full % 100))
    )
    kinds = [
        (value >= low) & (value < high) for low, high in ((2e4, 7e4), (1e8, 5e9), (1e11, 5e12))
    ]
    counted = np.select(kinds, [np.round((value - 25569) * DAY), value, value / 1000], np.nan)
    return np.fmax(days, counted // DAY), counted % DAY, grain


def _likeliest(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The orders that read the most cells. A short year comes first only if that spans less."""
    counts = {order: np.isfinite(days).sum() for order, days in readings.items()}
    found: dict[str, np.ndarray] = {}
    for order, days in readings.items():
        if counts[order] < max(counts.values()):
            continue
        known = days[np.isfinite(days)]
        others = [other[np.isfinite(other)] for other in found.values()]
        longer = order == "ymd" and any(np.ptp(known) >= np.ptp(o) for o in others if len(o))
        if not (longer or any(np.array_equal(known, other) for other in others)):
            found[order] = days
    return found
