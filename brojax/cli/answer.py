"""What a command hands back, and the risk that it was asked for."""

import argparse
from collections.abc import Callable, Mapping
from typing import NamedTuple

import brojax as bx
from brojax.cli.as_json import Json
from brojax.cli.solving import Solution, Worth
from brojax.cli.wording import Wording
from brojax.problems import Backtest, Orders, Problem
from brojax.tables.writing import Cell

Outcome = Solution | bx.Comparison | Worth | Backtest | Orders

_RISKS: dict[str, Callable[..., bx.Risk]] = {
    "mean": bx.Mean,
    "mean-variance": bx.MeanVariance,
    "var": bx.VaR,
    "cvar": bx.CVaR,
    "regret": lambda alpha: bx.Regret(bx.CVaR(alpha)),
    "outcomes": lambda alpha: bx.Outcomes(bx.CVaR(alpha)),
}


class Answer(NamedTuple):
    """The text, the JSON, and what --plot and --out need.

    Attributes:
        found: What the command found, or for groups, what it found for each that had no fault.
        problem: The problem, where the picture runs its simulator again.
        sheet: A function that gives the header and rows for --out.
    """

    lines: list[str]
    record: Json
    found: "Outcome | Mapping[str, Outcome]"
    wording: Wording
    problem: Problem | None = None
    sheet: Callable[[], list[list[Cell]]] = list


def chosen_risk(args: argparse.Namespace) -> tuple[bx.Risk, Json]:
    """The risk that --risk names, and its entry in the JSON."""
    kind, parameters = args.risk
    return _RISKS[kind](*parameters), {"risk": ":".join([kind, *map(str, parameters)])}
