"""The Optax transform that ends a chain."""

import jax
import jax.numpy as jnp
import optax

from brojax.base.trees import PyTree
from brojax.sets.constraints import ConstraintLike, as_constraint, refuse_integers


def project(constraint: ConstraintLike) -> optax.GradientTransformation:
    """Shorten updates so that the next decision is feasible. Put it last in a chain.

    >>> transform = bx.project(bx.Box(0.0, 1.0))
    >>> print(transform.update(5.0, transform.init(0.75), 0.75)[0])
    0.25
    """
    constraint = as_constraint(constraint)

    def step_to(x: jax.Array, wanted: jax.Array, target: jax.Array) -> jax.Array:
        # x + (target - x) can round past a bound, so move such a step one rounding inward.
        step = target - x
        outward = jnp.where(constraint.separable & (wanted != target), wanted - target, step)
        past = (x + step - target) * jnp.sign(outward) > 0
        fixed, inward = jax.lax.stop_gradient((step, jnp.where(outward > 0, -jnp.inf, jnp.inf)))
        return step + jnp.where(past, jnp.nextafter(fixed, inward) - fixed, 0)

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError("project needs the decision: call update(grads, state, x).")
        refuse_integers(constraint, params, "project")
        wanted = jax.tree.map(jnp.add, params, updates)
        return jax.tree.map(step_to, params, wanted, constraint(wanted)), state

    return optax.GradientTransformation(optax.init_empty_state, update)
