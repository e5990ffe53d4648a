"""What a row covers where no date says so, and tables whose rows are no periods at all."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from brojax.records import columns
from brojax.records.groups import codes
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.messages import log, quote
from brojax.tables.moments import DAY, month_number

_NAMES = {  # Of a column that counts periods.
    "day": "day|tag|jour|d[ií]a|weekday|day of (the )?week|dow|wochentag",
    "week": "week|wk|woche|kw|semaine|semana",
    "month": "month|monat|mois|mes",
    "quarter": "quarter|qtr|quartal|trimestre",
    "year": "year|yr|jahr|année|año",
    "hour": "hour|hr|stunde|heure|hora|minute",
}
_LABELS = {  # Of its cells.
    "day": r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?|(day|d)\W?\d+",
    "week": r"(\d+\W?)?(week|wk|w|kw)\W?\d\d?(\W+\d+)?",
    "quarter": r"(\d+\W?)?q[1-4](\W*\d+)?",
    "hour": r"\d\d?(:\d\d){1,2}( ?[ap]m)?( ?- ?\d\d?:\d\d( ?[ap]m)?)?",
}
_CODE = re.compile(r"\b(code|barcode|ean|upc|plu|zip|postcode)$")  # Unlike an id, never a day's.
_READINGS = 48  # Sales do not keep time to the second for this many rows.
_EVEN = 0.99  # A meter skips a beat when the clocks change.
_FEWEST = 3  # Fewer different labels than this are no sign of a list.
_NEARLY = 0.9  # A long list of products has a few names twice, and a few missing.
_WEEK = 6  # Days between weekly rows, where a holiday brings one forward.
_REMEDY = "If each row is a day after all, give --each-row day."


def undated(table: Table, by: Sequence[int], used: Sequence[Any]) -> str:
    """The period of a table with no dates, or a refusal if its rows are plainly something else."""
    order = np.argsort(codes(table, by), kind="stable")
    found = {}
    for position in table.titles:
        if position not in (*used, *by) and (period := _period(table, position)):
            labels = table._labels(position)[0][order]
            if len(labels) > 1 and np.diff(labels).all():
                found[period] = position
    if "hour" in found and "day" not in found:
        raise DataError(
            f"{table.name}: by column {quote(table.titles[found['hour']])}, the rows are times "
            f"of day. Add a column of dates, so that each day can be added up. {_REMEDY}"
        )
    if found:
        return next(period for period in _NAMES if period in found)
    for position in table.titles:
        if columns.role(table, position) == "receipt" and position not in used:
            raise DataError(
                f"{table.name}: by column {quote(table.titles[position])}, the rows are sales. "
                f"Add a column of dates, so that each day can be added up. {_REMEDY}"
            )
    refuse_summary(table, used)
    return "day"


def dated(table: Table, days: np.ndarray, used: Sequence[Any], period: str, spaced: bool) -> None:
    """Refuse a list whose dates are incidental, and warn of rows far apart unless `spaced`."""
    days = days[np.isfinite(days)]
    steps, turns = np.diff(np.unique(days)), np.diff(days)
    apart = period == "day" and len(steps) > _FEWEST and np.median(steps) >= _WEEK
    if not len(steps) or (apart and (turns < 0).any() and (turns > 0).any()):
        refuse_summary(table, used)
    if apart and not spaced:
        log.warning(
            f"{table.name}: the rows are mostly {np.median(steps):g} days apart, and each is read "
            "as one day's demand. Give --each-row day if that is right, or --missing-days zero if "
            "none were sold between them. If a row covers all those days, so does the decision."
        )


def refuse_readings(table: Table, date: int) -> None:
    """Rows at an even beat, such as hourly prices, are not sales to be counted."""
    seconds = table._moments(date).seconds
    steps = np.abs(np.diff(seconds[np.isfinite(seconds)]))
    beat = np.median(steps) if len(steps) >= _READINGS else 0
    if beat and np.mean((steps == beat) | (steps == DAY - beat)) > _EVEN:
        raise DataError(
            f"{table.name} has a row every {beat:g} seconds, so its rows are not sales. Name the "
            "column of units sold with --column, or give --each-row unit to count the rows."
        )


def refuse_summary(table: Table, used: Sequence[Any]) -> None:
    """A report has a row for each product or shop, and its rows' spread is not that of days."""
    for position, title in table.titles.items():
        if position not in used and _is_key(table, position):
            raise DataError(
                f"{table.name} has one row for each {quote(title)}, so it is a summary and not a "
                f"history. Give a file with a row for each day or each sale. {_REMEDY}"
            )


def _is_key(table: Table, position: int) -> bool:
    """Whether a column names each row's thing, as opposed to numbering or annotating the rows."""
    kind, column = columns.role(table, position), table._grid.columns[position]
    if column.variety < _FEWEST or column.filled.mean() < _NEARLY or kind in ("date", "note"):
        return False
    if kind in ("group", "person") or _CODE.search(columns.words(table.titles[position])):
        return column.variety >= _NEARLY * len(table)
    if kind in ("setting", "weather") or table._holds_numbers(position):
        return False
    if columns.repeats(table, position) or _period(table, position):
        return False
    # Dates with no year, and codes such as R001 that only count, label periods as well as things.
    cells = table._sample(position)
    stems = {re.sub(r"[\W\d_]+|(?<=\d)(st|nd|rd|th)", "", fold(cell)) for cell in cells}
    dates = all(not stem or month_number(stem) for stem in stems)
    numbers = np.array([float(re.sub(r"\D", "", cell)[-9:] or "nan") for cell in cells[:20]])
    counts = len(stems) == 1 and (np.diff(numbers) > 0).all()
    return not (dates or (counts and not columns.names_goods(stems.pop())))


def _period(table: Table, position: int) -> str:
    """What a column's labels stand for, by its cells or else by its name."""
    if not (cells := [fold(cell)[:100] for cell in table._sample(position)]):
        return ""
    for period, pattern in _LABELS.items():
        if all(re.fullmatch(pattern, cell) for cell in cells):
            return period
    if all(cell.rstrip(".").isalpha() and month_number(cell.rstrip(".")) for cell in cells):
        return "month"
    name = columns.words(table.titles[position])
    patterns = {key: f"({own})( (no|nr|num|number|id|of .*))?" for key, own in _NAMES.items()}
    return next((key for key, own in patterns.items() if re.fullmatch(own, name)), "")
