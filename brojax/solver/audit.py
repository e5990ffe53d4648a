"""Checking the pathwise gradient where a solve has been, before the rest is spent on it."""

import jax
import jax.numpy as jnp

from brojax import trees
from brojax.simulation.check import RUNS_PER_TRIAL, Trial, try_segment
from brojax.simulation.estimators import LikelihoodRatio
from brojax.simulation.program import Traits
from brojax.solver import loop
from brojax.solver.problem import Problem

_DIRECTIONS = 4  # A larger decision is checked in this many groups of coordinates.
_WIDTHS = (0.25, 0.01)
_FROM_ZERO = (1e3, 0.1)  # A decision that rests at zero has no scale, so two are tried.
_VAGUE = 0.1  # A standard error above this fraction of the slopes confirms nothing.


def affordable_runs(budget: int, dimension: int) -> int:
    """Trials for each segment within a fifth of the budget, or zero if too few to tell anything."""
    runs = min(budget // 5 // (RUNS_PER_TRIAL * _segments(dimension)), 4096)
    return runs // 16 * 16 if runs >= 48 else 0


@jax.jit(static_argnums=(3, 4))
def audit(
    problem: Problem, fallback: Problem, state: loop.State, traits: Traits, runs: int
) -> loop.State:
    """Test around the start, around the current decision, and along the way between them.

    If the gradient fails, the state returned is a fresh start for `fallback`.
    """

    def project(point: jax.Array) -> jax.Array:
        return problem.constraint._project(point, problem.x0)

    start, now = state.path[0], state.walker.x
    sign_key, key = jax.random.split(jax.random.fold_in(problem.key, 2**31 - 1))
    groups = min(now.size, _DIRECTIONS)
    members = jnp.arange(now.size) % groups == jnp.arange(groups)[:, None]
    directions = members * jax.random.rademacher(sign_key, now.shape, now.dtype)
    centres, steps = [], []
    for width, blind in zip(_WIDTHS, _FROM_ZERO, strict=True):
        for centre, other in ((start, now), (now, start)):
            size = jnp.abs(jnp.where(centre != 0, centre, jnp.where(other != 0, other, 1)))
            at_zero = (centre is now) & ~(members & (now != 0)).any(1, keepdims=True)
            centres.append(jnp.broadcast_to(centre, directions.shape))
            steps.append(jnp.where(at_zero, blind, width * size) * directions)
    centre, step = jnp.concatenate(centres), jnp.concatenate(steps)
    lows = jnp.concatenate([start[None], jax.vmap(project)(centre - step)])
    highs = jnp.concatenate([now[None], jax.vmap(project)(centre + step)])

    def theta(key: jax.Array) -> trees.PyTree:
        return jax.tree.map(lambda leaf: leaf[0], problem.posterior.sample(key, 1))

    trial: Trial = jax.lax.map(
        lambda ends: try_segment(problem.estimator, traits, key, problem.x0, ends, theta, runs),
        (lows, highs),
    )
    failed = trial.disagrees().any()
    if not isinstance(problem.estimator, LikelihoodRatio):  # Which is noisy even when right.
        # A few large jumps prove nothing, but they leave the gradient unconfirmed.
        vague = trial.error > _VAGUE * trial.scale + trial.rounding
        failed |= vague[: 1 + 2 * groups].any()
    failed &= ~state.walker.broken
    # One more run looks for a masked NaN.
    spent = state.walker.simulations + RUNS_PER_TRIAL * runs * _segments(now.size) + 1
    state = trees.select(failed, loop.start(fallback), state)
    walker = state.walker._replace(simulations=spent)
    return state._replace(walker=walker, audited=jnp.array(True), switched=failed)


def _segments(dimension: int) -> int:
    return 1 + 2 * len(_WIDTHS) * min(dimension, _DIRECTIONS)
