"""The Optax transform that begins a chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from brojax.base.arrays import Array
from brojax.base.trees import PyTree
from brojax.risks.measures import RiskLike, as_risk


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
        updates: PyTree,
        state: PyTree,
        params: PyTree = None,
        *,
        values: Array | None = None,
        **_: object,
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
