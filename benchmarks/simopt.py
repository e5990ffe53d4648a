"""SimOpt's solvers beside ours: `python -m benchmarks.simopt [--solves N] [--json]`.

Every solver gets SimOpt's start and budget, and its own default settings. SimOpt's solvers run
SimOpt's simulators, and ours runs the same models written in JAX. Gaps come from closed forms.
"""

import argparse
import importlib.util
import json
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import brojax as bx
from benchmarks import exact
from benchmarks.report import tables
from brojax.problems.queue import CUSTOMERS, WARM_UP, mean_sojourn

BUDGET = 1000
RIVALS = {"ASTRO-DF": "ASTRODF", "Adam": "ADAM", "Nelder-Mead": "NELDMD"}
_BURR_K, _ARRIVAL_RATE = 20.0, 1.5
_SLOWEST = 0.001  # SimOpt's floor on the service rate.


class Testbed(NamedTuple):
    """A problem with a known θ, as a cost to minimize."""

    simulate: Callable[..., jax.Array]
    theta: float
    start: float
    low: float
    expected_cost: Callable[[float], float]

    def optimum(self) -> tuple[float, float]:
        """The best decision and its expected cost."""
        return exact.minimum(self.expected_cost, np.geomspace(0.01, 100, 41))

    def solve(self, seed: int, budget: int | None = BUDGET) -> bx.Result:
        """Our answer, with default settings."""
        settings = self.simulate, self.start, bx.Posterior([self.theta]), bx.Mean()
        return bx.minimize(jax.random.key(seed), *settings, bx.Box(self.low), budget=budget)


def _newsvendor(key: jax.Array, order: jax.Array, burr_k: jax.Array) -> jax.Array:
    demand = jnp.sqrt(jnp.expm1(jax.random.exponential(key) / burr_k))
    return 5 * order - 9 * jnp.minimum(order, demand) - jnp.maximum(order - demand, 0)


def _newsvendor_cost(order: float) -> float:
    """Expected sales are the integral of the demand's survival function, (1 + d²)^-k."""
    return 4 * order - 8 * order * special.hyp2f1(0.5, _BURR_K, 1.5, -(order**2))


def _queue(key: jax.Array, rate: jax.Array, arrival_rate: jax.Array) -> jax.Array:
    gaps, services = jax.random.exponential(key, (2, WARM_UP + CUSTOMERS))
    return mean_sojourn(gaps / arrival_rate, services / rate) + 0.1 * rate**2


def _queue_cost(rate: float) -> float:
    return exact_sojourn(_ARRIVAL_RATE, max(rate, _SLOWEST)) + 0.1 * rate**2


def exact_sojourn(arrival_rate: float, rate: float) -> float:
    """The expectation of `mean_sojourn` in an M/M/1 queue, by Spitzer's identity.

    Customer k + 1 waits E[S⁺]/k longer than customer k, where S is k services less k gaps.
    """
    k, q = np.arange(1, WARM_UP + CUSTOMERS), arrival_rate / (arrival_rate + rate)
    longer = special.betainc(k, k + 1, q) / rate - special.betainc(k + 1, k, q) / arrival_rate
    return float(longer.cumsum()[WARM_UP - 1 :].mean() + 1 / rate)


PROBLEMS = {
    "CNTNEWS-1": Testbed(_newsvendor, _BURR_K, 0.0, 0.0, _newsvendor_cost),
    "MM1-1": Testbed(_queue, _ARRIVAL_RATE, 5.0, _SLOWEST, _queue_cost),
}


def ours(problem: str, solves: int) -> dict[str, Any]:
    """Our row. The first call compiles, and is timed apart."""
    decisions, seconds = [], []
    for seed in (0, *range(solves)):
        began = time.perf_counter()
        decisions.append(float(PROBLEMS[problem].solve(seed).x))
        seconds.append(time.perf_counter() - began)
    return _row(problem, "brojax", decisions[1:], seconds[1:], seconds[0] - seconds[1])


def rival(problem: str, solver: str, solves: int) -> dict[str, Any]:
    """The row of one of SimOpt's solvers, on SimOpt's own random streams and clock."""
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import run_solver

    instance = problem_directory[problem](fixed_factors={"budget": BUDGET})
    history, seconds = run_solver(solver_directory[RIVALS[solver]](), instance, solves, n_jobs=1)
    decisions = [float(x) for (x,) in history.groupby("mrep")["solution"].last()]
    return _row(problem, solver, decisions, seconds, None)


def _row(
    problem: str, solver: str, decisions: list[float], seconds: list[float], compiling: float | None
) -> dict[str, Any]:
    testbed = PROBLEMS[problem]
    gaps = np.array([testbed.expected_cost(x) for x in decisions]) - testbed.optimum()[1]
    return {
        "problem": problem,
        "solver": solver,
        "mean x": float(np.mean(decisions)),
        "mean gap": float(gaps.mean()),
        "standard error": float(gaps.std(ddof=1) / np.sqrt(gaps.size)),
        "median gap": float(np.median(gaps)),
        "seconds a solve": float(np.median(seconds)),
        "seconds compiling": compiling,
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a row for each problem and solver."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simopt", description=__doc__)
    parser.add_argument("--solves", type=int, default=30, metavar="N", help="each row's (30)")
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    options = parser.parse_args(arguments)
    if options.solves < 2:
        parser.error("--solves must be at least 2")
    if importlib.util.find_spec("simopt") is None:
        parser.error("this needs simoptlib. Run: pip install '.[simopt]'")
    rows = []
    for problem in PROBLEMS:
        rows.append(ours(problem, options.solves))
        rows += [rival(problem, solver, options.solves) for solver in RIVALS]
    print(json.dumps(rows, indent=1) if options.json else tables(rows))


if __name__ == "__main__":
    main()
