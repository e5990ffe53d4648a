"""The Optax transforms that begin and end a chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from brojax.constraints import ConstraintLike, as_constraint, refuse_whole
from brojax.risks import RiskLike, as_risk
from brojax.trees import PyTree


class RiskGradientState(NamedTuple):
    """The risk of the values last seen, for logging."""

    risk: jax.Array


def risk_gradient(risk: RiskLike) -> optax.GradientTransformationExtraArgs:
    """Turn the scenarios' gradients into the risk's gradient. Put it first in a chain.

    `update` takes gradients with a leading scenario axis, and the matching `values=`. Wrappers
    that keep the gradient's shape, such as `MultiSteps` and `apply_if_finite`, go after it.

    >>> transform = bx.risk_gradient(bx.CVaR(0.5))
    >>> grads, values = jnp.array([1.0, 2.0, 3.0, 4.0]), jnp.array([9.0, 0.0, 0.0, 9.0])
    >>> print(transform.update(grads, transform.init(0.0), values=values)[0])
    2.5
    """
    risk = as_risk(risk)

    def init(params: PyTree) -> RiskGradientState:
        return RiskGradientState(jnp.zeros((), jnp.result_type(*jax.tree.leaves(params), float)))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, values: Any = None, **_: Any
    ) -> tuple[PyTree, RiskGradientState]:
        if values is None:
            raise ValueError("risk_gradient needs update(grads, state, x, values=values).")
        values = jnp.asarray(values, jnp.result_type(values, float))
        value, weights = jax.value_and_grad(risk)(values)
        weights = jnp.where(jnp.isfinite(values).all(), weights, jnp.nan)

        def combine(leaf: jax.Array) -> jax.Array:
            if jnp.shape(leaf)[:1] != values.shape:
                raise ValueError(
                    f"Gradients need a leading axis of {values.size} scenarios, like the values: "
                    f"got shape {jnp.shape(leaf)}. Put risk_gradient first in the chain."
                )
            gradient = jnp.tensordot(weights, leaf, 1, precision="highest")
            return gradient.astype(jnp.result_type(leaf, float))

        return jax.tree.map(combine, updates), RiskGradientState(value.astype(state.risk.dtype))

    return optax.GradientTransformationExtraArgs(init, update)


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

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("project needs the decision: call update(grads, state, x).")
        refuse_whole(constraint, params, "project")
        wanted = jax.tree.map(jnp.add, params, updates)
        return jax.tree.map(step_to, params, wanted, constraint(wanted)), state

    return optax.GradientTransformation(optax.init_empty_state, update)
