"""Spreading work over devices and hosts, on JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from brojax.base import trees
from brojax.base.trees import PyTree

Devices = Sequence[Any] | None  # Of `jax.Device`, which type checkers cannot read.
_AXIS = "brojax"


def as_mesh(devices: Devices) -> Mesh | None:
    """A one-axis mesh, or None for the default device."""
    if devices is None:
        return None
    if not (isinstance(devices, Sequence) and devices and isinstance(devices[0], jax.Device)):
        raise TypeError(f"devices must be a list such as jax.devices(): got {devices!r}.")
    return Mesh(np.array(devices), (_AXIS,))


def accumulate(
    add: Callable[[jax.Array, PyTree], PyTree], zeros: PyTree, count: int, mesh: Mesh | None
) -> PyTree:
    """Run `total = add(index, total)` for each index below `count`, dealt out among devices."""
    if mesh is None:
        return jax.lax.fori_loop(0, count, add, zeros)

    def share() -> PyTree:
        first = jax.lax.axis_index(_AXIS)
        turns = (count - first + mesh.size - 1) // mesh.size

        def add_next(turn: jax.Array, total: PyTree) -> PyTree:
            return add(first + turn * mesh.size, total)

        return jax.lax.psum(jax.lax.fori_loop(0, turns, add_next, zeros), _AXIS)

    return jax.shard_map(
        share, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()


def dealt(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """Split the arguments' leading axis among devices, and give each the whole result."""
    if mesh is None:
        return function

    def share(*args: PyTree) -> PyTree:
        return jax.lax.all_gather(function(*args), _AXIS, tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(share, mesh=mesh, in_specs=split, out_specs=whole, check_vma=False)


def batch(function: Callable[..., PyTree], devices: Devices = None) -> Callable[..., PyTree]:
    """Like `jax.jit(jax.vmap(function))`, with the batch split among devices.

    Every argument has a leading batch axis of any length. Every host gets the whole result.

    Args:
        devices: By default all of them, on all hosts.

    >>> bx.batch(lambda alpha: bx.CVaR(alpha)(jnp.arange(4.0)))(jnp.array([0.5, 0.75])).tolist()
    [2.5, 3.0]
    """
    mesh = as_mesh(jax.devices() if devices is None else devices)
    assert mesh is not None

    @jax.jit
    def run(*args: PyTree) -> PyTree:
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(args)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError("Every argument of a batch needs the same non-empty leading axis.")
        [(length,)] = lengths
        padded = np.minimum(np.arange(length + -length % mesh.size), length - 1)
        results = dealt(jax.vmap(function), mesh)(*trees.take(args, padded))
        return jax.tree.map(lambda leaf: leaf[:length], results)

    return run
