"""The commands, from checked flags to output."""

import argparse
import contextlib
import functools
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import brojax as bx
from brojax.base.progress import progress_bar
from brojax.base.text import counted, printable
from brojax.cli import ahead, as_json, loading, messages, outputs, report, solving
from brojax.cli.answer import Answer, chosen_risk
from brojax.cli.catalog import PROBLEMS, flag
from brojax.cli.loading import Source
from brojax.cli.wording import Wording
from brojax.problems import Problem
from brojax.problems.builtin import BuiltIn
from brojax.records.patterns import LEVEL
from brojax.tables.writing import write_table

_SHOWN = 6  # Groups' notices beyond these are left to the JSON.


def run(args: argparse.Namespace, table: Any, earlier: list[str]) -> None:
    """Print the answer before saving any file, so that a fault there loses nothing."""
    output = sys.stdout
    # What a user's own file prints must not end up in the JSON.
    with messages.collect_warnings() as warned, contextlib.redirect_stdout(sys.stderr):
        warned += earlier
        outputs.check(args)
        source = loading.load(args, None if args.ahead else table)
        asked = {name: getattr(args, name) for name in ("problem", "data", "seed")}
        asked |= {"options": source.options, "reading": source.reading}
        if args.ahead:
            answer, asked["reading"] = ahead.answer(args, table, source.options)
        elif source.groups is None:
            problem = source.make(source.rows)
            for notice in _notices(problem, LEVEL):
                warnings.warn(notice, stacklevel=1)
            answer = _COMMANDS[args.command](problem, source, args)
        else:
            answer = _by_group(source, args, asked)
        messages.progress("")
        reading = [f"Read {asked['reading']}."] * bool(asked["reading"])
        if args.json:
            for line in reading:
                messages.say(line)
            record = asked | answer.record | {"warnings": warned}
            print(json.dumps(record, indent=2, allow_nan=False), file=output, flush=True)
        else:
            lines = [*answer.lines, *reading, _settings(args.problem, source.options)]
            print("\n".join(map(printable, lines)), file=output, flush=True)
        if answer.record.get("status") == str(bx.Status.INTERRUPTED):
            raise KeyboardInterrupt
        if args.out is not None:
            write_table(args.out, answer.sheet())
            messages.say(f"saved the decisions as {args.out}.")
        if args.plot is not None:
            from brojax.cli import pictures

            messages.progress("Drawing")
            name, *arguments = answer.drawn
            getattr(pictures, name)(*arguments).savefig(Path(args.plot), dpi=150)
            messages.say(f"saved the picture as {args.plot}.")


def _notices(problem: Problem, level: float) -> list[str]:
    """The built-in examples, which have no reading, are left alone."""
    return problem.check(level) if isinstance(problem, BuiltIn) and problem.record.reading else []


def _solve(problem: Problem, _: Source, args: argparse.Namespace) -> Answer:
    (risk, named), wording = chosen_risk(args), Wording(problem)
    problem = solving.posed(problem, risk)
    found = solving.solve(problem, risk, args.seed, args.budget, overlap=args.problem in PROBLEMS)
    drawn = "solution", found, wording, problem, args.seed
    sheet = functools.partial(outputs.sheet, (), [((), found, wording)])
    record = named | as_json.solution(found, wording)
    return Answer(report.solution(found, wording), record, drawn, sheet)


def _compare(problem: Problem, _: Source, args: argparse.Namespace) -> Answer:
    found, wording = solving.compare(problem, args.alphas, args.seed, args.budget), Wording(problem)
    drawn = "comparison", found, wording
    return Answer(report.comparison(found, wording), as_json.comparison(found, wording), drawn)


def _worth(problem: Problem, _: Source, args: argparse.Namespace) -> Answer:
    (risk, named), wording = chosen_risk(args), Wording(problem)
    found = solving.worth(solving.posed(problem, risk), risk, args.sizes, args.seed, args.budget)
    drawn = "worth", found, wording
    return Answer(report.worth(found, wording, risk), named | as_json.worth(found, wording), drawn)


def _backtest(problem: Problem, source: Source, args: argparse.Namespace) -> Answer:
    rows, wording = (
        problem.record if isinstance(problem, BuiltIn) else source.rows,
        Wording(problem),
    )
    if rows is None or problem.score is None:
        raise ValueError(
            "A backtest needs rows of data, and a problem that can score them: newsvendor, "
            "inventory, portfolio or queue, or a function from the --data table to a Problem "
            "that has score=."
        )
    if source.options.get("stock"):
        warnings.warn(
            "A day that sold out is scored on its sales, so larger orders get no credit there.",
            stacklevel=1,
        )
    found = solving.backtest(source.make, rows, args)
    drawn = "backtests", {"": found}, wording
    return Answer(report.backtest(found, wording), as_json.backtest(found, wording), drawn)


_COMMANDS = {"solve": _solve, "compare": _compare, "worth": _worth, "backtest": _backtest}


def _by_group(source: Source, args: argparse.Namespace, asked: dict[str, Any]) -> Answer:
    """Each group's answer or fault. Only the answers are kept, and not the problems."""
    groups = source.groups or {}
    found: dict[Any, Any] = dict(groups)
    wording = dict[str, Wording]()
    notices: dict[str, list[str]] = {name: [] for name in groups}

    def problems() -> Iterator[tuple[str, Problem]]:
        for name, rows in groups.items():
            try:
                if isinstance(rows, ValueError):
                    continue
                problem = source.make(rows)
            except ValueError as error:
                found[name] = error
                continue
            wording[name], notices[name] = Wording(problem), _notices(problem, LEVEL / len(groups))
            yield name, problem

    def answer(name: str, problem: Problem) -> Any:
        try:
            return _COMMANDS[args.command](problem, source._replace(rows=groups[name]), args)
        except ValueError as error:
            return error

    if args.command == "solve":
        risk, named = chosen_risk(args)
        answers = solving.solve_each(problems(), risk, args.seed, args.budget, source.brief)
    else:
        answers = ((name, answer(name, problem)) for name, problem in problems())
    with progress_bar("Deciding", " groups", len(groups), None) as bar:
        for name, own in answers:
            found[name] = own
            bar.update()
    faults = {name: own for name, own in found.items() if isinstance(own, ValueError)}
    if len(faults) == len(found):
        raise next(iter(faults.values()))
    _warn_of_groups(faults, notices)

    records, lines = {}, list[str]()
    for name, own in found.items():
        if name in faults:
            record = {"x": None, "status": "failed", "fault": messages.explain(own)}
        elif args.command == "solve":
            record = named | as_json.solution(own, wording[name])
        else:
            record = own.record
            lines += [f"{source.by} {name}: {own.lines[0]}", *own.lines[1:], ""]
        reading = {"reading": getattr(groups[name], "reading", "")}
        records[name] = asked | reading | record | {"warnings": notices[name]}
    sound, shared = (
        {n: own for n, own in found.items() if n not in faults},
        next(iter(wording.values())),
    )
    drawn: tuple[Any, ...] = "groups", sound, shared
    if args.command == "solve":
        lines = report.groups(
            found, source.by, wording, {name: len(groups[name]) for name in sound}
        )
    elif args.command == "backtest":
        tests = {name: own.drawn[1][""] for name, own in sound.items()}
        lines, drawn = report.backtests(tests, source.by, shared), ("backtests", tests, shared)
    rows = [(name.labels, found[name], wording.get(name)) for name in groups]
    sheet = functools.partial(outputs.sheet, source.titles, rows)
    return Answer(lines, {"by": source.by, "groups": records}, drawn, sheet)


def _warn_of_groups(faults: dict[str, ValueError], notices: dict[str, list[str]]) -> None:
    for name, error in faults.items():
        warnings.warn(f"{printable(name)} has no decision. {messages.explain(error)}", stacklevel=1)
    every = [f"{printable(name)}: {notice}" for name, own in notices.items() for notice in own]
    if len(every) > _SHOWN:
        every[_SHOWN:] = [f"--json lists {counted(len(every) - _SHOWN, 'more such warning')}."]
    for notice in every:
        warnings.warn(notice, stacklevel=1)


def _settings(problem: str, options: dict[str, Any]) -> str:
    """The problem with all its options, so that no default goes unseen."""
    shown = {name: f"{v:g}" if isinstance(v, float) else v for name, v in options.items() if v}
    flags = (flag(name) + f" {value}" * (value is not True) for name, value in shown.items())
    return " ".join(["Settings:", problem, *flags])
