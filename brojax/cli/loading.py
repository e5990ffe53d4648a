"""From PROBLEM and --data to rows, and a way to make a `Problem` of them."""

import argparse
import dataclasses
import functools
import importlib
import importlib.util
import inspect
import pkgutil
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from brojax.base.text import counted
from brojax.cli import messages
from brojax.cli.catalog import PROBLEMS
from brojax.problems import Problem
from brojax.problems.batch import FEW
from brojax.problems.builtin import BuiltIn
from brojax.records.record import Record

if TYPE_CHECKING:
    from brojax.records.groups import Name
    from brojax.tables import Table


class Loaded(NamedTuple):
    """What a command works on.

    Attributes:
        make: Makes the problem from `rows`, or from a group's rows.
        options: The value of each of the problem's options, defaults included.
        rows: A `Record`, a `Table` for a user's problem, or None where there is no file.
        groups: In place of rows, those of each group, or its fault.
        reading: How the file was read, in one line.
        batched: Whether the groups are to be solved together.
        by, titles: What tells the groups apart: as it was given, and a title for each label.
    """

    make: Callable[..., Problem]
    options: dict[str, Any]
    rows: "Record | Table | None" = None
    groups: "Mapping[Name, Record | Table | ValueError]" = types.MappingProxyType({})
    reading: str = ""
    batched: bool = False
    by: str = ""
    titles: tuple[str, ...] = ()


def load(args: argparse.Namespace, table: "Table | None") -> Loaded:
    """What the flags name, with the rows of the table of --data if there is one."""
    if args.problem in PROBLEMS:
        loaded = _built_in(args)
    else:
        loaded = Loaded(_users_problem(args.problem), {})
    return loaded if table is None else _with_rows(loaded, table, args)


def notices_of(problem: Problem, level: float) -> list[str]:
    """The patterns in a built-in problem's data. The examples, which no one read, have none."""
    return problem.check(level) if isinstance(problem, BuiltIn) and problem.record.reading else []


def _built_in(args: argparse.Namespace) -> Loaded:
    entry = PROBLEMS[args.problem]
    build = importlib.import_module(f"brojax.problems.{args.problem}").problem
    parameters = inspect.signature(build).parameters
    options = {name: parameters[name].default for name in parameters if name in entry.flags}
    options |= args.options
    settings = {name: options[name] for name in entry.options}
    if _names_column(args):  # The rows then bring their own cost and price.
        settings = {}
    if entry.example and args.data is None:
        messages.say(f"no --data given, so using the built-in example: {entry.example}.")

    def make(rows: Record | None) -> Problem:
        return build(**settings) if rows is None else build(rows, **settings)

    return Loaded(make, options)


def _names_column(args: argparse.Namespace) -> bool:
    return isinstance(args.cost, str) or isinstance(args.price, str)


def _with_rows(loaded: Loaded, table: "Table", args: argparse.Namespace) -> Loaded:
    from brojax.records import groups  # Only now, since it loads Arrow.

    by, weekly = ([], False) if args.by is None else groups.positions(table, args.by)
    read = _reader(table, by, args, loaded.options)
    items = getattr(read, "items", [])

    def latest(part: "Table", *item: int) -> "Record | Table":
        return _latest(read(part, *item), args.last)

    if args.by is None and not items:
        rows = latest(table)
        return loaded._replace(rows=rows, reading=_described(rows))
    found = groups.split(table, by, weekly, latest, items)
    if args.plot is not None and args.command in ("compare", "worth"):
        raise ValueError("For several items, only solve and backtest draw. Leave out --plot.")
    batched = args.command == "solve" and len(found) > FEW
    found |= {
        name: dataclasses.replace(rows, part=True, brief=batched)
        for name, rows in found.items()
        if isinstance(rows, Record)
    }
    keys = [args.by] if args.by else []
    titles = [table.titles[position] for position in by]
    if items:
        keys.append("item")
        titles.append("item")
    if weekly:
        titles.append("weekday")
    named = ",".join(keys)
    reading = f"{counted(len(found), 'group')} by {named}, from {counted(len(table), 'row')}"
    for name, group in found.items():
        if not isinstance(group, ValueError):
            reading += f". For {name}: {_described(group)}"
            break
    return loaded._replace(
        groups=found, reading=reading, batched=batched, by=named, titles=tuple(titles)
    )


def _latest(rows: "Record | Table", last: int | None) -> "Record | Table":
    """The rows that --last keeps."""
    if last is None or last >= len(rows):
        return rows
    if not isinstance(rows, Record):
        return rows[-last:]
    reading = f"{rows.reading}; only the last {last:,} are used"
    return dataclasses.replace(rows[-last:], reading=reading, part=False, brief=False)


def _described(rows: "Record | Table") -> str:
    return rows.reading if isinstance(rows, Record) else counted(len(rows), "row")


def _reader(
    table: "Table", by: list[int], args: argparse.Namespace, options: dict[str, Any]
) -> "Callable[..., Record | Table]":
    """What makes rows of the table or of a group, once it is known not to mix groups."""
    from brojax.records.demand import DemandReader
    from brojax.records.mixtures import check_mixture

    entry = PROBLEMS.get(args.problem)
    reader = pkgutil.resolve_name(entry.reader) if entry else lambda part: part
    flags = {name: value for name, value in args.options.items() if entry and name in entry.reading}
    if reader is DemandReader:  # It settles some things for the whole file.
        prices = (options["cost"], options["price"]) if _names_column(args) else None
        return DemandReader(table, by, pool=bool(args.pool), prices=prices, **flags)
    if not (args.pool or args.problem == "portfolio"):
        check_mixture(table, by, ())
    return functools.partial(reader, **flags)


def _users_problem(reference: str) -> Callable[["Table | None"], Problem]:
    """What makes the problem that FILE.py:NAME names."""
    path, _, name = reference.rpartition(":")
    names = vars(_import(Path(path)))
    if name not in names:
        offered = [key for key, value in names.items() if _might_be_problem(value)]
        raise ValueError(f"{path} has no {name!r}. It defines: {', '.join(offered) or 'nothing'}.")

    def make(table: "Table | None") -> Problem:
        found = names[name]
        if callable(found):
            found = _call(found, reference, [] if table is None else [table])
        elif table is not None and isinstance(found, Problem):
            raise ValueError(
                f"{reference} is a finished Problem, so it cannot use --data. Make it a function, "
                f"def {name}(table), that returns the Problem."
            )
        if not isinstance(found, Problem):
            raise ValueError(
                f"{reference} gives a {type(found).__name__}, where a brojax.problems.Problem is "
                "needed: Problem(simulate, start, constraint, model=model, data=data)."
            )
        return found

    return make


def _import(path: Path) -> types.ModuleType:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path before the colon.")
    module = sys.modules[messages.USERS_MODULE] = types.ModuleType(messages.USERS_MODULE)
    module.__file__ = str(path.resolve())
    sys.path.append(str(path.resolve().parent))  # So that it can import its neighbours.
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except SystemExit:
        raise ValueError(
            f"{path} exits when it is imported. Put that code under if __name__ == '__main__'."
        ) from None
    return module


def _call(function: Callable[..., object], reference: str, tables: list["Table"]) -> object:
    if _accepts(function, len(tables)):
        return function(*tables)
    if _accepts(function, 1):
        raise ValueError(f"{reference} needs a table. Give a file with --data.")
    if _accepts(function, 0):
        raise ValueError(f"{reference} takes no table. Add that argument, or leave out --data.")
    raise ValueError(
        f"{reference} takes several arguments. Name a brojax.problems.Problem, or a function "
        "that makes one from a table: Problem(simulate, start, constraint, model=model, data=data)."
    )


def _accepts(function: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _might_be_problem(value: object) -> bool:
    is_users = inspect.isfunction(value) and value.__module__ == messages.USERS_MODULE
    return is_users or isinstance(value, Problem)
