"""Groups that are kinds of day, such as weekdays, months or holidays, rather than goods.

An item with no row on a day sold none. A Monday has no row on a Tuesday for another reason.
"""

from collections.abc import Sequence

import numpy as np

from brojax.records import columns
from brojax.records.groups import codes, members
from brojax.records.record import weekday
from brojax.tables import Table
from brojax.tables.messages import log, quote

_AGREEMENT = 0.95  # Beyond chance, among a day's rows. It leaves room for slips of the pen.
_SEASON = 14  # The fewest days that a season's label lasts on average.
_CLASHES = 5  # Where chance would put this many pairs of items on a day, none is no accident.
_UNKNOWN = -1  # The label of a day that nothing shows.

_DayLabels = tuple[np.ndarray, np.ndarray]  # The days with rows, in order, and each one's label.


class Seasons:
    """Those columns of `by` that have one value a day, for the whole file or for each shop.

    Args:
        readings: Each row's day, and then its date if the day starts after midnight.

    Attributes:
        scopes: For each such column, the columns of shops that it differs between, if any.
    """

    def __init__(self, table: Table, by: Sequence[int], readings: Sequence[np.ndarray]) -> None:
        known = np.isfinite(readings[0])
        table, readings = table[known], [days[known] for days in readings]
        shops = [i for i in by if columns.role(table.titles[i]) == "group"]
        self.scopes: dict[int, list[int]] = {}
        self._day_labels: dict[tuple[int, ...], _DayLabels] = {}
        for position in by:
            scopes = [[], shops] if shops and position not in shops else [[]]
            for scope in scopes:
                if any(_describes(table, position, scope, days) for days in readings):
                    self.scopes[position] = scope
                    for rows in members(codes(table, scope)):
                        labels = table[rows].column(position).labels().codes
                        key = self._key(table[rows[:1]], position)
                        self._day_labels[key] = _commonest(readings[0][rows], labels)
                    break

    def select(self, part: Table, days: np.ndarray) -> np.ndarray:
        """Which of these days are of a group's kind."""
        return self._matches(part, days, ())

    def count_unknown(self, part: Table, days: np.ndarray) -> int:
        """How many of these days have no row, nor anything else to show if they are its kind."""
        return int(self._matches(part, days, (_UNKNOWN,)).sum() - self.select(part, days).sum())

    def _matches(self, part: Table, days: np.ndarray, also: tuple[int, ...]) -> np.ndarray:
        """Which days have the group's label, or one of `also`, in every such column."""
        kept = np.ones(len(days), bool)
        for position in self.scopes:
            row = part[:1]
            if day_labels := self._day_labels.get(self._key(row, position)):
                label = row.column(position).labels().codes[0]
                kept &= np.isin(_extend(*day_labels, days), [label, *also])
        return kept

    def _key(self, row: Table, position: int) -> tuple[int, ...]:
        """A column, and the shop that a table of one row belongs to."""
        return position, *(int(row.column(i).labels().codes[0]) for i in self.scopes[position])


def _describes(table: Table, position: int, scope: list[int], days: np.ndarray) -> bool:
    """Whether the rows of a day agree on a column, within each group of the `scope`."""
    labels = table.column(position).labels().codes
    group_days = codes(table, scope, days)
    if pairs := _count_pairs(group_days):
        agree_by_chance = np.sum((np.bincount(labels) / len(labels)) ** 2)
        differing = 1 - _count_pairs(codes(table, [position], group_days)) / pairs
        if differing > (0 if scope else (1 - _AGREEMENT) * (1 - agree_by_chance)):
            return False
    shops = codes(table, scope)
    if codes(table, [position], shops).max() == shops.max():
        return False  # The scope settles it, as an item does its category.
    role = columns.role(table.titles[position])
    clashes = (
        _count_pairs(shops) / 2 / (np.ptp(days) + 1)
    )  # Pairs of rows that chance puts on a day.
    if clashes >= _CLASHES or role in ("date", "setting", "weather"):
        return True
    # A thin log may have one item a day by chance, and only the name can tell.
    if role in ("group", "identifier", "person"):
        return False
    if not follows_calendar(labels, days):
        log.warning(
            f"{table.name}: column {quote(table.titles[position])} has one value a day, so each "
            "group gets only its own days. If it names items, which sold none on the other days, "
            "rename it to Item."
        )
    return True


def follows_calendar(labels: np.ndarray, days: np.ndarray) -> bool:
    """Whether the weekday or the month settles each label, or they come in seasons."""
    known = np.isfinite(days)
    traded, day_labels = _commonest(days[known], labels[known])
    return _by_cycle(traded, day_labels, traded) is not None or _come_in_seasons(day_labels)


def _extend(traded: np.ndarray, day_labels: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The labels of `days`, from those of the days `traded`. Some may be `_UNKNOWN`."""
    if not np.ptp(day_labels):
        return np.full(len(days), day_labels[0])
    after = np.searchsorted(traded, days).clip(max=len(traded) - 1)
    if (seen := traded[after] == days).all():
        return day_labels[after]
    if (guesses := _by_cycle(traded, day_labels, days)) is None:
        between = day_labels[after] == day_labels[(after - 1).clip(0)]
        guesses = np.where(between & _come_in_seasons(day_labels), day_labels[after], _UNKNOWN)
    return np.where(seen, day_labels[after], guesses)


def _by_cycle(traded: np.ndarray, day_labels: np.ndarray, days: np.ndarray) -> np.ndarray | None:
    """The labels of `days`, if the weekday, the month or the week settles those of `traded`."""
    both = np.append(traded, days)
    months = both.astype(int).astype("M8[D]").astype("M8[M]").astype(int)
    weeks = ((both - weekday(both)) // 7).astype(int)
    for keys in (weekday(both), months % 12, months, weeks):
        keys = keys - keys.min()
        labels = np.full(keys.max() + 1, _UNKNOWN)
        labels[keys[: len(traded)]] = day_labels
        if (labels[keys[: len(traded)]] == day_labels).all():
            return labels[keys[len(traded) :]]
    return None


def _come_in_seasons(day_labels: np.ndarray) -> bool:
    """Whether each label lasts for weeks on average."""
    return bool(len(day_labels) >= _SEASON * (1 + np.count_nonzero(np.diff(day_labels))))


def _commonest(days: np.ndarray, labels: np.ndarray) -> _DayLabels:
    """The days that have rows, and for each the label that most of its rows have."""
    width = labels.max() + 1
    pairs, counts = np.unique(days.astype(int) * width + labels, return_counts=True)
    pairs = pairs[np.argsort(-counts, kind="stable")]
    traded, firsts = np.unique(pairs // width, return_index=True)
    return traded, pairs[firsts] % width


def _count_pairs(group_codes: np.ndarray) -> int:
    """How many ordered pairs of rows are in the same group."""
    counts = np.bincount(group_codes)
    return int(counts @ (counts - 1))
