"""What a row covers where no date says so, and tables whose rows are no periods at all."""

import re
from collections.abc import Sequence

import numpy as np

from brojax.records import columns, groups
from brojax.tables import DataError, Table
from brojax.tables.cells import MAX_MATCHED, fold
from brojax.tables.messages import log, quote
from brojax.tables.moments import DAY
from brojax.tables.shapes import month_number
from brojax.tables.view import ColumnView

_NAMES = {  # The names of a column that counts each kind of period.
    "day": "day|tag|jour|d[ií]a|weekday|day of (the )?week|dow|wochentag",
    "week": "week|wk|woche|kw|semaine|semana",
    "month": "month|monat|mois|mes",
    "quarter": "quarter|qtr|quartal|trimestre",
    "year": "year|yr|jahr|année|año",
    "hour": "hour|hr|stunde|heure|hora|minute",
}
_LABELS = {  # The cells of such a column.
    "day": r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?|(day|d)\W?\d+",
    "week": r"(\d+\W?)?(week|wk|w|kw)\W?\d\d?(\W+\d+)?",
    "quarter": r"(\d+\W?)?q[1-4](\W*\d+)?",
    "hour": r"\d\d?(:\d\d){1,2}( ?[ap]m)?( ?- ?\d\d?:\d\d( ?[ap]m)?)?",
}
_CODE = re.compile(r"\b(code|barcode|ean|upc|plu|zip|postcode)$")  # Unlike an id, never a day's.
_FEWEST_BEATS = 48  # Sales do not keep time to the second for this many rows.
_EVEN = 0.99  # A meter skips a beat when the clocks change.
_FEWEST = 3  # Fewer different labels, or steps between dates, show no pattern.
_NEARLY = 0.9  # A long list of products has a few names twice, and a few missing.
_WEEKLY = 6  # Days between weekly rows, where a holiday brings one forward.
_REMEDY = "If each row is a day after all, give --each-row day."


def find_period(table: Table, by: Sequence[int], used: Sequence[int | None]) -> str:
    """The period of a table with no dates, or a refusal if its rows are plainly something else."""
    order = np.argsort(groups.codes(table, by), kind="stable")
    found = {}  # For each kind of period, a column whose label changes at every row.
    for position in table.titles:
        if position not in (*used, *by) and (period := _period_of(table.column(position))):
            labels = table.column(position).labels().codes[order]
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
        if columns.role(table.titles[position]) == "receipt" and position not in used:
            raise DataError(
                f"{table.name}: by column {quote(table.titles[position])}, the rows are sales. "
                f"Add a column of dates, so that each day can be added up. {_REMEDY}"
            )
    refuse_summary(table, used)
    return "day"


def check_dates(
    table: Table, days: np.ndarray, used: Sequence[int | None], period: str, allow_gaps: bool
) -> None:
    """Refuse a list whose dates are incidental, and warn of days far apart unless `allow_gaps`."""
    days = days[np.isfinite(days)]
    steps, turns = np.diff(np.unique(days)), np.diff(days)
    apart = period == "day" and len(steps) > _FEWEST and np.median(steps) >= _WEEKLY
    unsorted = (turns < 0).any() and (turns > 0).any()
    if not len(steps) or (apart and unsorted):
        refuse_summary(table, used)
    if apart and not allow_gaps:
        log.warning(
            f"{table.name}: the rows are mostly {np.median(steps):g} days apart, and each is read "
            "as one day's demand. Give --each-row day if that is right, or --missing-days zero if "
            "none were sold between them. If a row covers all those days, so does the decision."
        )


def refuse_even_beat(table: Table, seconds: np.ndarray) -> None:
    """Raise if the rows' times of day keep an even beat, as hourly prices do and sales do not."""
    steps = np.abs(np.diff(seconds[np.isfinite(seconds)]))
    beat = np.median(steps) if len(steps) >= _FEWEST_BEATS else 0
    if beat and np.mean((steps == beat) | (steps == DAY - beat)) > _EVEN:
        raise DataError(
            f"{table.name} has a row every {beat:g} seconds, so its rows are not sales. Name the "
            "column of units sold with --column, or give --each-row unit to count the rows."
        )


def refuse_summary(table: Table, used: Sequence[int | None]) -> None:
    """Raise if there is a row for each product or shop. Such rows do not vary as days do."""
    for position, title in table.titles.items():
        if position not in used and _is_key(table, position):
            raise DataError(
                f"{table.name} has one row for each {quote(title)}, so it is a summary and not a "
                f"history. Give a file with a row for each day or each sale. {_REMEDY}"
            )


def _is_key(table: Table, position: int) -> bool:
    """Whether a column names each row's thing, as opposed to numbering or annotating the rows."""
    column = table.column(position)
    role, cells = columns.role(column.title), column.whole.cells
    if cells.distinct_count < _FEWEST or cells.filled.mean() < _NEARLY or role in ("date", "note"):
        return False
    if role in ("group", "person") or _CODE.search(columns.words(column.title)):
        return cells.distinct_count >= _NEARLY * len(table)
    if role in ("setting", "weather") or column.whole.holds_numbers:
        return False
    if columns.repeats(column) or _period_of(column):
        return False
    return not _could_be_periods(column.whole.sample)


def _could_be_periods(cells: list[str]) -> bool:
    """Whether cells are dates with no year, or codes such as R001 that only count."""
    stems = {re.sub(r"[\W\d_]+|(?<=\d)(st|nd|rd|th)", "", fold(cell)) for cell in cells}
    if all(not stem or month_number(stem) for stem in stems):
        return True
    # Only the last digits are taken, which a float holds exactly.
    numbers = [float(re.sub(r"\D", "", cell)[-9:] or "nan") for cell in cells[: columns.GLANCE]]
    rising = bool((np.diff(numbers) > 0).all())
    return len(stems) == 1 and rising and not columns.names_goods(stems.pop())


def _period_of(column: ColumnView) -> str:
    """The period that a column's labels stand for, by its cells or else by its name, or ""."""
    if not (cells := [fold(cell)[:MAX_MATCHED] for cell in column.whole.sample]):
        return ""
    for period, pattern in _LABELS.items():
        if all(re.fullmatch(pattern, cell) for cell in cells):
            return period
    if all(cell.rstrip(".").isalpha() and month_number(cell.rstrip(".")) for cell in cells):
        return "month"
    name = columns.words(column.title)
    for period, pattern in _NAMES.items():
        if re.fullmatch(f"({pattern})( (no|nr|num|number|id|of .*))?", name):
            return period
    return ""
