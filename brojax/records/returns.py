"""Returns for each asset and period, from a table of prices or of returns."""

from collections.abc import Sequence

import numpy as np

from brojax.base.text import counted
from brojax.records.dates import checked_days, find_dates, timeline
from brojax.records.panels import RETURN, Panel, first_series, read_panel, typical_step
from brojax.records.record import Record
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote

# What databases write for a missing value.
_MISSING_CODES = -np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999])
_SPLIT = 1.45  # Just under the ratio of prices in a three-for-two split.
_UNUSUAL = 10  # A leap is also this many times the asset's median move, which spares volatile ones.
_CALM = 0.3  # A leap loses over 31% or gains over 45%, so returns in a narrower range have none.
_STEADY = 0.25  # A price's typical step is below this. A series of returns jumps by far more.
_FEWEST_TO_WANDER = 20  # In a shorter series, two variances differ too often by chance.
# Beside returns, a column holds prices if it stays this many times above their largest size.
_ABOVE_RETURNS = 3
_UNLESS_WANDERING = 5  # It must be this many times higher again if it does not move as prices do.


def read_returns(
    table: Table,
    *,
    column: str | None = None,
    date: str | None = None,
    assets: str | Sequence[str] | None = None,
    values: str | None = None,
) -> Record:
    """The assets' returns, over the periods in which every asset has one.

    The arguments are the command's flags of the same names.
    """
    if values not in (None, "prices", "returns"):
        raise ValueError(f"--values must be prices or returns: got {values!r}.")
    if isinstance(assets, str):
        assets = assets.split(",")
    dates = find_dates(table, date)
    if dates is not None:
        table = first_series(table, dates)
    panel = read_panel(table, dates, column, assets)
    cells = _without_codes(panel.cells)
    units = {unit for i in panel.positions for unit in table.whole.columns[i].numerals.units} - {""}
    are_prices = values == "prices" if values else _are_prices(table, cells, panel, units)
    if are_prices:
        cells = np.where(cells == 0, np.nan, cells)
        if (cells < 0).any():
            raise DataError(f"{table.name} has negative values, so they are not prices.")

    times, keys = timeline(table[panel.rows], dates)
    if are_prices and dates is not None and keys is None:
        checked_days(table.column(dates))  # Prices need their order, so say what hides it.
    order = np.arange(len(cells)) if keys is None else np.argsort(keys, kind="stable")
    complete = _complete_rows(table, cells, panel.names, needed=3 if are_prices else 2)
    order = order[complete[order]]
    notes = list(panel.notes)
    if len(order) < len(cells):
        notes.append(f"left out: {counted(len(cells) - len(order), 'incomplete row')}")

    if are_prices:
        source = f" from {len(order):,} prices each"
        returns = cells[order[1:]] / cells[order[:-1]] - 1
        order = order[1:]
        lines = table.column(panel.positions[0]).lines()[panel.rows[order]]
        _warn_of_leap(table.name, lines, returns, panel.names)
    else:
        source = ""
        returns = cells[order]
    head = f"{counted(len(returns), 'period')} of returns{source}, for {listing(panel.names, 6)}"
    days = None if times is None else times[order]
    unit = "%" if are_prices or "%" in units else ""
    return Record(returns, tuple(panel.names), days, "; ".join([head, *notes]), unit)


def _without_codes(cells: np.ndarray) -> np.ndarray:
    """A copy with NaN in place of codes such as −99.99."""
    cells, low = cells.copy(), cells <= _MISSING_CODES.max()
    cells[low] = np.where(np.isin(cells[low], _MISSING_CODES), np.nan, cells[low])
    return cells


def _are_prices(table: Table, cells: np.ndarray, panel: Panel, units: set[str]) -> bool:
    """Whether the cells are prices, which are positive and each near the one before.

    Returns are neither. Raise if the cells mix both, or could be either.
    """
    if "%" in units or panel.field == RETURN or not cells.size:
        return False
    series = [values[np.isfinite(values)] for values in cells.T]
    positive = [values[values > 0] for values in series]
    if signed := [values for values in series if (values < 0).any()]:
        floor = max(_ABOVE_RETURNS * max(np.abs(values).max() for values in signed), 1)
        for name, values in zip(panel.names, positive, strict=True):
            margin = 1 if _wanders(values) else _UNLESS_WANDERING
            if len(values) > 1 and values.min() > floor * margin:
                raise DataError(
                    f"{table.name}: {quote(name)} holds prices, and other columns hold returns. "
                    "List the assets with --assets, or give --values returns."
                )
        return False
    steady = all(typical_step(values) < _STEADY for values in positive)
    wanders = any(map(_wanders, positive))
    highest = max(values.max(initial=0) for values in positive)
    # Gross returns, such as 1.02 and 0.99, are positive and steady too.
    around_one = all(values.min(initial=2) <= 1 <= values.max(initial=0) < 2 for values in positive)
    if units or (steady and (wanders or (highest > 1 and not around_one))):
        return True
    if highest < 1:
        return False
    raise DataError(
        f"{table.name}: every value is positive, as prices are, but they do not move as prices "
        "do. Say which they are with --values prices or --values returns."
    )


def _wanders(values: np.ndarray) -> bool:
    """Whether values vary more over the record than from one row to the next, as prices do."""
    return len(values) >= _FEWEST_TO_WANDER and bool(values.var() > np.diff(values).var())


def _complete_rows(table: Table, cells: np.ndarray, names: list[str], needed: int) -> np.ndarray:
    """Which rows have a value for every asset. Raise if they are fewer than `needed`."""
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


def _warn_of_leap(name: str, lines: np.ndarray, returns: np.ndarray, assets: list[str]) -> None:
    """Warn of the largest move that looks like a split. `lines` has each period's in the file."""
    if np.ptp(returns) < _CALM:
        return
    sizes = np.abs(np.log1p(returns))
    leaps = np.where(sizes > np.maximum(np.log(_SPLIT), _UNUSUAL * np.median(sizes, 0)), sizes, 0)
    if leaps.any():
        row, asset = np.unravel_index(leaps.argmax(), leaps.shape)
        log.warning(
            f"{name}, near line {lines[row]}: {quote(assets[asset])} moves by "
            f"{returns[row, asset]:+.0%} in one period, which counts as a return. If that is a "
            "split or a slip, correct it or use adjusted prices."
        )
