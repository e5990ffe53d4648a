"""Results as text for people, and as JSON for programs."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import brojax as bx
from brojax.cli.solving import Decision, Solution, Worth
from brojax.problems import Problem
from brojax.text import rounded, table, with_error
from brojax.trees import coordinates, describe


def labelled(result: bx.Result, labels: Sequence[str]) -> bx.Result:
    """The result with a name on each coordinate, in the order given."""
    if not labels:
        return result

    def named(values: Any, *leading: int) -> Any:
        return OrderedDict(zip(labels, np.reshape(values, (*leading, len(labels))).T, strict=True))

    vectors = {name: named(getattr(result, name)) for name in ("x", "error", "draws_error")}
    vectors["rival"] = None if result.rival is None else named(result.rival)
    return dataclasses.replace(result, path=named(result.path, -1), **vectors)


def labelled_comparison(comparison: bx.Comparison, labels: Sequence[str]) -> bx.Comparison:
    """The same for each result of a comparison."""
    results = tuple(labelled(result, labels) for result in comparison.results)
    return dataclasses.replace(comparison, results=results)


def solution_text(solution: Solution, labels: Sequence[str]) -> str:
    """The decision and its risk, with the plug-in's beside them."""
    result, risk = solution.best.result, str(solution.risk).removesuffix("()")
    decisions = {f"minimizing {risk}": solution.best, "plug-in (best fit)": solution.plug_in}
    names = ["", *coordinates(labelled(result, labels).x), f"{risk} of cost", "95% interval"]
    columns = [[title, *_cells(decision)] for title, decision in decisions.items() if decision]
    lines = table(list(zip(names, *columns, strict=False)))
    lines += ["", f"{str(result.status).capitalize()} after {result.simulations:,} simulations."]
    if result.status == bx.Status.OUT_OF_BUDGET:
        lines.append(result.status.message)
    if result.rival is not None:
        rival = describe(labelled(result, labels).rival)
        lines.append(f"{rival} does as well, as far as the simulation can tell.")
    return "\n".join([*lines, "Lower cost is better. ± is the simulation's standard error."])


def comparison_text(comparison: bx.Comparison, labels: Sequence[str]) -> str:
    """The comparison's own table, and the whole decisions where it has no room for them."""
    comparison = labelled_comparison(comparison, labels)
    names = coordinates(comparison.results[0].x)
    if len(names) <= 4:
        return str(comparison)
    columns = [_cells(Decision(result, None)) for result in comparison.results]
    rows = [("", *comparison.labels), *zip(names, *columns, strict=True)]
    return "\n".join([str(comparison), "", *table(rows)])


def worth_text(found: Worth, problem: Problem, risk: bx.Risk) -> str:
    """Each saving in a sentence."""
    information, period = found.information, f" {problem.period}".rstrip()

    def saving(value: Any, low: Any, high: Any) -> str:
        ends = [
            rounded(float(v), max(float(high - low), float(high) / 10)) for v in (value, low, high)
        ]
        return "would save about {}{period} ({} to {}).".format(*ends, period=period)

    def known(name: Any, own: bx.Estimate) -> str:
        return f"Knowing {name} exactly {saving(own.value, own.low, own.high)}"

    x = _named(information.x, problem.labels)
    lines = [f"Today's decision: {describe(x, most=20)}", ""]
    if found.data is None:
        lines.append("To value further data, give the Problem observe= or imagine=.")
    else:
        rows = zip(found.sizes, found.data.value, found.data.low, found.data.high, strict=True)
        lines += [f"{size:,} more {problem.unit} {saving(*ends)}" for size, *ends in rows]
    inputs = sorted(information.inputs.items(), key=lambda item: -float(item[1].value))
    whole = [] if any(own is information.total for _, own in inputs) else [information.total]
    lines += [known("every input", own) for own in whole] + [known(*item) for item in inputs]
    measure = str(risk).removesuffix("()")
    note = f"A saving is the fall in {measure} of cost from deciding again, with its 95% interval."
    return "\n".join([*lines, "", note])


def worth_json(found: Worth, labels: Sequence[str]) -> dict[str, Any]:
    """Today's decision, and the savings."""
    information, data = found.information, _estimate(found.data)
    sizes = enumerate(found.sizes if data else ())
    return {
        "x": _plain(_named(information.x, labels) if np.ndim(information.x) else information.x),
        "total": _estimate(information.total),
        "inputs": {str(name): _estimate(own) for name, own in information.inputs.items()},
        "sizes": [{"size": size} | {end: data[end][n] for end in data} for n, size in sizes],
    }


def _named(x: Any, labels: Sequence[str]) -> Any:
    return OrderedDict(zip(labels, np.ravel(x), strict=True)) if labels else x


def solution_json(solution: Solution, labels: Sequence[str]) -> dict[str, Any]:
    """The decision at the top level, and the plug-in's in the same form under `plug_in`."""

    def entry(decision: Decision) -> dict[str, Any]:
        return _result(decision.result, labels) | {"estimate": _estimate(decision.estimate)}

    return entry(solution.best) | {"plug_in": solution.plug_in and entry(solution.plug_in)}


def comparison_json(comparison: bx.Comparison, labels: Sequence[str]) -> dict[str, Any]:
    """One entry for each row of the table."""
    scores = "mean", "mean_change", "tail", "tail_change"
    return {
        "tail_risk": str(comparison.tail_risk),
        "decisions": [
            {"label": label}
            | _result(comparison.results[row], labels)
            | {score: _estimate(getattr(comparison, score)[row]) for score in scores}
            for row, label in enumerate(comparison.labels)
        ],
    }


def _cells(decision: Decision) -> list[str]:
    result, estimate = decision
    values, errors = (coordinates(tree).values() for tree in (result.x, result.error))
    cells = list(map(with_error, values, errors))
    if estimate is None:
        return cells
    value, low, high = (float(v) for v in (estimate.value, estimate.low, estimate.high))
    shown = [rounded(number, (high - low) / 2) for number in (value, low, high)]
    return [*cells, shown[0], f"{shown[1]} to {shown[2]}"]


def _result(result: bx.Result, labels: Sequence[str]) -> dict[str, Any]:
    if labels and np.ndim(result.x):  # A scalar stays a bare number.
        result = labelled(result, labels)
    return {
        "x": _plain(result.x),
        "error": _plain(result.error),
        "rival": _plain(result.rival),
        "status": str(result.status),
        "simulations": result.simulations,
    }


def _estimate(estimate: bx.Estimate | None) -> Any:
    return estimate and {end: _plain(getattr(estimate, end)) for end in ("value", "low", "high")}


def _plain(tree: Any) -> Any:
    """Dicts, lists and numbers, with null for what JSON cannot hold."""
    if isinstance(tree, Mapping):
        return {str(name): _plain(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_plain(value) for value in tree]
    if not isinstance(tree, float) and not hasattr(tree, "shape"):
        return tree and _plain(coordinates(tree))  # None, or a pytree of the user's own class.
    array = np.asarray(tree)
    if array.ndim:
        return _plain(list(array))
    return float(str(array)) if math.isfinite(array) else None  # Text keeps float32 short.
