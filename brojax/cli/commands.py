"""The commands, from checked flags to output."""

import argparse
import contextlib
import functools
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import brojax as bx
from brojax.base.text import printable
from brojax.cli import ahead, as_json, groups, loading, messages, outputs, report, solving
from brojax.cli.answer import Answer, chosen_risk
from brojax.cli.as_json import Json
from brojax.cli.catalog import PROBLEMS, flag
from brojax.cli.loading import Loaded
from brojax.cli.wording import Wording
from brojax.problems import Problem
from brojax.problems.builtin import BuiltIn
from brojax.records.patterns import LEVEL
from brojax.tables.writing import write_table

if TYPE_CHECKING:
    from brojax.tables import Table


def run(args: argparse.Namespace, table: "Table | None", earlier: list[str]) -> None:
    """Print the answer before saving any file, so that a fault there loses nothing.

    Args:
        earlier: The warnings that reading the table gave.
    """
    output = sys.stdout
    # What a user's own file prints must not end up in the JSON.
    with messages.collect_warnings() as warned, contextlib.redirect_stdout(sys.stderr):
        warned += earlier
        outputs.check(args)
        answer, asked = _answer(args, table)
        messages.progress("")
        reading = [f"Read {asked['reading']}."] if asked["reading"] else []
        if args.json:
            for line in reading:
                messages.say(line)
            record = asked | answer.record | {"warnings": warned}
            print(json.dumps(record, indent=2, allow_nan=False), file=output, flush=True)
        else:
            lines = [*answer.lines, *reading, _settings(args.problem, asked["options"])]
            print("\n".join(map(printable, lines)), file=output, flush=True)
        if answer.record.get("status") == str(bx.Status.INTERRUPTED):
            raise KeyboardInterrupt
        _save(answer, args)


def _answer(args: argparse.Namespace, table: "Table | None") -> tuple[Answer, Json]:
    """The command's answer, and the entries of the JSON that say what was asked."""
    loaded = loading.load(args, None if args.ahead else table)
    asked = {name: getattr(args, name) for name in ("problem", "data", "seed")}
    asked |= {"options": loaded.options, "reading": loaded.reading}
    if args.ahead and table is not None:
        answer, asked["reading"] = ahead.answer(args, table, loaded.options)
        return answer, asked
    command = _COMMANDS[args.command]
    if loaded.groups:
        return groups.answer(command, loaded, args, asked), asked
    problem = loaded.make(loaded.rows)
    for notice in loading.notices_of(problem, LEVEL):
        warnings.warn(notice, stacklevel=1)
    return command(problem, loaded, args), asked


def _save(answer: Answer, args: argparse.Namespace) -> None:
    if args.out is not None:
        write_table(args.out, answer.sheet())
        messages.say(f"saved the decisions as {args.out}.")
    if args.plot is not None:
        from brojax.cli import pictures  # Only now, since Matplotlib is optional.

        messages.progress("Drawing")
        pictures.draw(answer, args.seed).savefig(Path(args.plot), dpi=150)
        messages.say(f"saved the picture as {args.plot}.")


def _solve(problem: Problem, _: Loaded, args: argparse.Namespace) -> Answer:
    risk, risk_entry = chosen_risk(args)
    wording, problem = Wording(problem), solving.posed(problem, risk)
    found = solving.solve(problem, risk, args.seed, args.budget, overlap=args.problem in PROBLEMS)
    sheet = functools.partial(outputs.sheet, (), [((), found, wording)])
    record = risk_entry | as_json.solution(found, wording)
    return Answer(report.solution(found, wording), record, found, wording, problem, sheet)


def _compare(problem: Problem, _: Loaded, args: argparse.Namespace) -> Answer:
    found = solving.compare(problem, args.alphas, args.seed, args.budget)
    wording = Wording(problem)
    record = as_json.comparison(found, wording)
    return Answer(report.comparison(found, wording), record, found, wording)


def _worth(problem: Problem, _: Loaded, args: argparse.Namespace) -> Answer:
    risk, risk_entry = chosen_risk(args)
    found = solving.worth(solving.posed(problem, risk), risk, args.sizes, args.seed, args.budget)
    wording = Wording(problem)
    record = risk_entry | as_json.worth(found, wording)
    return Answer(report.worth(found, wording, risk), record, found, wording)


def _backtest(problem: Problem, loaded: Loaded, args: argparse.Namespace) -> Answer:
    rows = problem.record if isinstance(problem, BuiltIn) else loaded.rows
    if rows is None or problem.score is None:
        raise ValueError(
            "A backtest needs rows of data, and a problem that can score them: newsvendor, "
            "inventory, portfolio or queue, or a function from the --data table to a Problem "
            "that has score=."
        )
    if loaded.options.get("stock"):
        warnings.warn(
            "A day that sold out is scored on its sales, so larger orders get no credit there.",
            stacklevel=1,
        )
    found, wording = solving.backtest(loaded.make, rows, args), Wording(problem)
    return Answer(report.backtest(found, wording), as_json.backtest(found, wording), found, wording)


_COMMANDS: dict[str, groups.Command] = {
    "solve": _solve,
    "compare": _compare,
    "worth": _worth,
    "backtest": _backtest,
}


def _settings(problem: str, options: Json) -> str:
    """The problem with all its options, so that no default goes unseen."""
    words = ["Settings:", problem]
    for name, value in options.items():
        if value is True:
            words.append(flag(name))
        elif value:
            words += [flag(name), f"{value:g}" if isinstance(value, float) else str(value)]
    return " ".join(words)
