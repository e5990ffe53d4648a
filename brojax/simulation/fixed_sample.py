"""The sample average approximation, for deterministic solvers."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import numpy as np

from brojax.base import trees
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior
from brojax.risks import Outcomes, Risk, RiskLike, as_risk, current_risks, has_term
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import completed
from brojax.simulation.grid import Grid
from brojax.simulation.program import Simulator


def fixed_sample(
    key: chex.PRNGKey,
    simulate: Simulator,
    posterior: Any,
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
    if has_term(measure, Outcomes) and (
        inner > 1 or shared_noise or type(estimator) is not Pathwise
    ):
        raise ValueError("Here Outcomes needs a plain simulator, inner=1 and shared_noise=False.")

    def estimate(x: PyTree) -> tuple[jax.Array, PyTree]:
        x = trees.as_decision(x)
        now = current_risks(measure, scenarios), estimator.prepare(run_key, x, theta)
        options = {"inner": inner, "shared_noise": bool(shared_noise)}
        return completed(now[1], lambda: _objective(*now, run_key, x, thetas, **options))

    def takes_a_vector(x: np.ndarray) -> bool:
        try:
            jax.eval_shape(lambda x: estimator.cost_only()(run_key, x, trees.take(thetas, 0)), x)
        except (TypeError, ValueError):
            return False
        return True

    def objective(x: PyTree) -> tuple[Any, PyTree]:
        if not (type(x) is np.ndarray and x.ndim == 1 and x.dtype == np.float64):
            return estimate(x)
        found = estimate(x if x.size != 1 or takes_a_vector(x) else x[0])
        if trees.is_traced(found):
            return found[0], found[1].reshape(x.shape)
        return np.float64(found[0]), np.array(found[1], float).reshape(x.shape)

    return objective


@compiled
def _objective(risk: Risk, *args: Any, **settings: Any) -> tuple[jax.Array, PyTree]:
    grid = Grid(*args, **settings)
    value, gradient = grid.risk_and_gradient(risk)
    return value, trees.unravel(grid.x, gradient)
