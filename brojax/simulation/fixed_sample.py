"""The sample average approximation, for deterministic solvers."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import numpy as np

from brojax.base import trees
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior, PosteriorLike
from brojax.risks import Outcomes, Risk, RiskLike, as_risk, current_risks, has_term
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import completed
from brojax.simulation.grid import Grid
from brojax.simulation.program import Simulator


def fixed_sample(
    key: chex.PRNGKey,
    simulate: Simulator,
    posterior: PosteriorLike,
    risk: RiskLike,
    scenarios: int,
    inner: int,
    shared_noise: bool = True,
) -> Callable[[PyTree], tuple[Any, PyTree]]:
    """Return `f(x) -> (value, gradient)`: the paper's nested estimators on one fixed sample.

    It suits `scipy.optimize.minimize(f, x0, jac=True)`: a NumPy vector of float64 gets NumPy's
    float64 back, and one of length 1 also serves a simulator of one number. Methods that take
    differences of the gradient, such as Newton-CG, need JAX in float64. The sample's bias is not
    corrected. A new key compiles nothing, and a large `x` costs one backward pass.

    >>> f = bx.fixed_sample(key, lambda key, x, t: t * x**2, [2.0], bx.Mean(), 8, 4)
    >>> print(*f(3.0))
    18.0 12.0
    """
    theta_key, run_key = jax.random.split(trees.as_key(key))
    scenarios, inner = trees.as_count(scenarios, "scenarios"), trees.as_count(inner, "inner")
    thetas = Posterior(posterior).sample(theta_key, scenarios)
    estimator, measure, theta = as_estimator(simulate), as_risk(risk), trees.row_shape(thetas)
    single_runs = inner == 1 and not shared_noise and type(estimator) is Pathwise
    if has_term(measure, Outcomes) and not single_runs:
        raise ValueError("Here Outcomes needs a plain simulator, inner=1 and shared_noise=False.")

    def estimate(x: PyTree) -> tuple[jax.Array, PyTree]:
        x = trees.as_decision(x)
        risk_now = current_risks(measure, scenarios)
        now = estimator.prepare(run_key, x, theta)
        options = {"inner": inner, "shared_noise": bool(shared_noise)}
        return completed(now, lambda: _objective(risk_now, now, run_key, x, thetas, **options))

    def takes_a_vector(x: np.ndarray) -> bool:
        try:
            jax.eval_shape(lambda x: estimator.cost_only()(run_key, x, trees.take(thetas, 0)), x)
        except (TypeError, ValueError):
            return False
        return True

    def objective(x: PyTree) -> tuple[Any, PyTree]:
        if not (type(x) is np.ndarray and x.ndim == 1 and x.dtype == np.float64):
            return estimate(x)
        value, gradient = estimate(x if x.size != 1 or takes_a_vector(x) else x[0])
        if trees.is_traced((value, gradient)):
            return value, gradient.reshape(x.shape)
        return np.float64(value), np.array(gradient, float).reshape(x.shape)

    return objective


@compiled
def _objective(risk: Risk, *args: PyTree, **settings: Any) -> tuple[jax.Array, PyTree]:
    grid = Grid(*args, **settings)
    value, gradient = grid.risk_and_gradient(risk)
    return value, trees.unravel(grid.x, gradient)
