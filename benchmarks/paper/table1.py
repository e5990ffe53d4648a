"""Table 1: the optimality gap of five methods on the quadratic's CVaR 0.75."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
import optax
from scipy import stats

import brojax as bx
from benchmarks import exact
from benchmarks.paper import rivals
from benchmarks.paper.published import EVALUATIONS, TABLE_1
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows
from brojax.problems import quadratic

ALPHA, SCENARIOS, INNER = 0.75, 100, 20
METHODS: dict[str, Callable[[rivals.Oracle, int], np.ndarray]] = {
    "SA": rivals.descent,
    "L-BFGS": rivals.l_bfgs,
    "Nelder-Mead": rivals.nelder_mead,
    "EI": rivals.expected_improvement,
}


def run(settings: Settings) -> Rows:
    """One row for each method, sample and budget."""
    columns = [*TABLE_1, ("default", False)]
    return [row for column in columns for row in measure(*column, settings.replications)]


def measure(method: str, saa: bool, replications: int) -> Rows:
    """One method's gap at each budget, in hundredths as in the paper."""
    found = 100 * gaps(answers(method, saa, replications))
    published = TABLE_1.get((method, saa), [None] * len(EVALUATIONS))
    return [
        {
            "method": method,
            "saa": saa,
            "evaluations": evaluations,
            "gap": float(column.mean()),
            "error": float(stats.sem(column)) if column.size > 1 else None,
            "median_gap": float(np.median(column)),
            "paper_gap": paper,
        }
        for evaluations, column, paper in zip(EVALUATIONS, found.T, published, strict=True)
    ]


def gaps(decisions: np.ndarray) -> np.ndarray:
    """The exact optimality gap of each decision."""
    risk = functools.partial(exact.quadratic_risk, kind="cvar", level=ALPHA)
    return risk(np.asarray(decisions, float)) - exact.minimum(risk, np.linspace(0.1, 2, 20))[1]


def answers(method: str, saa: bool, replications: int) -> np.ndarray:
    """A method's decisions, by replication and budget."""
    keys, budgets = jax.random.split(jax.random.key(1), replications), np.array(EVALUATIONS)
    solve = functools.partial(
        bx.minimize,
        simulate=quadratic.simulate,
        x0=quadratic.START,
        posterior=quadratic.posterior(),
        risk=bx.CVaR(ALPHA),
    )
    if method == "default":
        return np.array(
            [[solve(key, budget=b).x for b in budgets * SCENARIOS * INNER] for key in keys]
        )
    if method == "SA" and not saa:
        schedule = bx.Schedule(rivals.BUDGET, SCENARIOS, INNER)
        algorithm = functools.partial(
            solve, schedule=schedule, optimizer=optax.sgd(rivals.step_size)
        )
        return np.asarray(bx.batch(algorithm)(keys).path)[:, budgets]
    runs = [METHODS[method](oracle(key, saa), seed) for seed, key in enumerate(keys)]
    return np.array(runs)[:, budgets - 1]


def oracle(key: jax.Array, saa: bool) -> rivals.Oracle:
    """The nested estimators: on one sample with `saa`, and otherwise on a new one at each call."""
    samples = itertools.repeat(0) if saa else itertools.count()

    def evaluate(x: float) -> tuple[float, float]:
        value, slope = _estimate(key, next(samples), np.float32(x))
        return float(value), float(slope)

    return evaluate


@jax.jit
def _estimate(key: jax.Array, sample: int, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    problem = quadratic.simulate, quadratic.posterior(), bx.CVaR(ALPHA)
    key = jax.random.fold_in(key, sample)
    return bx.fixed_sample(key, *problem, SCENARIOS, INNER, shared_noise=False)(x)
