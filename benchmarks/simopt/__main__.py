"""SimOpt's solvers beside ours: `python -m benchmarks.simopt [PROBLEM ...] [--solves N]`.

Every solver gets SimOpt's start and budget, and its own default settings. SimOpt's solvers run
SimOpt's simulators, and ours runs the same models written in JAX.
"""

import argparse
import importlib.util
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import tables
from benchmarks.simopt.problems import PROBLEMS, score

_CHECKED = 400  # SimOpt's runs, at each point where the two simulators are compared.


def ours(name: str, solves: int) -> list[list[float]]:
    """Our decisions."""
    problem = PROBLEMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Switches to differences, and ties.
        return [problem.solve(seed, problem.budget).x.tolist() for seed in range(solves)]


def mismatch(name: str, x: Sequence[float]) -> float:
    """The largest difference between the two simulators' means, in standard errors."""
    from benchmarks.simopt import rivals

    problem, worst = PROBLEMS[name], 0.0
    theirs = rivals.runs(name, x, _CHECKED)
    for (output, bound), runs in zip([("cost", 0), *problem.bounds], theirs.T, strict=True):
        own = problem.mean(x, output)
        error = np.hypot(runs.std() / _CHECKED**0.5, float(own.high - own.value) / 2)
        # An event that their runs never met may still have a chance of about one in that many.
        error += (1e-5 * abs(runs.mean()) if output == "cost" else 1 / _CHECKED) + 1e-12
        worst = max(worst, abs(float(own.value) - bound - runs.mean()) / error)
    return worst


def row(name: str, solves: int, folder: Path | None) -> dict[str, Any]:
    """Our mean score beside the best rival's."""
    from benchmarks.simopt import rivals

    path = folder and folder / f"{name}-{solves}.json"
    theirs = (
        json.loads(path.read_text()) if path and path.exists() else rivals.decisions(name, solves)
    )
    if path:
        path.write_text(json.dumps(theirs))
    own, start = ours(name, solves), PROBLEMS[name].start
    scores = {
        solver: np.array([score(name, tuple(x)) for x in decisions])
        for solver, decisions in (theirs | {"brojax": own}).items()
    }
    best = min(theirs, key=lambda solver: scores[solver].mean())
    lead = scores[best].mean() - scores["brojax"].mean()
    error = np.sqrt((scores[best].var(ddof=1) + scores["brojax"].var(ddof=1)) / solves)
    return {
        "problem": name,
        "start": score(name, start),
        "brojax": float(scores["brojax"].mean()),
        "best rival": float(scores[best].mean()),
        "which": f"{best} of {len(theirs)}",
        "lead": f"{lead:.2g} ± {error:.2g}",
        "mismatch": round(max(mismatch(name, x) for x in (start, own[0])), 1),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a row for each problem."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simopt", description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--solves", type=int, default=8, metavar="N", help="each solver's (8)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the rivals' decisions")
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    options = parser.parse_args(arguments)
    if options.solves < 2 or not set(options.problems) <= set(PROBLEMS):
        parser.error(f"give at least 2 solves, and problems among {', '.join(PROBLEMS)}")
    if importlib.util.find_spec("simopt") is None:
        parser.error("this needs simoptlib. Run: pip install '.[simopt]'")
    if options.keep:
        options.keep.mkdir(exist_ok=True)
    rows = [row(name, options.solves, options.keep) for name in options.problems or PROBLEMS]
    print(json.dumps(rows, indent=1) if options.json else tables(rows, 6))


if __name__ == "__main__":
    main()
