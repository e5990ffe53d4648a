"""What a command hands back, and the risk that it was asked for."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import brojax as bx
from brojax.tables.writing import Cell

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
        drawn: The name of a function of `pictures`, and its arguments.
        sheet: Gives a header and rows.
    """

    lines: list[str]
    record: dict[str, Any]
    drawn: tuple[Any, ...]
    sheet: Callable[[], list[list[Cell]]] = list


def chosen_risk(args: argparse.Namespace) -> tuple[bx.Risk, dict[str, Any]]:
    """That of --risk, and its entry in the JSON."""
    kind, parameters = args.risk
    return _RISKS[kind](*parameters), {"risk": ":".join([kind, *map(str, parameters)])}
