"""`solve` and `compare`, from checked flags to output."""

import argparse
import contextlib
import dataclasses
import json
import sys
import warnings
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
        warnings.filterwarnings("ignore", "x could not be told apart")  # The report says it.
        if args.plot is not None:
            pictures.check(Path(args.plot))
        problem, options = loading.load(args)
        answer = (_solve if args.command == "solve" else _compare)(problem, args)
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


def _solve(problem: Problem, args: argparse.Namespace) -> _Answer:
    kind, parameters = args.risk
    risk, built_in = _RISKS[kind](*parameters), args.problem in PROBLEMS
    if kind == "outcomes" and problem.outcome is not None:
        problem = dataclasses.replace(problem, simulate=problem.outcome)
    solution = solving.solve(problem, risk, args.seed, args.budget, overlap=built_in)
    return _Answer(
        report.solution_text(solution, problem.labels),
        {"risk": ":".join([kind, *map(str, parameters)])}
        | report.solution_json(solution, problem.labels),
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
