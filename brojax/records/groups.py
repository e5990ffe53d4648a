"""Splitting a file into its groups, such as shops, items or weekdays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brojax.records.record import WEEKDAYS, Record, weekday
from brojax.tables import DataError, Table
from brojax.tables.cells import fold

MAX_GROUPS = 20_000  # Each is read and solved, so this bounds the time.
EMPTY = "(empty)"  # The label of an empty cell.


class Name(str):
    """A group's name, which keeps the labels that it is made of."""

    labels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Sequence[str], suffix: str = "") -> "Name":
        name = cls(" / ".join(labels) + suffix)
        name.labels = tuple(labels)
        return name


def codes(table: Table, positions: Sequence[int], within: np.ndarray | None = None) -> np.ndarray:
    """Each row's group by these columns, numbered from 0 with no number left out.

    Args:
        within: A value for each row, such as its day, that must be equal within a group too.
    """
    found = (
        np.zeros(len(table), int) if within is None else np.unique(within, return_inverse=True)[1]
    )
    for position in positions:
        labels, texts = table.column(position).labels()
        found = np.unique(found * len(texts) + labels, return_inverse=True)[1]
    return found


def count(table: Table, positions: Sequence[int], within: np.ndarray | None = None) -> int:
    """How many groups `codes` finds."""
    return int(codes(table, positions, within).max()) + 1


def members(group_codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each group, given each row's code."""
    return np.split(np.argsort(group_codes, kind="stable"), np.bincount(group_codes).cumsum()[:-1])


def positions(table: Table, by: str) -> tuple[list[int], bool]:
    """The columns that `--by` names, and whether it also asks for the weekday of each date."""
    names = [by] if table.whole.has(by) else by.split(",")
    titles = [name for name in names if table.whole.has(name) or fold(name) != "weekday"]
    return list(map(table.whole.find, titles)), titles != names


def split(
    table: Table,
    by: Sequence[int],
    weekly: bool,
    read: Callable[..., Any],
    items: Sequence[int] = (),
) -> dict[Name, Any]:
    """What `read` makes of each group's rows, or its `ValueError`, in order of first appearance.

    Args:
        by: The positions of the columns whose labels define the groups.
        weekly: Whether to split each group's `Record` again, by the day of the week.
        items: Columns that each make a group of their own. `read` then gets the position too.
    """
    group_codes = codes(table, by)
    if (total := (group_codes.max() + 1) * max(len(items), 1)) > MAX_GROUPS:
        raise DataError(
            f"--by gives {total:,} groups, over the limit of {MAX_GROUPS:,}. Name a column "
            "of shops or items, or split the file."
        )
    found: dict[Name, Any] = {}

    def add(labels: list[str], value: object) -> None:
        name = Name.of(labels)
        if name in found:  # Different labels can join into the same text.
            name = Name.of(labels, f" ({len(found) + 1})")
        found[name] = value

    def add_group(labels: list[str], part: Table, *item: int) -> None:
        try:
            value = read(part, *item)
            if weekly:
                for day, record in _by_weekday(value).items():
                    add([*labels, day], record)
            else:
                add(labels, value)
        except ValueError as error:
            add(labels, error)

    for rows in members(group_codes):
        part = table[rows]
        part.grouped_by = by
        labels = [_first_label(part, position) for position in by]
        for item in items:
            add_group([*labels, table.titles[item]], part, item)
        if not items:
            add_group(labels, part)
    return found


def _first_label(part: Table, position: int) -> str:
    labels = part.column(position).labels()
    return labels.texts[labels.codes[0]] or EMPTY


def _by_weekday(record: object) -> dict[str, Record]:
    """A record for each day of the week that occurs."""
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
