"""SimOpt's own solvers and simulators, on its own random streams."""

import functools
import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # The same streams, sooner.

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment import ProblemSolver
from simopt.experiment.run_solver import run_solver

_LATTICE = 1e6  # DASSO lists the points of a box, and on larger ones does not finish.


def decisions(name: str, solves: int) -> dict[str, list[list[float]]]:
    """The last decisions of each solver that accepts the problem, and does not fail on it."""
    found = {}
    for label, solver in solver_directory.items():
        pair = ProblemSolver.__new__(ProblemSolver)  # Its constructor writes to the disk.
        pair.solver, pair.problem = solver(), problem_directory[name]()
        room = np.subtract(pair.problem.upper_bounds, pair.problem.lower_bounds, dtype=float)
        if pair.check_compatibility() or (label == "DASSO" and np.prod(room + 1) > _LATTICE):
            continue
        try:
            history, _ = run_solver(pair.solver, pair.problem, solves)
        except Exception as error:
            logging.warning("%s failed on %s: %s", label, name, str(error)[:200])
            continue
        found[label] = [list(map(float, x)) for x in history.groupby("mrep")["solution"].last()]
    return found


@functools.cache
def _problem(name: str) -> Any:
    problem = problem_directory[name]()
    return problem, problem.variable_type.name == "DISCRETE"


def run(name: str, outputs: Sequence[tuple[str, float]], rng: Any, x: Any, _: Any) -> Any:
    """One run of SimOpt's own model, as a function for `External`. `outputs` have their bounds."""
    problem, whole = _problem(name)
    solution = Solution(tuple(map(round if whole else float, x)), problem)
    seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
    solution.attach_rngs([MRG32k3a(tuple(triple)) for triple in seeds], copy=False)
    problem.simulate(solution, 1)
    limited = {
        output: solution.stoch_constraints[0][n] + bound
        for n, (output, bound) in enumerate(outputs)
    }
    return {"cost": -problem.minmax[0] * solution.objectives[0][0], **limited}


def bobyqa(name: str, solves: int) -> list[list[float]]:
    """Py-BOBYQA's decisions, on one fixed sample of runs, with its settings for noise."""
    import pybobyqa

    problem = _problem(name)[0]
    start, budget = np.array(problem.factors["initial_solution"], float), problem.factors["budget"]
    size = max(budget // (40 * (start.size + 1)), 1)  # Which pays for forty models.
    bounds = np.clip([problem.lower_bounds, problem.upper_bounds], -1e20, 1e20)

    def solve(seed: int) -> list[float]:
        def mean(x: np.ndarray) -> float:
            rngs = (np.random.default_rng([seed, n]) for n in range(size))
            return float(np.mean([run(name, (), rng, x, None)["cost"] for rng in rngs]))

        np.random.seed(seed)
        options = {"maxfun": budget // size, "objfun_has_noise": True, "do_logging": False}
        return pybobyqa.solve(mean, start, bounds=tuple(bounds), **options).x.tolist()

    return [solve(seed) for seed in range(solves)]


def runs(name: str, x: Any, count: int) -> np.ndarray:
    """A row for each run: its cost, and then how far each limited output is past its bound."""
    problem = problem_directory[name]()
    whole = problem.variable_type.name == "DISCRETE"
    solution = Solution(tuple(map(round if whole else float, x)), problem)
    streams = [MRG32k3a(s_ss_sss_index=[0, n, 0]) for n in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    problem.simulate(solution, count)
    limited = [solution.stoch_constraints[:count]] if problem.n_stochastic_constraints else []
    return np.hstack([-problem.minmax[0] * solution.objectives[:count], *limited])
