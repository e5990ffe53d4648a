"""Results as JSON, for programs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import brojax as bx
from brojax.base.trees import coordinates
from brojax.cli.solving import Decision, Solution, Worth
from brojax.cli.wording import Wording
from brojax.problems import Backtest
from brojax.typing import PyTree

Json = dict[str, Any]  # An object. Its values are whatever JSON can hold.


def solution(found: Solution, wording: Wording) -> Json:
    """The decision at the top level, and others in the same form under `plug_in` and `mean`."""

    def entry(decision: Decision) -> Json:
        return _result(decision.result, wording) | {"estimate": _estimate(decision.estimate)}

    record = entry(found.best) | {"plug_in": found.plug_in and entry(found.plug_in)}
    if found.mean:
        ours, best = ({"expected": _estimate(mean)} for mean in found.means)
        record |= ours | {"mean": entry(found.mean) | best}
    return record


def comparison(found: bx.Comparison, wording: Wording) -> Json:
    """One entry for each decision."""
    scores = "mean", "mean_change", "tail", "tail_change"
    return {
        "tail_risk": str(found.tail_risk),
        "decisions": [
            {"label": label}
            | _result(found.results[row], wording)
            | {score: _estimate(getattr(found, score)[row]) for score in scores}
            for row, label in enumerate(found.labels)
        ],
    }


def worth(found: Worth, wording: Wording) -> Json:
    """Today's decision, and the savings."""
    information, data = found.information, _estimate(found.data)
    sizes = found.sizes if data else ()
    return {
        "x": _decision(information.x, wording),
        "total": _estimate(information.total),
        "inputs": {str(name): _estimate(saving) for name, saving in information.inputs.items()},
        "sizes": [{"size": size} | _row(data, row) for row, size in enumerate(sizes)],
    }


def backtest(found: Backtest, wording: Wording) -> Json:
    """One entry for each way of deciding, with its every window."""
    change = _estimate(found.change)
    scores = "cost", "worst", "exceeded", "realised", "promised"
    return {
        "window": found.window,
        "horizon": found.horizon,
        "windows": len(found.firsts),
        "firsts": found.firsts.tolist(),
        "dates": None if found.dates is None else found.dates.astype(str).tolist(),
        "best": found.labels[found.cost.argmin()],
        "decisions": [
            {"label": label}
            | {score: _plain(getattr(found, score)[row]) for score in scores}
            | {"change": _row(change, row) if row else None}
            | {"x": [_decision(x, wording) for x in found.x[row]]}
            for row, label in enumerate(found.labels)
        ],
    }


def number(value: float) -> float | None:
    """The number to the seven digits that float32 holds, or null."""
    return float(f"{value + 0.0:.7g}") if math.isfinite(value) else None


def _decision(x: PyTree, wording: Wording) -> Any:
    """The decision with its labels. A scalar stays a bare number."""
    return _plain(wording.named(x) if wording.labels and np.ndim(x) else x)


def _result(result: bx.Result, wording: Wording) -> Json:
    decisions = {
        name: _decision(getattr(result, name), wording) for name in ("x", "error", "rival")
    }
    return decisions | {"status": str(result.status), "simulations": result.simulations}


def _estimate(estimate: bx.Estimate | None) -> Json | None:
    if estimate is None:
        return None
    return {end: _plain(getattr(estimate, end)) for end in ("value", "low", "high")}


def _row(estimate: Json | None, row: int) -> Json:
    """One entry of an estimate whose value and ends are lists."""
    return {end: values[row] for end, values in (estimate or {}).items()}


def _plain(tree: PyTree) -> Any:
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
