"""The commands, from checked flags to output."""

import argparse
import contextlib
import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import brojax as bx
from brojax.cli import loading, messages, pictures, report, solving
from brojax.cli.catalog import PROBLEMS, flag
from brojax.problems import Problem

_RISKS: dict[str, Callable[..., bx.Risk]] = {
    "mean": bx.Mean,
    "mean-variance": bx.MeanVariance,
    "var": bx.VaR,
    "cvar": bx.CVaR,
    "regret": lambda alpha: bx.Regret(bx.CVaR(alpha)),
    "outcomes": lambda alpha: bx.Outcomes(bx.CVaR(alpha)),
}


class _Answer(NamedTuple):
    text: str
    record: dict[str, Any]
    save_picture: Callable[[Path], None]


def run(args: argparse.Namespace) -> None:
    """Print the answer, and then draw it, so that a fault in the picture loses nothing."""
    output = sys.stdout
    # What a user's own file prints must not end up in the JSON.
    with messages.collect_warnings() as warned, contextlib.redirect_stdout(sys.stderr):
        if args.plot is not None:
            pictures.check(Path(args.plot))
        problem, options = loading.load(args)
        answer = {"solve": _solve, "compare": _compare, "worth": _worth}[args.command](
            problem, args
        )
        messages.progress("")
        if args.json:
            asked = {name: getattr(args, name) for name in ("problem", "data", "seed")}
            record = asked | {"options": options} | answer.record | {"warnings": warned}
            print(json.dumps(record, indent=2, allow_nan=False), file=output, flush=True)
        else:
            text = f"{_heading(args.problem, options)}\n\n{answer.text}"
            print(messages.lines(text), file=output, flush=True)
        if answer.record.get("status") == str(bx.Status.INTERRUPTED):
            raise KeyboardInterrupt
        if args.plot is not None:
            messages.progress("Drawing")
            answer.save_picture(Path(args.plot))
            messages.say(f"saved the picture as {args.plot}.")


def _with_risk(
    problem: Problem, args: argparse.Namespace
) -> tuple[Problem, bx.Risk, dict[str, str]]:
    kind, parameters = args.risk
    if kind == "outcomes" and problem.outcome is not None:
        problem = dataclasses.replace(problem, simulate=problem.outcome)
    return problem, _RISKS[kind](*parameters), {"risk": ":".join([kind, *map(str, parameters)])}


def _worth(problem: Problem, args: argparse.Namespace) -> _Answer:
    problem, risk, named = _with_risk(problem, args)
    found = solving.worth(problem, risk, args.sizes, args.seed, args.budget)
    return _Answer(
        report.worth_text(found, problem, risk),
        named | report.worth_json(found, problem.labels),
        lambda path: pictures.save_worth(path, found, problem),
    )


def _solve(problem: Problem, args: argparse.Namespace) -> _Answer:
    problem, risk, named = _with_risk(problem, args)
    solution = solving.solve(
        problem, risk, args.seed, args.budget, overlap=args.problem in PROBLEMS
    )
    return _Answer(
        report.solution_text(solution, problem.labels),
        named | report.solution_json(solution, problem.labels),
        lambda path: pictures.save_solution(path, problem, solution, args.seed),
    )


def _compare(problem: Problem, args: argparse.Namespace) -> _Answer:
    comparison = solving.compare(problem, args.alphas, args.seed, args.budget)
    return _Answer(
        report.comparison_text(comparison, problem.labels),
        report.comparison_json(comparison, problem.labels),
        lambda path: pictures.save_comparison(path, comparison),
    )


def _heading(problem: str, options: dict[str, Any]) -> str:
    """The problem with all its settings, so that no default goes unseen."""
    shown = {name: f"{v:g}" if isinstance(v, float) else v for name, v in options.items()}
    return " ".join([problem, *(f"{flag(name)} {v}" for name, v in shown.items() if v)])
