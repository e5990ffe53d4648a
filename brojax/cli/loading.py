"""From PROBLEM and --data to a `Problem`."""

import argparse
import importlib
import inspect
import sys
import types
from pathlib import Path
from typing import Any

from brojax.cli import messages
from brojax.cli.arguments import READING
from brojax.cli.catalog import PROBLEMS
from brojax.problems import Problem
from brojax.tables import Table, read_table


def load(args: argparse.Namespace) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the value of each of its options, defaults included."""
    tables = []
    if args.data is not None:
        tables.append(read_table(args.data, **{name: getattr(args, name) for name in READING}))
    if args.problem not in PROBLEMS:
        return _own(args.problem, tables), {}
    entry = PROBLEMS[args.problem]
    build = importlib.import_module(f"brojax.problems.{args.problem}").problem
    defaults = inspect.signature(build).parameters
    options = {name: defaults[name].default for name in entry.options} | args.options
    if (
        tables
        and options.get("column", "") is None
        and len(names := tables[0].numeric_columns()) > 1
    ):
        raise ValueError(f"Choose the column of demand with --column: {', '.join(names[:20])}.")
    problem = build(*tables, **options)
    if entry.example and not tables:
        messages.say(f"no --data given, so using the built-in example: {entry.example}.")
    return problem, options


def _own(reference: str, tables: list[Table]) -> Problem:
    path, _, name = reference.rpartition(":")
    names = vars(_import(Path(path)))
    if name not in names:
        offered = [key for key, value in names.items() if _might_be_problem(value)]
        raise ValueError(f"{path} has no {name!r}. It defines: {', '.join(offered) or 'nothing'}.")
    found = names[name]
    if callable(found):
        found = _call(found, reference, tables)
    elif tables and isinstance(found, Problem):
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


def _call(function: Any, reference: str, tables: list[Table]) -> Any:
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
