"""A queue's customers: the gap before each, and how long each took to serve."""

import re

import numpy as np

from brojax.base.text import figure
from brojax.records import columns, visits
from brojax.records.columns import as_argument
from brojax.records.record import Record
from brojax.tables import DataError, Table
from brojax.tables.messages import listing, log, quote
from brojax.tables.moments import DAY, UNITS, length

_NAMES = {
    "gap": r"(.* )?(gaps?|inter ?arrivals?|between)( .*)?",
    "arrival": r"(.* )?(arrivals?|arrived|arrive)( (time|at|clock|\w{1,7}s|s|min|sec|h))?",
    "stamp": r"(call )?(time|timestamp|datetime|date time|clock)|call start",
    "service": r"(service|duration|\w+ duration|(handle|handling|talk) time)"
    r"( (time|duration))?( in)?( (ms|s|secs?|seconds|mins?|minutes|h|hours))?",
    "start": r"(service )?(start|started|begin|answered)( time| at)?",
    "end": r"(service |call )?(end|ended|finish|finished|departure|departed)( time| at)?",
}
_HINTS = {"seconds": "s|secs?|seconds", "minutes": "mins?|minutes", "hours": "h|hours"}
_MILLISECONDS = "ms", "millis", "milliseconds"
_LOADS = 0.1, 2.0  # A server's busy share. The units are 60 apart, so at most one fits.
_MISMATCH = _LOADS[1] / 60, _LOADS[0] * 60  # Beyond these, it would fit with another unit.
_FAR = 1e4  # Lengths of a visit, which no lull within it comes near.


def read_arrivals(
    table: Table,
    *,
    gap: str | None = None,
    arrival: str | None = None,
    service: str | None = None,
    date: str | None = None,
    time_unit: str | None = None,
) -> Record:
    """Both in one unit of time. NaN marks a time that the file does not give."""
    if time_unit not in (None, *UNITS):
        raise ValueError(f"--time-unit must be one of {listing(list(UNITS))}: got {time_unit!r}.")
    if gap is not None and arrival is not None:
        raise ValueError("Give --gap or --arrival, and not both.")
    position = None if arrival is not None else _find(table, gap, "gap")
    clock = None if position is not None else _find(table, arrival, "arrival")
    clock = _find(table, None, "stamp") if position is None and clock is None else clock
    services, served, service_scale = _services(table, service, time_unit, clock)
    days, notes = None, list[str]()
    if position is not None:
        gaps, gap_scale = _lengths(table, position, time_unit)
        source = f"gaps in column {table.titles[position]}"
        if gap is None and _are_arrivals(table, position, gaps, services):
            (gaps, notes), source = (
                visits.gaps_of(gaps, np.nan),
                source.replace("gaps", "arrivals", 1),
            )
        else:
            _notice_break(table, position, gaps)
    else:
        if (position := clock) is None:
            raise _absent(table, "gap", "--gap, or a column of arrival times with --arrival")
        times, gap_scale, dated = _times(table, position, date, time_unit, np.nanmean(services))
        order = np.argsort(times, kind="stable")
        services = np.append(services, [np.nan] * (len(times) - len(services)))
        times, services[: len(order)] = times[order], services[order]
        gaps, notes = visits.gaps_of(times, gap_scale)
        days, source = (
            times / DAY if dated else None,
            f"arrivals in column {table.titles[position]}",
        )
    if np.isnan(gaps).all():
        raise DataError(f"{table.name} has one arrival, and a gap needs two.")
    gaps, services, unit = _in_one_unit(table, (gaps, gap_scale), (services, service_scale))
    _notice_load(table, gaps, services, unit)
    values = np.full((max(len(gaps), len(services)), 2), np.nan)
    values[: len(gaps), 0], values[: len(services), 1] = gaps, services
    head = f"{len(gaps):,} {source} and {np.isfinite(services).sum():,} times in {served}"
    reading = "; ".join([head + f", in {unit}s" * bool(unit), *notes])
    days = days if days is not None and len(days) == len(values) else None
    return Record(values, ("gap", "service"), days, reading, unit)


def _notice_break(table: Table, position: int, gaps: np.ndarray) -> None:
    """A gap that the file itself gives is kept, however long."""
    if (sizes := visits.surprise(gaps)).max(initial=0) > visits.OUTLANDISH:
        place, cell = table._cell(sizes.argmax(), position)
        log.warning(
            f"{place}: {quote(cell)} is far longer than the gaps around it, and counts as a lull. "
            "If it is the time between two visits, delete the row."
        )


def _find(table: Table, name: str | None, kind: str) -> int | None:
    if name is not None:
        return table._find(name)
    names = {i: columns.words(title) for i, title in table.titles.items()}
    found = [i for i in names if re.fullmatch(_NAMES[kind], names[i])]
    if kind in names.values():
        found = [i for i in found if names[i] == kind]
    if len(found) > 1 and kind in ("gap", "arrival", "service"):
        titles = listing([table.titles[i] for i in found])
        raise DataError(f"{table.name}: choose one of {titles} with --{kind}.")
    return found[0] if found else None


def _absent(table: Table, kind: str, flags: str) -> DataError:
    return DataError(
        f"{table.name} has no column {kind!r}. Its columns are {listing(table.columns)}. "
        f"Name it with {flags}."
    )


def _services(
    table: Table, name: str | None, unit: str | None, arrival: int | None
) -> tuple[np.ndarray, str, float]:
    """In a log of arrivals, someone who was not served may have no time."""
    ends = None if name is None or name in table.columns else name.split(",")
    if ends and len(ends) == 2:
        start, end = map(table._find, ends)
    elif (position := _find(table, name, "service")) is not None:
        lengths, scale = _lengths(table, position, unit, None if arrival is None else np.nan)
        if np.isnan(lengths).all():
            raise DataError(f"{table.name}: {quote(table.titles[position])} has no values.")
        return lengths, f"column {table.titles[position]}", scale
    else:
        found, last = _find(table, None, "start"), _find(table, None, "end")
        if last is None or (found := arrival if found is None else found) is None:
            raise _absent(
                table, "service", "--service, or two clock columns with --service START,END"
            )
        start, end = found, last
    (first, scale), (stop, _) = _clock(table, start, unit), _clock(table, end, unit)
    if len(first) != len(stop):
        table._refuse(~table._filled(start), start, "")
        table._refuse(~table._filled(end), end, "")
    lengths = (stop - first) % DAY if scale == 1 else stop - first
    early = (lengths < 0) | ((lengths > DAY / 2) & (scale == 1))
    table._refuse(early, end, "is before the service began. Correct it or delete the row.")
    source = f"{table.titles[start]} to {table.titles[end]}"
    if start == arrival:  # Service begins when the customer before has left.
        steps = np.diff(first) % DAY if scale == 1 else np.diff(first)
        lengths = lengths - np.append(0, np.maximum(lengths[:-1] - steps, 0))
        problem = "is before the customer above left, unlike with one server. Give --service."
        table._refuse(lengths < 0, end, problem)
        source += ", less the wait"
    return lengths, source, scale


def _lengths(
    table: Table, position: int, unit: str | None, blank: float | None = None
) -> tuple[np.ndarray, float]:
    """Values, and the seconds in one: NaN if nothing says, and −1 if m:ss is only presumed."""
    table = table._trimmed(position)
    if table._holds_numbers(position) or not table._sample(position):
        name = columns.words(table.titles[position]).split()[-1:]
        if name and name[0] in _MILLISECONDS:
            return table._values(position, 0, blank=blank) / 1000, 1.0
        hints = [own for own, ends in _HINTS.items() if re.fullmatch(ends, "".join(name))]
        return table._values(position, 0, blank=blank), UNITS.get([*hints, unit or ""][0], np.nan)
    codes, texts = table._labels(position)
    read = table._once(("lengths", position), lambda: np.array(list(map(length, texts)), float))
    seconds, short = read[codes].T
    problem = "is not a length of time such as 90, 1:30 or 0:01:30. Write them all one way"
    problem += ", or for clock times give --service START,END."
    given = table._filled(position) | (blank is None)
    table._refuse(np.isnan(seconds) & given, position, problem)
    if not short[given].all():
        return seconds, 1.0
    return seconds, -1.0 if unit is None else min(UNITS[unit], 60.0)


def _clock(table: Table, position: int, unit: str | None) -> tuple[np.ndarray, float]:
    """Times of day in seconds, or plain numbers."""
    table = table._trimmed(position)
    if table._holds_numbers(position):
        return _lengths(table, position, unit)
    seconds = table._moments(position).seconds
    table._refuse(np.isnan(seconds), position, "has no time of day, such as 9:05 or 9:05:30.")
    return seconds, 1.0


def _times(
    table: Table, position: int, date: str | None, unit: str | None, service: float
) -> tuple[np.ndarray, float, bool]:
    """Arrival times, the seconds in one, and whether they have dates."""
    times, scale = _clock(table, position, unit)
    table = table._trimmed(position)
    if table._holds_numbers(position):
        moments = table._moments(position)
        stamps = DAY * moments.days["ymd"] + moments.seconds
        # A spreadsheet's count of days could be seconds since midnight, if the server could cope.
        counted_days = service > _MISMATCH[1] * np.median(np.diff(np.sort(times), prepend=0))
        if np.isfinite(stamps).all() and (times.min() > DAY or counted_days):
            return stamps, 1.0, True
        # A stopwatch starts again at each visit, and the visits are set far apart.
        return times + _FAR * np.ptp(times) * np.cumsum(visits.restarts(times)), scale, False
    own = np.isfinite(next(iter(table._moments(position).days.values()))).any()
    if (when := position if own else columns.find_dates(table, date)) is not None:
        readings = list(table._moments(when).days.values())
        one_day = all(np.ptp(days) == 0 for days in readings)
        days = readings[0] if one_day else columns.settled_days(table, when)
        return DAY * days + times, 1.0, True
    steps = np.diff(times, prepend=times[0])
    if np.mean(steps < 0) > 0.75:  # The newest is first.
        return times - DAY * np.cumsum(steps > np.ptp(times) / 2), 1.0, False
    # A clock that falls back by half of its range has begun another day, unless there is no order.
    mornings = (steps < -np.ptp(times) / 2) & (np.sum(steps < 0) <= max(len(steps) / 4, 1))
    return times + DAY * np.cumsum(mornings | visits.restarts(times)), 1.0, False


def _are_arrivals(table: Table, position: int, gaps: np.ndarray, services: np.ndarray) -> bool:
    """Gaps that only ever rise are arrival times, unless the server could then not cope."""
    steps = np.diff(gaps)
    if (steps < 0).any() or np.count_nonzero(steps) < max(4, len(steps) / 4):
        return False
    title, arrivals = table.titles[position], services.mean() <= _LOADS[1] * steps.mean()
    flag = "--gap" if arrivals else "--arrival"
    log.warning(
        f"{table.name}: column {quote(title)} only rises, as times of arrival do, and is read as "
        f"{'arrival times' if arrivals else 'sorted gaps'}. If that is wrong, give {flag} "
        f"{as_argument(title)}."
    )
    return bool(arrivals)


def _load(gaps: np.ndarray, services: np.ndarray) -> float:
    return float(np.nanmean(services) / (np.nanmean(gaps) or np.nan))


def _notice_load(table: Table, gaps: np.ndarray, services: np.ndarray, unit: str) -> None:
    """Warn if one server could not have coped, beyond two standard errors, or is nearly idle."""
    load = _load(gaps, services)
    heavy = load > np.exp(2 * np.sqrt(1 / len(gaps) + 1 / len(services)))
    if heavy or (load < _MISMATCH[0] and not unit):
        several = " If several served, the answer is for one who does the work of all."
        units = " If the columns' units differ, end their names with them, as in gap_minutes."
        log.warning(
            f"{table.name}: one server would be busy {figure(100 * load)}% of the time."
            f"{several * bool(heavy)}{units * bool(not unit or load > _MISMATCH[1])}"
        )


def _in_one_unit(
    table: Table, *pair: tuple[np.ndarray, float]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Where only one column shows its unit, the other's is the one that lets the server cope."""
    (gaps, gap_scale), (services, service_scale) = pair
    if np.isnan(gap_scale) and np.isnan(service_scale):
        return gaps, services, ""
    load = _load(gaps, services)
    options = [[*UNITS.values()] if np.isnan(s) else [1.0, 60.0] if s < 0 else [s] for _, s in pair]
    choices = [(a, b) for a in options[0] for b in options[1]]
    fitting = [(a, b) for a, b in choices if _LOADS[0] <= load * b / a <= _LOADS[1]]
    if gap_scale == service_scale or len(choices) == 1:
        fitting = choices
    if unknown := bool(np.isnan([gap_scale, service_scale]).any()):
        plain = "gaps" if np.isnan(gap_scale) else "service times"
        if not fitting:
            raise DataError(f"{table.name}: the {plain} have no unit. Give it with --time-unit.")
    a, b = (fitting or choices)[0]
    scale = max(a, b)
    names = {size: name for name, size in UNITS.items()}
    if unknown or (a, b) != choices[0]:
        taken = f"the {plain} are" if unknown else "times such as 1:30 are"
        own = a if np.isnan(gap_scale) else b if unknown else scale
        log.warning(
            f"{table.name}: {taken} taken to be in {names[own]}, "
            f"so the server is busy {load * b / a:.0%} of the time. --time-unit settles it."
        )
    return gaps * a / scale, services * b / scale, names[scale].removesuffix("s")
