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
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from brojax.base.text import counted
from brojax.cli import messages
from brojax.cli.catalog import PROBLEMS
from brojax.problems import Problem
from brojax.problems.pilot import FEW
from brojax.records.record import Record


class Source(NamedTuple):
    """What a command works on.

    Attributes:
        rows: A `Record`, a `Table` for a user's problem, or None where there is no file.
        groups: In place of rows, those of each group, or its fault.
        options: The value of each of the problem's options, defaults included.
        brief: Whether the groups are to be solved together.
        by, titles: What tells the groups apart: as it was given, and a title for each label.
    """

    make: Callable[[Any], Problem]
    options: dict[str, Any]
    rows: Any = None
    groups: dict[Any, Any] | None = None
    reading: str = ""
    brief: bool = False
    by: str = ""
    titles: tuple[str, ...] = ()


def load(args: argparse.Namespace, table: Any) -> Source:
    """From the flags, and the table of --data if there is one."""
    if (entry := PROBLEMS.get(args.problem)) is None:
        source = Source(_own(args.problem), {})
    else:
        build = importlib.import_module(f"brojax.problems.{args.problem}").problem
        parameters = inspect.signature(build).parameters
        options = {name: parameters[name].default for name in parameters if name in entry.flags}
        options |= args.options
        settings = {name: options[name] for name in entry.options}
        if _names_column(args):  # The rows then bring their own cost and price.
            settings = {}
        source = Source(lambda rows: build(*[rows] * (rows is not None), **settings), options)
        if entry.example and args.data is None:
            messages.say(f"no --data given, so using the built-in example: {entry.example}.")
    return source if table is None else _with_rows(source, table, args)


def _names_column(args: argparse.Namespace) -> bool:
    return isinstance(args.cost, str) or isinstance(args.price, str)


def _with_rows(source: Source, table: Any, args: argparse.Namespace) -> Source:
    from brojax.records import groups  # Only now, since it loads Arrow.

    by, weekly = ([], False) if args.by is None else groups.positions(table, args.by)
    read = _reader(table, by, args, source.options)
    items = getattr(read, "items", [])

    def latest(part: Any, *item: int) -> Any:
        rows = read(part, *item)
        if args.last is None or args.last >= len(rows):
            return rows
        if not isinstance(rows, Record):
            return rows[-args.last :]
        reading = f"{rows.reading}; only the last {args.last:,} are used"
        return dataclasses.replace(rows[-args.last :], reading=reading, part=False, brief=False)

    def described(rows: Any) -> str:
        return rows.reading if isinstance(rows, Record) else counted(len(rows), "row")

    if args.by is None and not items:
        rows = latest(table)
        return source._replace(rows=rows, reading=described(rows))
    found = groups.split(table, by, weekly, latest, items)
    if args.plot is not None and args.command in ("compare", "worth"):
        raise ValueError("For several items, only solve and backtest draw. Leave out --plot.")
    brief = args.command == "solve" and len(found) > FEW
    sound = {name: own for name, own in found.items() if not isinstance(own, ValueError)}
    if args.problem in PROBLEMS:
        found |= {n: dataclasses.replace(own, part=True, brief=brief) for n, own in sound.items()}
    named = ",".join([args.by] * bool(args.by) + ["item"] * bool(items))
    titles = [table.titles[i] for i in by] + ["item"] * bool(items) + ["weekday"] * weekly
    reading = f"{counted(len(found), 'group')} by {named}, from {counted(len(table), 'row')}"
    reading += "".join(f". For {name}: {described(sound[name])}" for name in list(sound)[:1])
    return source._replace(
        groups=found, reading=reading, brief=brief, by=named, titles=tuple(titles)
    )


def _reader(
    table: Any, by: list[int], args: argparse.Namespace, options: dict[str, Any]
) -> Callable[..., Any]:
    """What makes rows of the table or of a group, once it is known not to mix groups."""
    from brojax.records.demand import DemandReader
    from brojax.records.mixtures import check_mixture

    entry = PROBLEMS.get(args.problem)
    reader: Any = pkgutil.resolve_name(entry.reader) if entry else lambda part: part
    flags = {name: v for name, v in args.options.items() if entry and name in entry.reading}
    if reader is DemandReader:  # It settles some things for the whole file.
        prices = (options["cost"], options["price"]) if _names_column(args) else None
        return DemandReader(table, by, pool=bool(args.pool), prices=prices, **flags)
    if not (args.pool or args.problem == "portfolio"):
        check_mixture(table, by, ())
    return functools.partial(reader, **flags)


def _own(reference: str) -> Callable[[Any], Problem]:
    path, _, name = reference.rpartition(":")
    names = vars(_import(Path(path)))
    if name not in names:
        offered = [key for key, value in names.items() if _might_be_problem(value)]
        raise ValueError(f"{path} has no {name!r}. It defines: {', '.join(offered) or 'nothing'}.")

    def make(table: Any) -> Problem:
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
    module = sys.modules[messages.OWN_MODULE] = types.ModuleType(messages.OWN_MODULE)
    module.__file__ = str(path.resolve())
    sys.path.append(str(path.resolve().parent))  # So that it can import its neighbours.
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except SystemExit:
        raise ValueError(
            f"{path} exits when it is imported. Put that code under if __name__ == '__main__'."
        ) from None
    return module


def _call(function: Any, reference: str, tables: list[Any]) -> Any:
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


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _might_be_problem(value: Any) -> bool:
    own_function = inspect.isfunction(value) and value.__module__ == messages.OWN_MODULE
    return own_function or isinstance(value, Problem)
