"""The default step rule: an Optax transform with nothing to tune.

It first *searches* with steps whose length ignores the gradient's size, doubling while the
direction holds and halving when it turns. That finds the scale of `x` from any start.

After a few turns it *settles* into gradient descent with momentum, which is linear in the
gradient and so unbiased. Its own jitter probes the curvature h: where the gradient is
h·(x − x*) plus fresh noise, the mean of gradient × recent displacement is h × displacement².
The learning rate is steered to hold rate × h at a fixed fraction. Neither phase has units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from brojax import trees
from brojax.constraints import ConstraintLike, as_constraint
from brojax.transforms import project
from brojax.trees import PyTree

_TURNS = 4  # Changes of direction that end the search.
_PULL = 0.25  # The fraction of the way to the optimum that a settled step aims to go.
_MOMENTUM = 0.7
_MEMORY = 8  # Steps in the window of recent displacements.


class AutostepState(NamedTuple):
    """`average` is the decision to report. The rest are vectors over raveled coordinates."""

    average: PyTree
    count: jax.Array
    previous: jax.Array  # The last decision seen.
    centre: jax.Array  # The recent mean of the decision.
    spread: jax.Array  # Its recent root mean square displacement.
    slope: jax.Array  # The recent root mean square gradient.
    length: jax.Array  # The search's step length.
    streak: jax.Array  # Search steps since the last turn.
    turns: jax.Array
    age: jax.Array  # Steps since settling.
    rate: jax.Array
    velocity: jax.Array


def first_length(x: jax.Array) -> jax.Array:
    """The first step: a tenth of each coordinate. Zero has no scale, so start small and double."""
    return jnp.where(x != 0, 0.1 * jnp.abs(x), 1e-4)


def autostep(constraint: ConstraintLike = None) -> optax.GradientTransformation:
    """The optimizer inside `minimize`, with the projection included.

    In a box each coordinate finds its own scale. In other sets they share one, since only then
    does projected descent stop at the right point. The iterates keep jittering, so read the
    decision from the state's `average`.

    >>> optimizer, x = bx.autostep(bx.Box(0.0, jnp.inf)), 1e6
    >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
    >>> for _ in range(500):
    ...     step, state = update(2 * (x - 3), state, x)
    ...     x = optax.apply_updates(x, step)
    >>> print(f"{optax.tree.get(state, 'average'):.2f}")
    3.00
    """
    constraint = as_constraint(constraint)

    def pool(value: jax.Array) -> jax.Array:
        return value if constraint.separable else jnp.broadcast_to(value.mean(), value.shape)

    def magnitude(value: jax.Array) -> jax.Array:
        return jnp.abs(value) if constraint.separable else jnp.sqrt(pool(value**2))

    def init(params: PyTree) -> AutostepState:
        params = trees.as_decision(params)
        x = trees.ravel(params)
        zeros, length = jnp.zeros_like(x), first_length(magnitude(x))
        count = jnp.zeros((), jnp.int32)
        return AutostepState(params, count, x, x, zeros, zeros, length, *[zeros] * 5)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("autostep needs the decision: call update(grads, state, x).")
        x = trees.ravel(params).astype(state.previous.dtype)
        gradient = trees.ravel(updates).astype(x.dtype)
        searching = state.turns < _TURNS
        resolution = 2 * jnp.finfo(x.dtype).eps * magnitude(x)

        # Search. A step that the constraint blocked neither grows nor turns.
        heading = pool(
            jnp.sign(x - state.previous) * gradient
            if constraint.separable
            else (x - state.previous) * gradient
        )
        streak = jnp.where(heading > 0, 0, state.streak + (heading < 0))
        growth = jnp.where((state.turns == 0) | (streak > 2), 2.0, 1.2)
        length = state.length * jnp.where(heading > 0, 0.5, jnp.where(heading < 0, growth, 1))
        length = jnp.where(searching, jnp.maximum(length, resolution), state.length)
        turns = state.turns + (searching & (heading > 0))
        slope = _blend(state.slope, magnitude(gradient), 0.5)
        stride = -length * _ratio(gradient, magnitude(gradient))

        # Settle. `pull` measures rate × curvature; the gain falls as the rate finds its level.
        displacement = x - state.centre
        spread = _blend(state.spread, magnitude(displacement), 1 / _MEMORY)
        pull = pool(_ratio(state.rate * gradient, spread) * _ratio(displacement, spread))
        gain = jnp.where(state.age < 16, 0.4, 1.6 * jax.lax.rsqrt(state.age))
        moving = magnitude(x - state.previous) > 0
        stalled = magnitude(state.velocity) < resolution
        change = jnp.where(moving | stalled, gain * jnp.clip(_PULL - pull, -3, 3), 0)
        rate = state.rate * jnp.exp(jnp.where(magnitude(gradient) > 0, change, 0))
        # The reach stops one wild gradient from throwing the decision away.
        reach = 16 * jnp.maximum(spread, resolution) + 4 * length
        descent = -state.rate * gradient
        descent *= jnp.where(magnitude(descent) > reach, _ratio(reach, magnitude(descent)), 1)
        velocity = _MOMENTUM * state.velocity + (1 - _MOMENTUM) * descent

        step = trees.unraveler(state.average)(jnp.where(searching, stride, velocity))
        step, _ = project(constraint).update(step, optax.EmptyState(), params)
        weight = 4 / (state.count + 4)  # Weights grow as the cube of time, forgetting the search.
        average = jax.tree.map(
            lambda mean, leaf: (mean + weight * (leaf - mean)).astype(x.dtype),
            state.average,
            params,
        )
        return step, AutostepState(
            average=average,
            count=state.count + 1,
            previous=x,
            centre=jnp.where(searching, x, state.centre + displacement / _MEMORY),
            spread=jnp.where(searching, length, spread),
            slope=slope,
            length=length,
            streak=streak,
            turns=turns,
            age=state.age + ~searching,
            rate=jnp.where(searching, _ratio(length, slope), rate),
            velocity=jnp.where(searching, 0, velocity),
        )

    return optax.GradientTransformation(init, update)


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom > 0, top / bottom, 0)


def _blend(old: jax.Array, new: jax.Array, weight: float) -> jax.Array:
    """A running root mean square that neither overflows nor underflows."""
    return jnp.hypot((1 - weight) ** 0.5 * old, weight**0.5 * new)
