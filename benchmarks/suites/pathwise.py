"""SimOpt's problems whose pathwise gradient is valid, on its own starts and budgets.

The rest have whole-number decisions, or runs that jump: at a threshold, at a route's choice, at a
product's last unit (DYNAMNEWS-1), or when another ambulance becomes the nearest (AMBULANCE-1).
"""

import functools
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from benchmarks.report import Rows
from benchmarks.simopt import models
from benchmarks.simopt.problems import PROBLEMS, Testbed
from benchmarks.suites.cache import cached
from benchmarks.suites.descent import Descent, descend, in_float64, with_jacobian
from benchmarks.suites.outcome import attempt

SEEDS = 10
_FLOOR = 0.01  # A rival's score that is nearer to zero counts as this large.
_REFERENCE_RUNS = 2**15
_REGRESSION = Testbed(
    models.regression, (0, 0), bx.Box(-np.inf), exact=lambda a, b: 1 + (a - 1) ** 2 + (b - 2) ** 2
)
_NAMES = "CNTNEWS-1 ERM-EXAMPLE-1 EXAMPLE-1 FIXEDSAN-1 MM1-1 PARAMESTI-1 SAN-1 SAN-2"
TESTBEDS = {name: PROBLEMS.get(name, _REGRESSION) for name in _NAMES.split()}
TESTBEDS["SAN-2"] = TESTBEDS["SAN-2"]._replace(bounds=(("node 6", 5.0), ("node 8", 5.0)))


def _means(name: str, x: jax.Array, keys: jax.Array) -> jax.Array:
    """The mean cost, and then each limit's mean slack."""
    problem = TESTBEDS[name]
    runs = jax.vmap(problem.simulate, (0, None, None))(keys, x, 0.0)
    if not problem.bounds:
        return runs.mean()[None]
    slacks = (bound - runs[output].mean() for output, bound in problem.bounds)
    return jnp.stack([runs["cost"].mean(), *slacks])


_compiled_means = jax.jit(_means, static_argnums=0)


def _on_a_sample(name: str, seed: int, runs: int, evaluations: int) -> Descent:
    problem, keys = TESTBEDS[name], jax.random.split(jax.random.key(seed), runs)
    function = in_float64(jax.jit(with_jacobian(functools.partial(_means, name))), keys)
    box = float(problem.constraint.low), float(problem.constraint.high)
    return descend(function, problem.start, *box, evaluations)


def rival(name: str, seed: int) -> np.ndarray:
    """SciPy's answer, from 15 evaluations of 63 runs or 50 of 200. SLSQP needs 200 of 50."""
    budget = TESTBEDS[name].budget
    runs = int((0.5 if TESTBEDS[name].bounds else 2) * budget**0.5)
    return _on_a_sample(name, seed, runs, budget // runs).x


@functools.cache
def reference(name: str) -> dict[str, list[float]]:
    """The best `x` on a large sample with no budget, and its limits' `prices`."""

    def compute() -> dict[str, list[float]]:
        x, prices = _on_a_sample(name, 2**29, _REFERENCE_RUNS, 5000)
        return {"x": x.tolist(), "prices": [] if prices is None else prices.tolist()}

    return cached(f"simopt-{name}-reference", compute)


def score(name: str, x: np.ndarray | None) -> float:
    """The expected cost, plus twice its price for each unit past a limit."""
    problem = TESTBEDS[name]
    if x is None:
        return np.inf
    if problem.exact:
        return float(problem.exact(*x))
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(2**30), problem.scoring)
        cost, *slacks = np.array(_compiled_means(name, np.asarray(x, float), keys))
    return float(cost - 2 * np.minimum(slacks, 0) @ reference(name)["prices"])


def row(name: str) -> dict[str, Any]:
    """Mean scores over the seeds, which differ from one problem to the next."""
    problem, first = TESTBEDS[name], SEEDS * list(TESTBEDS).index(name)
    seeds = range(first, first + SEEDS)
    theirs = np.mean(cached(f"simopt-{name}", lambda: [score(name, rival(name, n)) for n in seeds]))
    found = [attempt(functools.partial(problem.solve, n, problem.budget)) for n in seeds]
    ours = [score(name, x) for x, _ in found]
    statuses = Counter(outcome["status"] for _, outcome in found)
    return {
        "problem": name,
        "score": float(np.mean(ours)),
        "worst": max(ours),
        "rival's score": float(theirs),
        "excess %": float(100 * (np.mean(ours) - theirs) / max(abs(theirs), _FLOOR)),
        "least": score(name, np.array(reference(name)["x"])),
        "statuses": ", ".join(f"{count} {status}" for status, count in statuses.items()),
        "warned": sum(bool(outcome["warnings"]) for _, outcome in found),
    }


def run() -> Rows:
    """The half that the solver was developed on."""
    return [row(name) for name in list(TESTBEDS)[::2]]


def held_out() -> Rows:
    """The other half."""
    return [row(name) for name in list(TESTBEDS)[1::2]]
