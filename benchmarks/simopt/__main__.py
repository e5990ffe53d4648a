"""SimOpt's solvers beside ours: `python -m benchmarks.simopt [PROBLEM ...] [--solves N]`.

Every solver gets SimOpt's start and budget, and its own default settings. SimOpt's solvers run
SimOpt's simulators. Ours runs the same models written in JAX, or with `--external`, SimOpt's too.
"""

import argparse
import importlib.util
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import brojax as bx
from benchmarks.report import tables
from benchmarks.simopt.problems import PROBLEMS, external, score

_CHECKED = 400  # SimOpt's runs, at each point where the two simulators are compared.
_IN_A_BOX = [  # The continuous problems that ASTRO-DF and Py-BOBYQA take.
    name
    for name, problem in PROBLEMS.items()
    if type(problem.constraint) is bx.Box and not (problem.constraint.integer or problem.bounds)
]


def ours(name: str, solves: int, outside: bool = False) -> list[list[float]]:
    """Our decisions."""
    problem = PROBLEMS[name]
    problem = problem._replace(simulate=external(name, problem.bounds)) if outside else problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Switches to differences, and ties.
        return [problem.solve(seed, problem.budget).x.tolist() for seed in range(solves)]


def mismatch(name: str, x: Sequence[float]) -> float:
    """The largest difference between the two simulators' means, in standard errors."""
    from benchmarks.simopt import rivals

    problem, worst = PROBLEMS[name], 0.0
    theirs = rivals.runs(name, x, _CHECKED)
    for (output, bound), runs in zip([("cost", 0), *problem.bounds], theirs.T, strict=True):
        estimate = problem.mean(x, output)
        error = np.hypot(runs.std() / _CHECKED**0.5, float(estimate.high - estimate.value) / 2)
        # An event that their runs never met may still have a chance of about one in that many.
        error += (1e-5 * abs(runs.mean()) if output == "cost" else 1 / _CHECKED) + 1e-12
        worst = max(worst, abs(float(estimate.value) - bound - runs.mean()) / error)
    return worst


def _kept(folder: Path | None, label: str, compute: Callable[[], Any]) -> Any:
    if folder is None:
        return compute()
    if not (path := folder / f"{label}.json").exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def _scores(name: str, decisions: Sequence[Sequence[float]]) -> np.ndarray:
    return np.array([score(name, tuple(x)) for x in decisions])


def _lead(scores: np.ndarray, other: np.ndarray) -> str:
    """With its standard error, and a mark if we are over two of those behind."""
    lead = other.mean() - scores.mean()
    error = np.sqrt((other.var(ddof=1) + scores.var(ddof=1)) / len(scores))
    return f"{lead:.2g} ± {error:.2g}" + (" behind" if lead < -2 * error else "")


def row(name: str, solves: int, folder: Path | None) -> dict[str, Any]:
    """Our mean score beside the best rival's."""
    from benchmarks.simopt import rivals

    theirs = _kept(folder, f"{name}-{solves}", lambda: rivals.decisions(name, solves))
    decisions, start = ours(name, solves), PROBLEMS[name].start
    scores = {solver: _scores(name, decisions) for solver, decisions in theirs.items()}
    best = min(theirs, key=lambda solver: scores[solver].mean())
    return {
        "problem": name,
        "start": score(name, start),
        "brojax": float(_scores(name, decisions).mean()),
        "best rival": float(scores[best].mean()),
        "which": f"{best} of {len(theirs)}",
        "lead": _lead(_scores(name, decisions), scores[best]),
        "mismatch": round(max(mismatch(name, x) for x in (start, decisions[0])), 1),
    }


def outside_row(name: str, solves: int, folder: Path | None) -> dict[str, Any]:
    """The same on SimOpt's own model, beside two solvers that fit models as ours does."""
    from benchmarks.simopt import rivals

    theirs = _kept(folder, f"{name}-{solves}", lambda: rivals.decisions(name, solves))["ASTRODF"]
    other = _kept(folder, f"{name}-{solves}-bobyqa", lambda: rivals.bobyqa(name, solves))
    our_scores = _scores(name, ours(name, solves, outside=True))
    return {
        "problem": name,
        "brojax": float(our_scores.mean()),
        "lead over ASTRO-DF": _lead(our_scores, _scores(name, theirs)),
        "lead over Py-BOBYQA": _lead(our_scores, _scores(name, other)),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a row for each problem."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simopt", description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--solves", type=int, default=10, metavar="N", help="each solver's (10)")
    parser.add_argument("--external", action="store_true", help="run SimOpt's Python models")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the rivals' decisions")
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    options = parser.parse_args(arguments)
    if options.solves < 2 or not set(options.problems) <= set(PROBLEMS):
        parser.error(f"give at least 2 solves, and problems among {', '.join(PROBLEMS)}")
    if importlib.util.find_spec("simopt") is None:
        parser.error("this needs simoptlib. Run: pip install '.[simopt]'")
    if options.keep:
        options.keep.mkdir(exist_ok=True)
    names, compared = (_IN_A_BOX, outside_row) if options.external else (list(PROBLEMS), row)
    rows = [compared(name, options.solves, options.keep) for name in options.problems or names]
    print(json.dumps(rows, indent=1) if options.json else tables(rows, 6))


if __name__ == "__main__":
    main()
