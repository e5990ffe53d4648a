"""The files of --plot and --out: checks before the long work, and the sheet of decisions."""

import argparse
import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path

from brojax.base.trees import coordinates
from brojax.cli.solving import Solution
from brojax.cli.wording import Wording
from brojax.tables.writing import SUFFIXES, Cell

_PICTURES = ".png", ".svg", ".pdf"
_NOTE = "note", ""


def check(args: argparse.Namespace) -> None:
    """Raise now if a file could not be saved later."""
    for flag, name, suffixes in (("--plot", args.plot, _PICTURES), ("--out", args.out, SUFFIXES)):
        if name is None:
            continue
        if (path := Path(name)).suffix.lower() not in suffixes:
            raise ValueError(f"{flag} {path}: the name must end in one of {', '.join(suffixes)}.")
        if path.exists() and os.path.exists(args.data or "") and path.samefile(args.data):
            raise ValueError(f"{flag} {path} would overwrite your data. Give another name.")
        existed = os.path.lexists(path)
        try:
            path.open("ab").close()
        except OSError as error:
            raise ValueError(f"{flag} {path} cannot be written: {error.strerror}.") from None
        if not existed:
            path.unlink()
    if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib. Install brojax with its extra 'plot'.")


def sheet(
    by: Sequence[str], found: Sequence[tuple[Sequence[str], Solution | ValueError, Wording | None]]
) -> list[list[Cell]]:
    """A header, and a row for each group: its labels, and its solution or its fault."""
    rows = [_cells(solution, wording) for _, solution, wording in found]
    header = [*dict.fromkeys(key for row in rows for key in row if key != _NOTE), _NOTE]
    table: list[list[Cell]] = [[*by, *(" ".join(filter(None, key)) for key in header)]]
    for (labels, _, _), row in zip(found, rows, strict=True):
        missing = [""] * (len(by) - len(labels))  # A faulty group was not split by weekday.
        table.append([*labels, *missing, *map(row.get, header)])
    return table


def _cells(found: Solution | ValueError, wording: Wording | None) -> dict[tuple[str, str], Cell]:
    """One row. A key is a decision's title and a label, so that no two columns can clash."""
    if isinstance(found, ValueError) or wording is None:
        return {_NOTE: str(found)}
    cells: dict[tuple[str, str], Cell] = {}
    heading = wording.heading(found.risk)
    if wording.mark:
        heading += f" ({wording.mark})"
    for title, decision in found.decisions().items():
        prefix = "" if decision is found.best else title
        for label, value in coordinates(wording.named(decision.result.x)).items():
            cells[prefix, label] = value
        if decision.estimate:
            scale = wording.sign_of(found.risk) * wording.scale
            cells[prefix, heading] = scale * float(decision.estimate.value)
    return cells | {_NOTE: " ".join(found.best.result.warnings) or None}
