"""SimOpt's own solvers and simulators, on its own random streams."""

import logging
import os
from typing import Any

import numpy as np

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # The same streams, sooner.

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment import ProblemSolver
from simopt.experiment.run_solver import run_solver


def decisions(name: str, solves: int) -> dict[str, list[list[float]]]:
    """The last decisions of each solver that accepts the problem, and does not fail on it."""
    found = {}
    for label, solver in solver_directory.items():
        pair = ProblemSolver.__new__(ProblemSolver)  # Its constructor writes to the disk.
        pair.solver, pair.problem = solver(), problem_directory[name]()
        if pair.check_compatibility():
            continue
        try:
            history, _ = run_solver(pair.solver, pair.problem, solves)
        except Exception as error:
            logging.warning("%s failed on %s: %s", label, name, str(error)[:200])
            continue
        found[label] = [list(map(float, x)) for x in history.groupby("mrep")["solution"].last()]
    return found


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
