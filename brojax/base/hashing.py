"""Random numbers as hashes of their place, which are the same in NumPy and in JAX."""

from typing import Any

import numpy as np

from brojax.base.arrays import Array, Backend


def mix(word: Array) -> Array:
    """A one-to-one hash of 32-bit words, with the constants of Wellons's lowbias32."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> np.uint32(15))) * np.uint32(0x846CA68B)
    return word ^ (word >> np.uint32(16))


def digest(xp: Backend, *parts: Any) -> Array:
    """One well-mixed word for each combination of whole numbers."""
    word: Array = np.uint32(0)
    with np.errstate(over="ignore"):  # Words are meant to wrap.
        for part in parts:
            word = mix(word + xp.words(part) + np.uint32(0x9E3779B9))
    return word


def uniform(xp: Backend, *parts: Any) -> Array:
    """A number in (0, 1) for each combination of whole numbers."""
    return (xp.real(digest(xp, *parts) >> np.uint32(9)) + 0.5) / 2**23
