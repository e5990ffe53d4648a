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
_UNKNOWN = -1

_Owners = tuple[np.ndarray, np.ndarray]  # The days that have rows, in order, and each one's label.


class Seasons:
    """Those columns of `by` that have one value a day, for the whole file or for each shop.

    Args:
        readings: Each row's day, and its date if the day starts after midnight.
    """

    def __init__(self, table: Table, by: Sequence[int], readings: Sequence[np.ndarray]) -> None:
        known = np.isfinite(readings[0])
        table, readings = table[known], [days[known] for days in readings]
        shops = [i for i in by if columns.role(table, i) == "group"]
        self.scopes: dict[int, list[int]] = {}  # For each, the columns that it also depends on.
        self._owners: dict[tuple[int, ...], _Owners] = {}
        for position in by:
            for scope in [[], shops] if shops and position not in shops else [[]]:
                if any(_describes(table, position, scope, days) for days in readings):
                    self.scopes[position] = scope
                    for rows in members(codes(table, scope)):
                        labels = table[rows]._labels(position)[0]
                        key = self._key(table[rows[:1]], position)
                        self._owners[key] = _commonest(readings[0][rows], labels)
                    break

    def select(self, part: Table, days: np.ndarray) -> np.ndarray:
        """Which of these days are of a group's kind."""
        return self._among(part, days, ())

    def unknown(self, part: Table, days: np.ndarray) -> int:
        """How many of them have no row, and nothing else to show whether they are of that kind."""
        return int(self._among(part, days, (_UNKNOWN,)).sum() - self.select(part, days).sum())

    def _among(self, part: Table, days: np.ndarray, also: tuple[int, ...]) -> np.ndarray:
        kept = np.ones(len(days), bool)
        for position in self.scopes:
            if owners := self._owners.get(self._key(part[:1], position)):
                kept &= np.isin(_extend(*owners, days), [part[:1]._labels(position)[0][0], *also])
        return kept

    def _key(self, row: Table, position: int) -> tuple[int, ...]:
        return position, *(int(row._labels(i)[0][0]) for i in self.scopes[position])


def _describes(table: Table, position: int, scope: list[int], days: np.ndarray) -> bool:
    """Whether the rows of a day agree on a column, within each group of the `scope`."""
    labels, cells = table._labels(position)[0], codes(table, scope, days)
    if pairs := _pairs(cells):
        chance = np.sum((np.bincount(labels) / len(labels)) ** 2)
        differing = 1 - _pairs(codes(table, [position], cells)) / pairs
        if differing > (0 if scope else (1 - _AGREEMENT) * (1 - chance)):
            return False
    shops = codes(table, scope)
    if codes(table, [position], shops).max() == shops.max():
        return False  # The scope settles it, as an item does its category.
    kind = columns.role(table, position)
    clashes = _pairs(shops) / 2 / (np.ptp(days) + 1)
    if clashes >= _CLASHES or kind in ("date", "setting", "weather"):
        return True
    # A thin log may have one item a day by chance, and only the name can tell.
    if kind in ("group", "identifier", "person"):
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
    traded, owners = _commonest(days[known], labels[known])
    return _cycle(traded, owners, traded) is not None or _lasts(owners)


def _extend(traded: np.ndarray, owners: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The label of each day, which for a day with no row may be unknown."""
    if not np.ptp(owners):
        return np.full(len(days), owners[0])
    after = np.searchsorted(traded, days).clip(max=len(traded) - 1)
    if (seen := traded[after] == days).all():
        return owners[after]
    if (guesses := _cycle(traded, owners, days)) is None:
        between = owners[after] == owners[(after - 1).clip(0)]
        guesses = np.where(between & _lasts(owners), owners[after], _UNKNOWN)
    return np.where(seen, owners[after], guesses)


def _cycle(traded: np.ndarray, owners: np.ndarray, days: np.ndarray) -> np.ndarray | None:
    """The labels of `days`, if the weekday, the month or the week settles those of `traded`."""
    both = np.append(traded, days)
    months = both.astype(int).astype("M8[D]").astype("M8[M]").astype(int)
    for keys in (weekday(both), months % 12, months, ((both - weekday(both)) // 7).astype(int)):
        keys = keys - keys.min()
        labels = np.full(keys.max() + 1, _UNKNOWN)
        labels[keys[: len(traded)]] = owners
        if (labels[keys[: len(traded)]] == owners).all():
            return labels[keys[len(traded) :]]
    return None


def _lasts(owners: np.ndarray) -> bool:
    return bool(len(owners) >= _SEASON * (1 + np.count_nonzero(np.diff(owners))))


def _commonest(days: np.ndarray, labels: np.ndarray) -> _Owners:
    """The label of a day is the one that most of its rows have."""
    width = labels.max() + 1
    pairs, counts = np.unique(days.astype(int) * width + labels, return_counts=True)
    pairs = pairs[np.argsort(-counts, kind="stable")]
    traded, firsts = np.unique(pairs // width, return_index=True)
    return traded, pairs[firsts] % width


def _pairs(cells: np.ndarray) -> int:
    counts = np.bincount(cells)
    return int(counts @ (counts - 1))
