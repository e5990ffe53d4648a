"""The sample average approximation, for deterministic solvers."""

from collections.abc import Callable
from typing import Any

import jax

from brojax import trees
from brojax.compiled import compiled
from brojax.posterior import Posterior
from brojax.risks import Outcomes, Risk, RiskLike, as_risk, has_term
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.grid import Grid
from brojax.simulation.program import Simulator
from brojax.trees import PyTree


def fixed_sample(
    key: jax.Array,
    simulate: Simulator,
    posterior: Any,
    risk: RiskLike,
    scenarios: int,
    inner: int,
    shared_noise: bool = True,
) -> Callable[[PyTree], tuple[jax.Array, PyTree]]:
    """Return `f(x) -> (value, gradient)`: the paper's nested estimators on one fixed sample.

    It suits `scipy.optimize.minimize(f, x0, jac=True)`. The sample's bias is not corrected. A new
    key compiles nothing, and a large `x` costs one backward pass.

    >>> f = bx.fixed_sample(key, lambda key, x, t: t * x**2, [2.0], bx.Mean(), 8, 4)
    >>> print(*f(3.0))
    18.0 12.0
    """
    theta_key, run_key = jax.random.split(trees.as_key(key))
    thetas = Posterior(posterior).sample(theta_key, trees.as_count(scenarios, "scenarios"))
    estimator, measure = as_estimator(simulate), as_risk(risk)
    inner = trees.as_count(inner, "inner")
    if has_term(measure, Outcomes) and (
        inner > 1 or shared_noise or type(estimator) is not Pathwise
    ):
        raise ValueError("Here Outcomes needs a plain simulator, inner=1 and shared_noise=False.")

    def objective(x: PyTree) -> tuple[jax.Array, PyTree]:
        x = trees.as_decision(x)
        return _objective(
            measure, estimator, run_key, x, thetas, inner=inner, shared_noise=bool(shared_noise)
        )

    return objective


@compiled
def _objective(risk: Risk, *args: Any, **settings: Any) -> tuple[jax.Array, PyTree]:
    grid = Grid(*args, **settings)
    value, gradient = grid.risk_and_gradient(risk)
    return value, trees.unravel(grid.x, gradient)
