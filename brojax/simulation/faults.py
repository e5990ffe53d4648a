"""Finding out why a grid gave a NaN or an infinity."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.posterior import Posterior
from brojax.results import Result, SimulationError
from brojax.simulation.check import NAN_GRADIENT_REMEDY
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.grid import Grid, Sample
from brojax.trees import PyTree


def explain(
    grid: Grid, sample: Sample, gradient: bool, result: Result | None = None
) -> SimulationError:
    """Run the faulty grid again, scenario by scenario, and name the first θ at fault."""
    grid = dataclasses.replace(grid, capacity=int(sample.scenarios), mesh=None)
    probes = isinstance(sample.estimator, Differences)
    at_x = sample._replace(estimator=Pathwise(sample.estimator.simulate)) if probes else sample
    values = jax.jit(lambda key: grid.values(at_x._replace(key=key)))
    bad = ~np.isfinite(values(sample.key)).all(0)
    if not bad.any():  # A variance term takes its values from a second set of runs.
        bad = ~np.isfinite(values(sample.rerun().key)).all(0)
    what, remedy = "The simulator returned a NaN or infinite cost", _COST_REMEDY
    if gradient and not bad.any():
        slopes = jax.jit(lambda: grid.values_and_gradients(sample)[1])()
        bad = ~np.isfinite(slopes).all((0, 1))
        if probes:
            what += " at a probe close to x,"
        else:
            what, remedy = "The simulator's gradient is NaN or infinite", NAN_GRADIENT_REMEDY
    where, theta = trees.describe(sample.x), None
    if bad.any():
        theta = jax.tree.map(lambda leaf: leaf[0], sample.thetas(jnp.array([bad.argmax()])))
        where += f", with {trees.describe(theta, 'theta')}"
    else:
        what = "The costs are finite, but the risk or the next step is NaN or infinite"
        remedy = "Check the risk function, the optimizer and the projection, or rescale the cost."
    kept = " The last good iterate is in this error's .result." if result else ""
    return SimulationError(f"{what} at {where}. {remedy}{kept}", sample.x, theta, result)


def warn_of_masked_nan(
    estimator: Pathwise, key: jax.Array, x: PyTree, posterior: Posterior
) -> None:
    """Spend one run to see whether `jax.grad` gives a NaN that forward mode does not meet."""
    if _only_grad_is_nan(estimator, key, x, posterior):
        warnings.warn(
            f"jax.grad of the simulator is NaN at {trees.describe(x)}. This solve differentiates "
            f"forwards, which may avoid it. {NAN_GRADIENT_REMEDY}",
            stacklevel=3,
        )


@jax.jit
def _only_grad_is_nan(
    estimator: Pathwise, key: jax.Array, x: PyTree, posterior: Posterior
) -> jax.Array:
    theta = jax.tree.map(lambda leaf: leaf[0], posterior.sample(key, 1))
    cost, slope = jax.value_and_grad(estimator, 1)(key, x, theta)
    return jnp.isfinite(cost) & jnp.isnan(trees.ravel(slope)).any()


_COST_REMEDY = (
    "Add a constraint that keeps x where the simulator is defined, or a prior that rules out "
    "such a theta."
)
