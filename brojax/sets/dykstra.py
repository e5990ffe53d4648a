"""The projection onto an intersection of convex sets, from the projection onto each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

_MOST_CYCLES = 20_000  # Sets that barely meet take many. Those that do not meet take them all.
_ROUNDINGS = 4  # A cycle has converged if no projection moves the point by more than these.


class _State(NamedTuple):
    cycles: int | jax.Array
    x: jax.Array
    corrections: jax.Array  # For each set, what its projection has taken off the point.
    converged: jax.Array


def dykstra(projections: Sequence[Callable[[jax.Array], jax.Array]], point: jax.Array) -> jax.Array:
    """Project onto each set in turn, undoing its last correction (Boyle and Dykstra, 1986).

    The result is NaN if that does not converge, as when the sets have no point in common.
    """

    def cycle(state: _State) -> _State:
        x, corrections = state.x, state.corrections
        moved = jnp.zeros((), x.dtype)
        for number, project in enumerate(projections):
            before, x = x, project(x + corrections[number])
            corrections = corrections.at[number].add(before - x)
            moved = jnp.maximum(moved, jnp.abs(before - x).max())
        size = jnp.abs(x).max() + jnp.abs(corrections).max()
        converged = moved <= _ROUNDINGS * jnp.finfo(x.dtype).eps * size
        return _State(state.cycles + 1, x, corrections, converged)

    def unfinished(state: _State) -> jax.Array:
        return (state.cycles < _MOST_CYCLES) & ~state.converged

    corrections = jnp.zeros((len(projections), point.size), point.dtype)
    end = jax.lax.while_loop(unfinished, cycle, _State(0, point, corrections, jnp.array(False)))
    return jnp.where(end.converged, end.x, jnp.nan)
