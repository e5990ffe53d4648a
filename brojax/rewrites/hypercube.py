"""The pattern of bits that puts each run in a stratum of its own.

The patterns form a sliced Latin hypercube (Qian, 2012). Their leading bits put one of a
scenario's runs in each equal stratum, and the next bits do so among scenarios within a stratum.
Each draw has its own shuffles, so the part of the variance that is a sum over single draws all but
vanishes. With uniformly random permutations the rest could not pass the variance of one run fewer
(Owen, 1997). These shuffles are hashes from a far smaller family, so that bound is not assured.
Errors do not rest on it: they come from independent replicates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base.arrays import Array, Backend, Int, JaxBackend
from brojax.base.hashing import GOLDEN, digest, mix

# A hypercube has at most this many bits of runs, and as many of scenarios. Both fit in one word.
_MOST_BITS = 14
# Multiplying by any odd number is one-to-one. These have well-mixed bits.
_ODD = np.uint32(0x9E3779B1), np.uint32(0x2C1B3C6D)


class NoiseIndex(NamedTuple):
    """A run's place in the noise. Equal places get equal noise. Each field may be an array.

    Attributes:
        stream: Different streams are independent.
        scenario, scenarios: The number of its scenario, and how many the stream is spread over.
        run, runs: Its number among that scenario's runs, and how many those are.
    """

    stream: Int
    scenario: Int
    scenarios: Int
    run: Int
    runs: Int

    def stacked(self, xp: Backend, count: int) -> Array:
        """A row of words for each of `count` runs."""
        return xp.stack([xp.broadcast_to(xp.words(part), count) for part in self], 1)


class Stratum(NamedTuple):
    """A run's part of a hypercube, which has 2**`scenario_bits` scenarios by 2**`run_bits` runs."""

    cube_seed: Array
    scenario_seed: Array
    scenario: Int
    scenario_bits: Array
    run: Int
    run_bits: Array


def stratum_of(place: NoiseIndex) -> Stratum:
    """The stratum of a place, whose fields are 32-bit words."""
    scenario_bits, first_scenario = _block(place.scenario, place.scenarios)
    run_bits, first_run = _block(place.run, place.runs)
    cube_seed = digest(JaxBackend(), place.stream, first_scenario, first_run)
    scenario_seed = digest(JaxBackend(), cube_seed, place.scenario)
    return Stratum(cube_seed, scenario_seed, place.scenario, scenario_bits, place.run, run_bits)


def words_for(width: int) -> int:
    """The random words behind a draw of so many bits: one to seed its shuffles, and its own."""
    return 3 if width == 64 else 2


@jax.jit(static_argnums=2)
def bits_in(stratum: Stratum, words: jax.Array, width: int) -> jax.Array:
    """Draws of `width` bits in the stratum, from words on a last axis that all runs share."""
    salt = words[..., 0]
    coarse = _shuffle(stratum.run, stratum.run_bits, mix(salt ^ stratum.scenario_seed))
    seed = mix((salt ^ stratum.cube_seed) + coarse * GOLDEN)
    fine = _shuffle(stratum.scenario, stratum.scenario_bits, seed)
    used = stratum.run_bits + stratum.scenario_bits
    jitter = mix(seed + stratum.scenario_seed)
    pattern = (coarse << (32 - stratum.run_bits)) | (fine << (32 - used)) | (jitter >> used)
    word = jnp.bitwise_xor(pattern, words[..., 1])
    if width == 64:
        low = mix(jitter + salt) ^ words[..., 2]
        return (word.astype("uint64") << 32) | low.astype("uint64")
    return (word >> (32 - width)).astype(f"uint{width}")


def _block(index: Int, count: Int) -> tuple[jax.Array, jax.Array]:
    """The bits in the block that holds an index, and its first index.

    A count splits into blocks by its binary digits: 13 is 8, 4 and 1. The highest bit in which the
    index differs from the count is that of its block.
    """
    bits = jnp.minimum(31 - jax.lax.clz(jnp.bitwise_xor(index, count) | 1), _MOST_BITS)
    return bits, jnp.right_shift(index, bits) << bits


def _shuffle(index: Int, bits: Array, seed: Array) -> Array:
    """A permutation of the last `bits` bits. Each line that changes them is one-to-one on them.

    The shifts only pick different parts of the seed for each line.
    """
    mask, half = (1 << bits) - 1, (bits + 1) >> 1
    other = (seed * _ODD[0]) >> 16
    mixed = ((index + (seed >> 16)) * (seed | 1)) & mask
    mixed = (((mixed ^ (mixed >> half)) + (other >> 3)) * (other | 1)) & mask
    return ((mixed ^ (mixed >> half)) * _ODD[1] + (seed >> 7)) & mask
