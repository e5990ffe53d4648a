"""A queue's customers: the gap before each, and how long each took to serve."""

import re

import numpy as np

from brojax.records import columns, visits
from brojax.records.clocks import read_arrival_times, read_clock, read_lengths
from brojax.records.loads import MAX_LOAD, Times, in_one_unit, warn_of_load
from brojax.records.record import Record
from brojax.tables import DataError, Table
from brojax.tables.durations import UNITS
from brojax.tables.messages import listing, log, quote
from brojax.tables.moments import DAY
from brojax.tables.view import ColumnView

_NAMES = {  # The words in the name of each kind of column.
    "gap": r"(.* )?(gaps?|inter ?arrivals?|between)( .*)?",
    "arrival": r"(.* )?(arrivals?|arrived|arrive)( (time|at|clock|\w{1,7}s|s|min|sec|h))?",
    "stamp": r"(call )?(time|timestamp|datetime|date time|clock)|call start",
    "service": r"(service|duration|\w+ duration|(handle|handling|talk) time)"
    r"( (time|duration))?( in)?( (ms|s|secs?|seconds|mins?|minutes|h|hours))?",
    "start": r"(service )?(start|started|begin|answered)( time| at)?",
    "end": r"(service |call )?(end|ended|finish|finished|departure|departed)( time| at)?",
}
_FEWEST_RISES = 4  # Five random gaps come in rising order once in 120 times.
_RISING_SHARE = 0.25  # Of the steps. On a coarse clock, many arrivals have the same time.


def read_arrivals(
    table: Table,
    *,
    gap: str | None = None,
    arrival: str | None = None,
    service: str | None = None,
    date: str | None = None,
    time_unit: str | None = None,
) -> Record:
    """Each customer's gap and service time, in one unit. NaN marks a time that the file lacks.

    The arguments are the command's flags of the same names.
    """
    if time_unit not in (None, *UNITS):
        raise ValueError(f"--time-unit must be one of {listing(list(UNITS))}: got {time_unit!r}.")
    if gap is not None and arrival is not None:
        raise ValueError("Give --gap or --arrival, and not both.")
    gap_column = _find(table, "gap", gap) if arrival is None else None
    arrival_column = None
    if gap_column is None:
        arrival_column = _find(table, "arrival", arrival) or _find(table, "stamp")
    services, service_source = _read_services(table, service, time_unit, arrival_column)

    days = None
    notes: list[str] = []
    if gap_column is not None:
        gaps = read_lengths(gap_column, time_unit)
        if gap is None and _are_arrivals(table, gap_column.title, gaps.values, services.values):
            source = f"arrivals in column {gap_column.title}"
            between, notes = visits.gaps_of(gaps.values, np.nan)
            gaps = gaps._replace(values=between)
        else:
            source = f"gaps in column {gap_column.title}"
            _warn_of_break(gap_column, gaps.values)
    elif arrival_column is not None:
        source = f"arrivals in column {arrival_column.title}"
        mean_service = np.nanmean(services.values)
        times, dated = read_arrival_times(
            table, arrival_column.position, date, time_unit, mean_service
        )
        order = np.argsort(times.values, kind="stable")
        services = services._replace(values=_reordered(services.values, order))
        between, notes = visits.gaps_of(times.values[order], times.scale)
        gaps = Times(between, times.scale)
        if dated:
            days = times.values[order] / DAY
    else:
        raise _absent(table, "gap", "--gap, or a column of arrival times with --arrival")
    if np.isnan(gaps.values).all():
        raise DataError(f"{table.name} has one arrival, and a gap needs two.")

    gap_times, service_times, unit = in_one_unit(gaps, services, table.name)
    warn_of_load(gap_times, service_times, unit, table.name)
    values = np.full((max(len(gap_times), len(service_times)), 2), np.nan)
    values[: len(gap_times), 0] = gap_times
    values[: len(service_times), 1] = service_times
    served = np.isfinite(service_times).sum()
    head = f"{len(gap_times):,} {source} and {served:,} times in {service_source}"
    if unit:
        head += f", in {unit}s"
    if days is not None and len(days) != len(values):
        days = None
    return Record(values, ("gap", "service"), days, "; ".join([head, *notes]), unit)


def _find(table: Table, kind: str, name: str | None = None) -> ColumnView | None:
    """The column of this name, or else the one whose name shows it to be of this kind."""
    if name is not None:
        return table.column(table.whole.find(name))
    names = {i: columns.words(title) for i, title in table.titles.items()}
    found = [i for i in names if re.fullmatch(_NAMES[kind], names[i])]
    if kind in names.values():
        found = [i for i in found if names[i] == kind]
    if len(found) > 1 and kind in ("gap", "arrival", "service"):  # These have a flag.
        titles = listing([table.titles[i] for i in found])
        raise DataError(f"{table.name}: choose one of {titles} with --{kind}.")
    return table.column(found[0]) if found else None


def _absent(table: Table, kind: str, flags: str) -> DataError:
    return DataError(
        f"{table.name} has no column {kind!r}. Its columns are {listing(table.columns)}. "
        f"Name it with {flags}."
    )


def _read_services(
    table: Table, name: str | None, unit: str | None, arrival: ColumnView | None
) -> tuple[Times, str]:
    """The service times, from a column of them or from two clocks, and their source in words."""
    if name is not None and name not in table.columns and name.count(",") == 1:
        first, second = (table.column(table.whole.find(part)) for part in name.split(","))
        return _between_clocks(first, second, unit, arrival)
    if column := _find(table, "service", name):
        # In a log of arrivals, someone who was not served may have no time.
        services = read_lengths(column, unit, blank=None if arrival is None else np.nan)
        if np.isnan(services.values).all():
            raise DataError(f"{table.name}: {quote(column.title)} has no values.")
        return services, f"column {column.title}"
    start, end = _find(table, "start") or arrival, _find(table, "end")
    if start is None or end is None:
        raise _absent(table, "service", "--service, or two clock columns with --service START,END")
    return _between_clocks(start, end, unit, arrival)


def _between_clocks(
    start: ColumnView, end: ColumnView, unit: str | None, arrival: ColumnView | None
) -> tuple[Times, str]:
    """The service times from `start` to `end`, and their source in words."""
    starts, ends = read_clock(start, unit), read_clock(end, unit)
    if len(starts.values) != len(ends.values):
        for column in (start, end):
            column.refuse(~column.filled(), "")
    lengths, steps = ends.values - starts.values, np.diff(starts.values)
    backwards = lengths < 0
    if starts.scale == 1:  # Times of day start again at midnight.
        lengths, steps = lengths % DAY, steps % DAY
        backwards = lengths > DAY / 2
    end.refuse(backwards, "is before the service began. Correct it or delete the row.")
    source = f"{start.title} to {end.title}"
    if arrival is not None and start.position == arrival.position:
        # Service begins when the customer before has left.
        waits = np.append(0, np.maximum(lengths[:-1] - steps, 0))
        lengths = lengths - waits
        problem = "is before the customer above left, unlike with one server. Give --service."
        end.refuse(lengths < 0, problem)
        source += ", less the wait"
    return Times(lengths, starts.scale), source


def _reordered(services: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Service times in the order of their arrivals. Either column may be the longer one."""
    services = np.append(services, [np.nan] * (len(order) - len(services)))
    services[: len(order)] = services[order]
    return services


def _are_arrivals(table: Table, title: str, gaps: np.ndarray, services: np.ndarray) -> bool:
    """Whether "gaps" are times of arrival: they only rise, and the server could then cope."""
    steps = np.diff(gaps)
    if (steps < 0).any() or np.count_nonzero(steps) < max(
        _FEWEST_RISES, _RISING_SHARE * len(steps)
    ):
        return False
    arrivals = bool(services.mean() <= MAX_LOAD * steps.mean())
    reading, flag = ("arrival times", "--gap") if arrivals else ("sorted gaps", "--arrival")
    log.warning(
        f"{table.name}: column {quote(title)} only rises, as times of arrival do, and is read as "
        f"{reading}. If that is wrong, give {flag} {columns.as_argument(title)}."
    )
    return arrivals


def _warn_of_break(column: ColumnView, gaps: np.ndarray) -> None:
    """Warn of a gap that looks like a break. It is kept, since the file itself gives it."""
    surprises = visits.surprise(gaps)
    if surprises.max(initial=0) > visits.CERTAIN_BREAK:
        row = surprises.argmax()
        log.warning(
            f"{column.place(row)}: {quote(column.cell(row))} is far longer than the gaps around "
            "it, and counts as a lull. If it is the time between two visits, delete the row."
        )
