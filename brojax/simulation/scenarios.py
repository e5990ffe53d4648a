"""Choosing the scenarios of a grid from a posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from brojax.posterior import Posterior
from brojax.trees import PyTree

Scenarios = Callable[[jax.Array], PyTree]
_CODE_BITS = 12  # 4,096 cells, as many as the largest grid has strata.


def first_theta(posterior: Posterior) -> PyTree:
    """Zeros with the shape and type of one θ."""
    shapes = jax.eval_shape(_one_draw, posterior)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), shapes)


def _one_draw(posterior: Posterior) -> PyTree:
    return posterior.sample(jax.random.key(0), 1)


def independent(posterior: Posterior, key: jax.Array) -> Scenarios:
    """Independent draws, each fixed by its scenario number."""

    def one(number: jax.Array) -> PyTree:
        draw = posterior.sample(jax.random.fold_in(key, number), 1)
        return jax.tree.map(lambda leaf: leaf[0], draw)

    return jax.vmap(one)


def stratified(posterior: Posterior, order: jax.Array, key: jax.Array, count: Any) -> Scenarios:
    """Even and odd scenarios each hold one draw from every equal stretch of `order`."""

    def one(number: jax.Array) -> PyTree:
        position = (number // 2 + jax.random.uniform(jax.random.fold_in(key, number))) / (
            count // 2
        )
        return posterior._take(
            order[jnp.minimum((position * len(order)).astype(int), len(order) - 1)]
        )

    return jax.vmap(one)


def neighbour_order(posterior: Posterior) -> jax.Array:
    """An order of the draws in which neighbours are close, along a Z-shaped curve through θ.

    Any order keeps stratified sampling unbiased, and none makes it worse than independent draws.
    """
    size = posterior.size
    assert size is not None
    columns = [leaf.reshape(size, -1)[:, :_CODE_BITS] for leaf in jax.tree.leaves(posterior.draws)]
    table = jnp.concatenate(columns, axis=1, dtype=float)[:, :_CODE_BITS]
    width = table.shape[1]
    bits = _CODE_BITS // width
    scores = jnp.nan_to_num((table - table.mean(0)) / table.std(0))
    cells = jnp.minimum(jax.nn.sigmoid(1.7 * scores) * 2**bits, 2**bits - 1).astype(jnp.uint32)
    places = width * jnp.arange(bits, dtype=jnp.uint32)[:, None] + jnp.arange(
        width, dtype=jnp.uint32
    )
    code = sum(
        (((cells >> bit) & 1) << places[bit]).sum(1, dtype=jnp.uint32) for bit in range(bits)
    )
    # One sort of packed integers is several times faster than an argsort.
    shift = max(size - 1, 1).bit_length()
    packed = (code >> max(_CODE_BITS + shift - 32, 0) << shift) | jnp.arange(size, dtype=jnp.uint32)
    return (jax.lax.sort(packed, is_stable=False) & (2**shift - 1)).astype(jnp.int32)
