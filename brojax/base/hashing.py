"""Random numbers as hashes of their place, which are the same in NumPy and in JAX."""

import numpy as np

from brojax.base.arrays import Array, Backend, Int

GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio. Its multiples are evenly spread.
_FRACTION_BITS = 23  # With one more for the midpoint, that is all that a float32 holds exactly.


def mix(word: Array) -> Array:
    """A one-to-one hash of 32-bit words, with the constants of Wellons's lowbias32."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> np.uint32(15))) * np.uint32(0x846CA68B)
    return word ^ (word >> np.uint32(16))


def digest(xp: Backend, first: Int, *others: Int) -> Array:
    """One well-mixed word for each combination of whole numbers."""
    with np.errstate(over="ignore"):  # Words are meant to wrap.
        word = mix(xp.words(first) + GOLDEN)  # Without the offset, zero would hash to zero.
        for part in others:
            word = mix(word + xp.words(part) + GOLDEN)
    return word


def uniform(xp: Backend, *parts: Int) -> Array:
    """A number in (0, 1) for each combination of whole numbers."""
    leading = digest(xp, *parts) >> np.uint32(32 - _FRACTION_BITS)
    return (xp.real(leading) + 0.5) / 2**_FRACTION_BITS
