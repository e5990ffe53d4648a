"""The program that a `Kernel` compiles: costs and gradients for one tile of runs."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.compiled import program_for
from brojax.base.trees import PyTree
from brojax.rewrites.stratify import NoiseIndex, stratified
from brojax.simulation.cells import Runs
from brojax.simulation.devices import dealt
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.program import accelerated


class Shared(NamedTuple):
    """What all the runs of a tile have in common."""

    estimator: Pathwise
    words: Array  # The data of the random key.
    like: PyTree  # Shaped like a decision.


def tile_program(
    shared: Shared, runs: Runs, generator: Hashable, forward: bool | None, mesh: Mesh | None
) -> jax.stages.Wrapped:
    """The jitted function of `(shared, runs)` that gives a row for each run, scenario and output.

    Args:
        generator: The kind of random key that `shared.words` are the data of.
        forward: Whether to differentiate in forward mode or in reverse. With None, a row holds
            only the output's value.
    """
    return program_for(_kernel, shared, runs, generator=generator, forward=forward, mesh=mesh)


def _kernel(
    shared: Shared, runs: Runs, *, generator: str, forward: bool | None, mesh: Mesh | None
) -> jax.Array:
    estimator, words, like = shared

    def lane(key: chex.PRNGKey, point: jax.Array, theta: PyTree) -> jax.Array:
        if forward is None:
            result = accelerated(estimator.simulate)(key, trees.unravel(like, point), theta)
            return estimator.outputs_of(result, like)[:, None]
        return estimator.row(key, point, like, theta, forward)

    def strip(place: NoiseIndex, point: jax.Array, thetas: PyTree) -> jax.Array:
        key = jax.random.wrap_key_data(jnp.asarray(words), impl=generator)
        run = functools.partial(stratified, lane, key)
        if len(jax.tree.leaves(thetas)[0]) == 1:  # An axis of one would only slow XLA down.
            return run(place, point, trees.take(thetas, 0))[None]
        return jax.vmap(run, (None, None, 0))(place, point, thetas)

    def tile(points: jax.Array, thetas: PyTree, places: jax.Array) -> jax.Array:
        if isinstance(estimator, Differences):  # Its runs share x, and so its projected probes.
            return jax.vmap(strip, (0, None, 0))(NoiseIndex(*places.T), points[0], thetas)
        return jax.vmap(strip)(NoiseIndex(*places.T), points, thetas)

    return dealt(tile, mesh)(*runs)
