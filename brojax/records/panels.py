"""A value for each period and asset, from a long table or a wide one.

A long table has a row for each date and asset. A wide one has a column for each asset, or several.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.records import columns, groups
from brojax.records.dates import find_periods
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

# The fields that a download gives for each asset, from the most useful. The last is of no use.
RETURN, _ADJUSTED, _CLOSE, _PRICE, _OTHER = range(5)
_FIELDS = {  # In the order in which they are tried on a name.
    _OTHER: r"(adj\.?[ _]?)?(open|high|low|volume)|vol\.?|dividends?|stock splits|capital gains|"
    r"change %",
    RETURN: r"(total |daily |monthly )?(returns?|ret)",
    _ADJUSTED: r"adj(usted)?\.?[ _]?close|adjusted",
    _CLOSE: r"close(/last)?|closing price|last",
    _PRICE: r"price|prc|nav",
}
_TICKER = re.compile(r"(.* )?(ticker|symbol|asset|stock|name|fund|isin|permno|security)( .*)?")
_TRADED = re.compile(r"\b(volume|turnover|market cap|shares traded)\b")
_LABEL_ROLES = "identifier", "person", "group", "receipt", "date", "setting"
# Whole numbers that reach this size, and usually move by this much, are volumes and not prices.
_VOLUME_SIZE, _VOLUME_STEP = 1000, 0.1
_MAX_PAIRS = 10_000_000  # Of date and asset, which then take 80 MB.


class Panel(NamedTuple):
    """The prices or returns of some assets.

    Attributes:
        cells: By period and asset, with NaN for a missing value.
        names: Of the assets.
        positions: The columns of the table that the cells came from.
        field: What the columns' names say that they hold, such as `RETURN`, or None.
        rows: A row of the table for each period.
        notes: How the columns were chosen, in words.
    """

    cells: np.ndarray
    names: list[str]
    positions: list[int]
    field: int | None
    rows: np.ndarray
    notes: list[str]


def read_panel(
    table: Table, date: int | None, column: str | None, assets: Sequence[str] | None
) -> Panel:
    """The panel in a table of either layout.

    Args:
        date: The position of the dates, if there are any.
        column: The name of a long table's column of values. By default it is found.
        assets: The names of those to keep. By default all are.
    """
    if layout := _long_layout(table, date):
        periods, label = layout
        return _read_long(table, date, periods, label, column, assets)
    if column is not None:
        raise DataError("--column is for a table with a row for each date and asset. Use --assets.")
    return _read_wide(table, date, assets)


def first_series(table: Table, date: int) -> Table:
    """The rows before months give way to years, or the dates start again after a blank line."""
    column = table.column(date)
    moments = column.moments()
    days, line_steps = moments.days, np.diff(column.lines(), prepend=-1)
    ends = (moments.precision != moments.precision[0]) & np.isfinite(days + days[0])
    if not any(map(_names_assets, table.columns)):  # Otherwise dates repeat for each asset.
        repeated = _repeated(days)
        first_repeat = repeated & (repeated.cumsum() == 1)
        ends |= first_repeat & (line_steps > line_steps.min()) & np.isfinite(days)
    if not ends.any():
        return table
    end = ends.argmax()
    log.warning(
        f"{column.place(end)}: a second table starts at {quote(column.cell(end))}. "
        "Only the first is read."
    )
    return table[:end]


def typical_step(values: np.ndarray) -> float:
    """The median size of a move between positive values, as the logarithm of their ratio."""
    return float(np.median(np.abs(np.diff(np.log(values))))) if len(values) > 1 else 0.0


def _long_layout(table: Table, date: int | None) -> tuple[np.ndarray, int] | None:
    """If the table is long, each row's period and the position of the assets' names."""
    period_column = find_periods(table) if date is None else date
    if period_column is None:
        return None
    periods = groups.codes(table, [period_column])
    period_count = periods.max() + 1
    if period_count == len(table):
        return None
    named = [i for i, title in table.titles.items() if _names_assets(title)]
    whole = table.whole.columns
    texts = [i for i in table.titles if whole[i].sample and not whole[i].holds_numbers]
    labels = [i for i in [*named, *texts] if i != period_column and groups.count(table, [i]) > 1]
    once_a_period = [i for i in labels if groups.count(table, [i], periods) == len(table)]
    label = next(iter(once_a_period or [i for i in labels if i in named]), None)
    if label is not None and (label in named or groups.count(table, [label]) < period_count):
        return periods, label
    if date is not None:
        log.warning(f"{table.name} repeats some dates, and each row is read as a period.")
    return None


def _read_long(
    table: Table,
    date: int | None,
    periods: np.ndarray,
    label: int,
    column: str | None,
    assets: Sequence[str] | None,
) -> Panel:
    twice = _repeated(groups.codes(table, [label], periods))
    table.column(label).refuse(twice, "has a second row for the same date. Delete one of them.")
    amounts = [i for i in _sort_numeric(table, date)[0] if i != label]
    position = _best_field(table, amounts) if column is None else table.whole.find(column)
    codes, names = table.column(label).labels()
    kept = np.unique(codes).tolist() if assets is None else [_find_asset(a, names) for a in assets]
    if (periods.max() + 1) * len(names) > _MAX_PAIRS:
        raise DataError(
            f"{table.name} has over {_MAX_PAIRS:,} pairs of date and asset. Keep fewer."
        )
    cells = np.full((periods.max() + 1, len(names)), np.nan)
    cells[periods, codes] = table.column(position).numbers(blank=np.nan)
    field = _split_name(table.titles[position])[0]
    rows = np.unique(periods, return_index=True)[1]
    return Panel(cells[:, kept], [names[i] for i in kept], [position], field, rows, [])


def _best_field(table: Table, positions: list[int]) -> int:
    """Of a long table's columns, the only one with the most useful field."""
    fields = {i: _split_name(table.titles[i])[0] for i in positions}
    best_field = min((field for field in fields.values() if field is not None), default=None)
    best = [i for i in positions if fields[i] == best_field]
    if len(best) != 1 or best_field == _OTHER:
        raise DataError(
            f"{table.name} has a row for each date and asset. Choose its column of returns or "
            f"prices with --column: {listing(table.numeric_columns())}."
        )
    return best[0]


def _find_asset(name: str, names: list[str]) -> int:
    wanted, known = name.strip().casefold(), [asset.casefold() for asset in names]
    if wanted not in known:
        raise DataError(f"There is no asset {quote(name)}. The assets are {listing(names)}.")
    return known.index(wanted)


def _read_wide(table: Table, date: int | None, assets: Sequence[str] | None) -> Panel:
    notes = []
    if assets is None:
        positions, others = _sort_numeric(table, date)
        if others:
            notes.append(f"not assets: {listing([table.titles[i] for i in others], 4)}")
    else:
        positions = list(map(table.whole.find, assets))
    names = [table.titles[i] for i in positions]
    parts = {i: _split_name(table.titles[i]) for i in positions}
    fields = [field for i in positions if (field := parts[i][0]) is not None]
    best = min(fields) if 2 * len(fields) > len(names) and min(fields) != _OTHER else None
    if best is not None and assets is None and (len(set(fields)) > 1 or len(names) == 1):
        # Each asset has several columns, such as its close and its volume.
        positions = [i for i in positions if parts[i][0] == best]
        if len(positions) < 2:
            raise DataError(
                f"{table.name} holds one asset's prices, in {listing(names)}. A portfolio needs "
                "at least two columns, one for each asset. If these are assets, list them with "
                "--assets."
            )
        notes.append(f"from columns such as {quote(table.titles[positions[0]])}")
        names = [parts[i][1] for i in positions]
    # Finding each by its name refuses a name that two columns have.
    found = (table.column(table.whole.find(table.titles[i])) for i in positions)
    cells = np.reshape([column.numbers(blank=np.nan) for column in found], (-1, len(table))).T
    return Panel(cells, names, positions, best, np.arange(len(table)), notes)


def _sort_numeric(table: Table, date: int | None) -> tuple[list[int], list[int]]:
    """The numeric columns that could be assets, and those of counters, identifiers and volumes."""
    table.whole.warn_of_empty_columns()
    assets, others = [], []
    for position in table.whole.numeric_positions:
        if position == date or position in table.grouped_by:
            continue
        values, title = columns.known_numbers(table.column(position)), table.titles[position]
        unsigned = values.min(initial=0) >= 0
        counts = len(values) > 0 and unsigned and is_whole(values)
        is_label = counts and columns.role(title) in _LABEL_ROLES
        named_volume = unsigned and _TRADED.search(columns.words(title))
        like_volume = (
            counts
            and values.max() >= _VOLUME_SIZE
            and typical_step(values[values > 0]) > _VOLUME_STEP
        )
        if is_label or named_volume or like_volume or columns.is_counter(values):
            others.append(position)
        else:
            assets.append(position)
    return assets, others


def _split_name(title: str) -> tuple[int | None, str]:
    """The field at either end of a name such as "AAPL Close", and the rest of the name."""
    for field, words in _FIELDS.items():
        pattern = rf"(?i)(?:{words})(?:[ ._-]+(?P<after>.*))?|(?P<before>.*?)[ ._-]+(?:{words})"
        if match := re.fullmatch(pattern, title):
            return field, match["after"] or match["before"] or ""
    return None, title


def _names_assets(title: str) -> bool:
    return bool(_TICKER.fullmatch(columns.words(title)))


def _repeated(values: np.ndarray) -> np.ndarray:
    """Which values have come before."""
    repeated = np.ones(len(values), bool)
    repeated[np.unique(values, return_index=True)[1]] = False
    return repeated
