"""Several shops or items in one file: splitting them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brojax.records.record import WEEKDAYS, Record, weekday
from brojax.tables import DataError, Table
from brojax.tables.cells import fold

MAX_GROUPS = 20_000
EMPTY = "(empty)"


class Name(str):
    """A group's name, which keeps the labels that it is made of."""

    labels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Sequence[str], suffix: str = "") -> "Name":
        name = cls(" / ".join(labels) + suffix)
        name.labels = tuple(labels)
        return name


def codes(table: Table, positions: Sequence[int], first: np.ndarray | None = None) -> np.ndarray:
    """A number for each combination of `first` and these columns, from 0 with none left out."""
    found = np.zeros(len(table), int) if first is None else np.unique(first, return_inverse=True)[1]
    for position in positions:
        own, texts = table._labels(position)
        found = np.unique(found * len(texts) + own, return_inverse=True)[1]
    return found


def members(own: np.ndarray) -> list[np.ndarray]:
    """The rows that have each of these `codes`."""
    return np.split(np.argsort(own, kind="stable"), np.bincount(own).cumsum()[:-1])


def positions(table: Table, by: str) -> tuple[list[int], bool]:
    """The columns that `--by` names, and whether it also asks for the weekday of each date."""
    known = set(map(fold, table.columns))
    names = [by] if fold(by) in known else by.split(",")
    real = [name for name in names if fold(name) in known or fold(name) != "weekday"]
    return list(map(table._find, real)), real != names


def split(
    table: Table,
    by: Sequence[int],
    weekly: bool,
    read: Callable[..., Any],
    items: Sequence[int] = (),
) -> dict[Name, Any]:
    """What `read` makes of each group, or its `ValueError`, in order of first appearance.

    Args:
        items: Columns that each make a group of their own. `read` then gets the position too.
    """
    own, found = codes(table, by), dict[Name, Any]()
    if (count := (own.max() + 1) * max(len(items), 1)) > MAX_GROUPS:
        raise DataError(
            f"--by gives {count:,} groups, over the limit of {MAX_GROUPS:,}. Name a column "
            "of shops or items, or split the file."
        )
    for rows in members(own):
        part = table[rows]
        part._keys = tuple(by)
        labels = [texts[place[0]] or EMPTY for place, texts in map(part._labels, by)]
        for item in [[position] for position in items] or [[]]:
            try:
                whole = read(part, *item)
                parts = _by_weekday(whole) if weekly else {"": whole}
            except ValueError as error:
                parts = {"": error}
            for day, each in parts.items():
                every = [*labels, *(table.titles[i] for i in item), *[day] * bool(day)]
                found[Name.of(every, f" ({len(found) + 1})" * (Name.of(every) in found))] = each
    return found


def _by_weekday(record: Any) -> dict[str, Any]:
    if not isinstance(record, Record) or record.days is None:
        raise DataError(
            "--by weekday needs a built-in problem and a date on every row. If day and month could "
            "be either way round, give --date-order."
        )
    days = weekday(record.days)
    parts = {WEEKDAYS[day]: record[days == day] for day in np.unique(days)}
    return {
        name: dataclasses.replace(part, reading=f"{len(part)} {name}s, out of {record.reading}")
        for name, part in parts.items()
    }
