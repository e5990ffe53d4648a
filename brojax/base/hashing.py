"""Random numbers as hashes of their place, which are the same in NumPy and in JAX."""

import numpy as np

from brojax.base.arrays import Array, Backend, Int


def mix(word: Array) -> Array:
    """A one-to-one hash of 32-bit words, with the constants of Wellons's lowbias32."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> np.uint32(15))) * np.uint32(0x846CA68B)
    return word ^ (word >> np.uint32(16))


def digest(xp: Backend, first: Int, *others: Int) -> Array:
    """One well-mixed word for each combination of whole numbers."""
    with np.errstate(over="ignore"):  # Words are meant to wrap.
        word = mix(xp.words(first) + np.uint32(0x9E3779B9))
        for part in others:
            word = mix(word + xp.words(part) + np.uint32(0x9E3779B9))
    return word


def uniform(xp: Backend, *parts: Int) -> Array:
    """A number in (0, 1) for each combination of whole numbers."""
    return (xp.real(digest(xp, *parts) >> np.uint32(9)) + 0.5) / 2**23
