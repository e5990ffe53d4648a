"""Returns for each asset and period, from prices or returns in a wide or a long table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.base.text import counted
from brojax.records import columns, groups
from brojax.records.record import Record, is_whole
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

_FIELDS = (  # What a download gives for each asset. The first four serve, in this order.
    r"(total |daily |monthly )?(returns?|ret)",
    r"adj(usted)?\.?[ _]?close|adjusted",
    r"close(/last)?|closing price|last",
    r"price|prc|nav",
    r"(adj\.?[ _]?)?(open|high|low|volume)|vol\.?|dividends?|stock splits|capital gains|change %",
)
_CODES = -np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999])
_TICKER = re.compile(r"(.* )?(ticker|symbol|asset|stock|name|fund|isin|permno|security)( .*)?")


class _Panel(NamedTuple):
    """A row for each period, with NaN for a missing cell. `field` indexes `_FIELDS`."""

    cells: np.ndarray
    names: list[str]
    positions: list[int]
    field: int | None
    rows: np.ndarray  # A row of the table for each period.


def read_returns(
    table: Table,
    *,
    column: str | None = None,
    date: str | None = None,
    assets: str | Sequence[str] | None = None,
    values: str | None = None,
) -> Record:
    """Over the periods that every asset has."""
    if values not in (None, "prices", "returns"):
        raise ValueError(f"--values must be prices or returns: got {values!r}.")
    wanted = assets.split(",") if isinstance(assets, str) else assets
    when, notes = columns.find_dates(table, date), list[str]()
    table = table if when is None else _first_series(table, when)
    panel = _long(table, when, column, wanted) or _wide(table, when, column, wanted, notes)
    cells, low = panel.cells.copy(), panel.cells <= _CODES.max()
    cells[low] = np.where(np.isin(cells[low], _CODES), np.nan, cells[low])
    units = {unit for i in panel.positions for unit in table._numerals(i).units} - {""}
    prices = values == "prices" or (not values and _are_prices(table, cells, panel, units))
    cells = np.where(cells == 0, np.nan, cells) if prices else cells
    if prices and (cells < 0).any():
        raise DataError(f"{table.name} has negative values, so they are not prices.")
    times, ranks = columns.timeline(table[panel.rows], when)
    if prices and when is not None and ranks is None:
        columns.settled_days(table, when)
    order = np.arange(len(cells)) if ranks is None else np.argsort(ranks, kind="stable")
    order = order[_complete(table, cells, panel.names, 2 + prices)[order]]
    if len(order) < len(cells):
        notes.append(f"left out: {counted(len(cells) - len(order), 'incomplete row')}")
    returns = cells[order[1:]] / cells[order[:-1]] - 1 if prices else cells[order]
    if prices:
        _notice_leap(table[panel.rows[order[1:]]], returns, panel.names)
    source = f" from {len(order):,} prices each" if prices else ""
    head = f"{counted(len(returns), 'period')} of returns{source}, for {listing(panel.names, 6)}"
    days = None if times is None else times[order[int(prices) :]]
    return Record(
        returns, tuple(panel.names), days, "; ".join([head, *notes]), "%" * (prices or "%" in units)
    )


def _notice_leap(table: Table, returns: np.ndarray, names: list[str]) -> None:
    """A move as large as a three-for-two split's, and over ten times the asset's usual one."""
    if np.ptp(returns) < 0.3:
        return
    sizes = np.abs(np.log1p(returns))
    sizes = np.where(sizes > np.maximum(np.log(1.45), 10 * np.median(sizes, 0)), sizes, 0)
    if sizes.any():
        row, asset = np.unravel_index(sizes.argmax(), sizes.shape)
        log.warning(
            f"{table.name}, near line {table._lines()[row]}: {quote(names[asset])} moves by "
            f"{returns[row, asset]:+.0%} in one period, which counts as a return. If that is a "
            "split or a slip, correct it or use adjusted prices."
        )


def _first_series(table: Table, when: int) -> Table:
    """Up to where months give way to years, or where the dates start again after a blank line."""
    readings, _, grain = table._moments(when)
    days, steps = next(iter(readings.values())), np.diff(table._lines(), prepend=-1)
    seen = _repeated(days)
    again = seen & (seen.cumsum() == 1) & (steps > steps.min()) & np.isfinite(days)
    again &= not any(_TICKER.fullmatch(columns.words(title)) for title in table.columns)
    if not (
        ends := np.flatnonzero(again | ((grain != grain[0]) & np.isfinite(days + days[0])))
    ).size:
        return table
    place, cell = table._cell(ends[0], when)
    log.warning(f"{place}: a second table starts at {quote(cell)}. Only the first is read.")
    return table[: ends[0]]


def _long(
    table: Table, when: int | None, column: str | None, wanted: Sequence[str] | None
) -> _Panel | None:
    """A row for each date and asset, if the table is of that kind."""
    if (key := columns.find_periods(table) if when is None else when) is None:
        return None
    periods = groups.codes(table, [key])
    if periods.max() + 1 == len(table):
        return None
    named = [i for i, title in table.titles.items() if _TICKER.fullmatch(columns.words(title))]
    texts = [i for i in table.titles if not table._holds_numbers(i) and table._sample(i)]
    labels = [i for i in [*named, *texts] if i != key and groups.codes(table, [i]).max()]
    unique = [i for i in labels if groups.codes(table, [i], periods).max() + 1 == len(table)]
    label = next((i for i in unique or labels if i in named or i in unique), None)
    if label is None or (
        label not in named and groups.codes(table, [label]).max() >= periods.max()
    ):
        if when is not None:
            log.warning(f"{table.name} repeats some dates, and each row is read as a period.")
        return None
    twice = _repeated(groups.codes(table, [label], periods))
    table._refuse(twice, label, "has a second row for the same date. Delete one of them.")
    found = [i for i in _amounts(table, when, []) if i != label]
    ranks = {i: _field(table.titles[i])[0] for i in found}
    best = [
        i
        for i in found
        if ranks[i] == min((r for r in ranks.values() if r is not None), default=None)
    ]
    if column is None and (len(best) != 1 or ranks[best[0]] == len(_FIELDS) - 1):
        raise DataError(
            f"{table.name} has a row for each date and asset. Choose its column of returns or "
            f"prices with --column: {listing(table.numeric_columns())}."
        )
    position = best[0] if column is None else table._find(column)
    codes, names = table._labels(label)
    present = np.unique(codes).tolist()
    if wanted is not None:
        present = [_place(name, names) for name in wanted]
    if (periods.max() + 1) * len(names) > 10**7:
        raise DataError(f"{table.name} has over 10,000,000 pairs of date and asset. Keep fewer.")
    cells = np.full((periods.max() + 1, len(names)), np.nan)
    cells[periods, codes] = table._values(position, blank=np.nan)
    field, rows = _field(table.titles[position])[0], np.unique(periods, return_index=True)[1]
    return _Panel(cells[:, present], [names[i] for i in present], [position], field, rows)


def _repeated(values: np.ndarray) -> np.ndarray:
    """Which have come before."""
    found = np.ones(len(values), bool)
    found[np.unique(values, return_index=True)[1]] = False
    return found


def _place(name: str, names: list[str]) -> int:
    if (own := name.strip().casefold()) not in (folded := [each.casefold() for each in names]):
        raise DataError(f"There is no asset {quote(name)}. The assets are {listing(names)}.")
    return folded.index(own)


def _wide(
    table: Table,
    when: int | None,
    column: str | None,
    wanted: Sequence[str] | None,
    notes: list[str],
) -> _Panel:
    """A column for each asset, or several, such as its close and its volume."""
    if column is not None:
        raise DataError("--column is for a table with a row for each date and asset. Use --assets.")
    positions = _amounts(table, when, notes) if wanted is None else list(map(table._find, wanted))
    names, split = (
        [table.titles[i] for i in positions],
        [_field(table.titles[i]) for i in positions],
    )
    ranks = [rank for rank, _ in split if rank is not None]
    field = min(ranks) if 2 * len(ranks) > len(names) and min(ranks) < len(_FIELDS) - 1 else None
    if field is not None and wanted is None and (len(set(ranks)) > 1 or len(names) == 1):
        if len(kept := [n for n, (rank, _) in enumerate(split) if rank == field]) < 2:
            raise DataError(
                f"{table.name} holds one asset's prices, in {listing(names)}. A portfolio needs "
                "at least two columns, one for each asset. If these are assets, list them with "
                "--assets."
            )
        notes.append(f"from columns such as {quote(names[kept[0]])}")
        positions, names = [positions[n] for n in kept], [split[n][1] for n in kept]
    cells = [table._values(table._find(table.titles[i]), blank=np.nan) for i in positions]
    return _Panel(
        np.reshape(cells, (-1, len(table))).T, names, positions, field, np.arange(len(table))
    )


def _amounts(table: Table, when: int | None, notes: list[str]) -> list[int]:
    """The columns of numbers, less counters, identifiers and volumes."""
    table.numeric_columns()  # For its notice of empty ones.
    found, left = [], []
    for position in (i for i in table._numeric_positions() if i not in (when, *table._keys)):
        values, title = columns.rough(table, position), table.titles[position]
        whole = len(values) > 0 and is_whole(values) and values.min() >= 0
        named = columns.role(table, position) in (
            "identifier",
            "person",
            "group",
            "receipt",
            "date",
            "setting",
        )
        traded = re.search(r"\b(volume|turnover|market cap|shares traded)\b", columns.words(title))
        bulky = whole and values.max() >= 1000 and _typical_step(values[values > 0]) > 0.1
        if (
            (whole and named)
            or bulky
            or columns.is_counter(values)
            or (traded and values.min(initial=0) >= 0)
        ):
            left.append(title)
        else:
            found.append(position)
    notes += [f"not assets: {listing(left, 4)}"] * bool(left)
    return found


def _field(title: str) -> tuple[int | None, str]:
    """The field at either end of a name, and the rest of the name."""
    for rank in (4, 0, 1, 2, 3):
        field = _FIELDS[rank]
        if match := re.fullmatch(
            rf"(?i)(?:{field})(?:[ ._-]+(?P<a>.*))?|(?P<b>.*?)[ ._-]+(?:{field})", title
        ):
            return rank, match["a"] or match["b"] or ""
    return None, title


def _typical_step(values: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(np.log(values))))) if len(values) > 1 else 0.0


def _wanders(values: np.ndarray) -> bool:
    """A price varies more over a long record than from one row to the next."""
    return len(values) >= 20 and bool(values.var() > np.diff(values).var())


def _are_prices(table: Table, cells: np.ndarray, panel: _Panel, units: set[str]) -> bool:
    """Prices are positive, and each is near the one before. Returns are neither."""
    if "%" in units or panel.field == 0 or not cells.size:
        return False
    series = [own[np.isfinite(own)] for own in cells.T]
    signed = [own for own in series if (own < 0).any()]
    series = [own[own > 0] for own in series]
    if signed:
        reach = 3 * max(np.abs(own).max() for own in signed)
        floors = [max(reach, 1) * (1 if _wanders(own) else 5) for own in series]
        levels = [len(a) > 1 and bool(a.min() > b) for a, b in zip(series, floors, strict=True)]
        if any(levels):
            raise DataError(
                f"{table.name}: {quote(panel.names[levels.index(True)])} holds prices, and other "
                "columns hold returns. List the assets with --assets, or give --values returns."
            )
        return False
    steady = all(_typical_step(own) < 0.25 for own in series)
    wanders = any(map(_wanders, series))
    top = max(own.max(initial=0) for own in series)
    around_one = all(own.min(initial=2) <= 1 <= own.max(initial=0) < 2 for own in series)
    if units or (steady and (wanders or (top > 1 and not around_one))):
        return True
    if top < 1:
        return False
    raise DataError(
        f"{table.name}: every value is positive, as prices are, but they do not move as prices "
        "do. Say which they are with --values prices or --values returns."
    )


def _complete(table: Table, cells: np.ndarray, names: list[str], needed: int) -> np.ndarray:
    """Which rows have a value for every asset."""
    if len(names) < 2 or len(cells) < needed:
        raise DataError(
            f"A portfolio needs at least two columns of returns and two rows, or three rows of "
            f"prices: the data have {len(names)} and {len(cells)}."
        )
    complete, absent = np.isfinite(cells).all(1), np.isnan(cells).sum(0)
    if not complete.all():
        message = (
            f"{table.name}: {quote(names[absent.argmax()])} has no value in {absent.max():,} of "
            f"{len(cells):,} rows, and only the {complete.sum():,} that are complete can be used. "
            "To use more, leave the asset out with --assets."
        )
        if complete.sum() < needed:
            raise DataError(message)
        log.warning(message)
    return complete
