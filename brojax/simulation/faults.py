"""Saying why a simulation gave a NaN or an infinity."""

from typing import TYPE_CHECKING

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.simulation.errors import SimulationError
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.host import Fault
from brojax.simulation.program import Traits

if TYPE_CHECKING:
    from brojax.solve.results import Result

NAN_GRADIENT_REMEDY = (
    "The usual cause is jnp.where around sqrt, log or a division, because the branch not taken is "
    "differentiated too. Make that branch's input safe with a second where, as in "
    "where(x > 1, sqrt(where(x > 1, x - 1, 1)), 0), or wrap the simulator in Differences."
)
_COST_REMEDY = (
    "Add a constraint that keeps x where the simulator is defined, or a prior that rules out "
    "such a theta."
)


def explain(
    estimator: Pathwise, fault: Fault | None, x: PyTree, result: "Result | None" = None
) -> SimulationError:
    """The error that names the run at fault. With no such run, the fault is at `x`."""
    what, remedy, theta = "The simulator returned a NaN or infinite cost", _COST_REMEDY, None
    where = trees.describe(x)
    if fault is None:
        what = "The costs are finite, but the risk or the next step is NaN or infinite"
        remedy = "Check the risk function, the optimizer and the projection, or rescale the cost."
    else:
        x, theta = jax.device_put((fault.x, fault.theta))
        where = f"{trees.describe(x)}, with {trees.describe(theta, 'theta')}"
        if fault.seed is not None:
            where += f" and seed {fault.seed}"
        elif not fault.in_cost and isinstance(estimator, Differences):
            what += " at a probe close to x,"
        elif not fault.in_cost:
            what, remedy = "The simulator's gradient is NaN or infinite", NAN_GRADIENT_REMEDY
    kept = " The last good iterate is in this error's .result." if result else ""
    return SimulationError(
        f"{what} at {where}. {remedy}{kept}", x, theta, result, fault.seed if fault else None
    )


def can_mask_nan(traits: Traits) -> bool:
    """Whether `jax.grad` could give a NaN that the kernel, in forward mode, does not meet."""
    return traits.selects and traits.forward and traits.reversible


def masked_nan(
    estimator: Pathwise, key: chex.PRNGKey, x: PyTree, theta: PyTree, runs: int
) -> np.ndarray:
    """The coordinates in which `jax.grad` of a finite cost is NaN, in any of `runs` runs."""
    return np.asarray(_masked_nan(estimator, key, x, theta, runs=runs))


@compiled
def _masked_nan(
    estimator: Pathwise, key: chex.PRNGKey, x: PyTree, theta: PyTree, *, runs: int
) -> jax.Array:
    def one(key: chex.PRNGKey) -> jax.Array:
        cost, slope = jax.value_and_grad(estimator, 1)(key, x, theta)
        return jnp.isfinite(cost) & jnp.isnan(trees.ravel(slope))

    return jax.vmap(one)(jax.random.split(key, runs)).any(0)
