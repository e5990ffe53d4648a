"""A first-order step rule: an Optax transform with nothing to tune.

It first *searches* with steps whose length ignores the gradient's size, doubling while the
direction holds and halving when it turns. That finds the scale of `x` from any start.

After enough turns it *settles* into gradient descent, whose average is unbiased. The gradient then
steers the learning rate: it points against the recent displacement while `x` is still travelling,
and along it once steps overshoot, so the rate is set to keep their correlation slightly positive.
A slow momentum speeds up narrow valleys. Neither phase has units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from brojax.base import trees
from brojax.base.arrays import Array, Backend, JaxBackend
from brojax.base.trees import PyTree, ratio
from brojax.estimation.errors import ROUNDING
from brojax.sets import ConstraintLike, as_constraint, project

# The search, which is Rprop with faster growth (Riedmiller and Braun, 1993).
_TURNS = 12  # Changes of direction that end it. The step has then halved to about the noise.
_GROWTH, _SHRINKAGE = 1.2, 0.5  # Rprop's factors (Riedmiller and Braun, 1993).
_STREAK = 2  # A step doubles after more steps than this in one direction, or before any turn.
_FIRST, _FROM_ZERO = 0.1, 1e-4  # The first step: a share of x, or with no scale, a small one.

# The descent.
_CORRELATION = 0.2  # Near an optimum, a step then goes about a tenth of the way there.
_MEMORY = 8  # Steps in the window of recent gradients and displacements.
_WILD = 3  # A gradient is cut to this many times its recent size, as at a steep wall.
_REACH = 0.1  # A typical step stays below this fraction of the decision, however noisy.
_STEADY = 16  # After this many steps, the rate adapts more slowly, as 1/√age.
_GAIN = 0.8  # Until then it moves by up to a fifth a step: this over √16.
_MOMENTUM_GAIN, _MOMENTUM_STEPS = 0.25, 32  # Slow enough to average a narrow valley's zigzag away.
_AVERAGE = 4  # The weights in the average grow as the age to one less than this power.


class AutostepState(NamedTuple):
    """`average` is the decision to report. The rest are vectors over raveled coordinates."""

    average: PyTree
    previous: jax.Array  # The last decision seen.
    centre: jax.Array  # The recent mean of the decision.
    spread: jax.Array  # Its recent root mean square displacement.
    slope: jax.Array  # The recent root mean square gradient.
    length: jax.Array  # The search's step length.
    streak: jax.Array  # Search steps since the last turn.
    turns: jax.Array
    age: jax.Array  # Steps since settling.
    size: jax.Array  # The mean size of the decision since then.
    rate: jax.Array
    velocity: jax.Array


def first_length(xp: Backend, x: Array) -> Array:
    """The first step: a tenth of each coordinate. Zero has no scale, so start small and double."""
    return xp.where(x != 0, _FIRST * xp.abs(x), _FROM_ZERO)


def autostep(constraint: ConstraintLike = None) -> optax.GradientTransformation:
    """An optimizer with no step size to choose, with the projection included.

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
        zeros, length = jnp.zeros_like(x), jnp.asarray(first_length(JaxBackend(), magnitude(x)))
        return AutostepState(params, x, x, zeros, zeros, length, *[zeros] * 6)

    def update(
        updates: PyTree, state: AutostepState, params: PyTree = None
    ) -> tuple[PyTree, AutostepState]:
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
        growth = jnp.where((state.turns == 0) | (streak > _STREAK), 2.0, _GROWTH)
        length = state.length * jnp.where(
            heading > 0, _SHRINKAGE, jnp.where(heading < 0, growth, 1)
        )
        length = jnp.where(searching, jnp.maximum(length, resolution), state.length)
        turns = state.turns + (searching & (heading > 0))
        stride = -length * ratio(gradient, magnitude(gradient))

        # Settle.
        recency = jnp.maximum(1 / _MEMORY, 2 / (state.age + 4))  # Shorter at first.
        tame = gradient * jnp.minimum(ratio(_WILD * state.slope, magnitude(gradient)), 1)
        slope = jnp.where(
            searching, magnitude(gradient), _blend(state.slope, magnitude(tame), recency)
        )
        slope = jnp.where(magnitude(gradient) > 0, slope, state.slope)
        displacement = x - state.centre
        spread = _blend(state.spread, magnitude(displacement), recency)
        correlation = pool(ratio(tame, slope) * ratio(displacement, spread))
        moving = magnitude(x - state.previous) > 0
        informed = (moving | (state.rate * slope < resolution)) & (magnitude(gradient) > 0)
        gain = _GAIN * jax.lax.rsqrt(jnp.maximum(state.age, _STEADY))
        rate = state.rate * jnp.exp(jnp.where(informed, gain * (_CORRELATION - correlation), 0))
        size = state.size + (magnitude(x) + length - state.size) / (state.age + 1)
        rate = jnp.minimum(rate, ratio(_REACH * size, slope))
        # Momentum follows the steps that were taken, so none builds up against a bound.
        push = _MOMENTUM_GAIN * state.age / (state.age + _MOMENTUM_STEPS)
        velocity = (1 - 1 / _MOMENTUM_STEPS - push) * state.velocity + push * (x - state.previous)
        velocity *= magnitude(velocity) > ROUNDING * resolution  # Or rounding keeps it going.
        descent = velocity - state.rate * tame

        step = trees.unravel(state.average, jnp.where(searching, stride, descent))
        step, _ = project(constraint).update(step, optax.EmptyState(), params)
        weight = _AVERAGE / (state.age + _AVERAGE)
        average = x + (1 - weight) * (trees.ravel(state.average) - x)
        return step, AutostepState(
            average=trees.unravel(state.average, average),
            previous=x,
            centre=jnp.where(searching, x, state.centre + displacement * recency),
            spread=jnp.where(searching, length, spread),
            slope=slope,
            length=length,
            streak=streak,
            turns=turns,
            age=state.age + ~searching,
            size=size,
            rate=jnp.where(searching, ratio(length, slope), rate),
            velocity=velocity,
        )

    return optax.GradientTransformation(init, update)


def _blend(old: jax.Array, new: jax.Array, weight: jax.Array) -> jax.Array:
    """A running root mean square that neither overflows nor underflows."""
    return jnp.hypot((1 - weight) ** 0.5 * old, weight**0.5 * new)
