"""The loss of a given rank."""

import jax
import jax.numpy as jnp


def of_rank(losses: jax.Array, rank: jax.Array) -> jax.Array:
    """The `rank`-th smallest loss, counting from one. NaN ranks last."""
    key = jax.lax.sort(_sort_keys(losses), is_stable=False)[rank - 1]
    return jax.lax.bitcast_convert_type(_mirror_negatives(key), losses.dtype)


def _sort_keys(losses: jax.Array) -> jax.Array:
    """Integers in the order of the losses. A CPU sorts them several times faster."""
    integers = jnp.iinfo(f"int{8 * losses.dtype.itemsize}")
    keys = _mirror_negatives(jax.lax.bitcast_convert_type(losses, integers.dtype))
    return jnp.where(jnp.isnan(losses), integers.max, jnp.where(losses == 0, 0, keys))


def _mirror_negatives(bits: jax.Array) -> jax.Array:
    """Negative floats read as integers run backwards. This turns them round, and undoes itself."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
