"""Choosing scenarios from a posterior, evenly spread or independent.

Scenarios are places in a pool of draws: the posterior's own, or a fresh Latin hypercube from its
distribution for each replicate. A pool is ordered along a Z-shaped curve through θ, and one
scenario comes from each equal stretch. Any order keeps that unbiased, and none makes it worse than
independent draws.
"""

import functools
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Int, NumPyBackend
from brojax.base.compiled import compiled
from brojax.base.hashing import digest, uniform
from brojax.base.trees import PyTree
from brojax.estimation import seeds
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex, stratified
from brojax.simulation.kernel import Kernel

FEW = 256  # So few draws keep their order, and their VaR is not smoothed.
_CODE_BITS = 16  # Of a place along the curve. NumPy sorts such short integers in linear time.
_TILE = 2048  # Fresh draws in one call, so that all counts share a compilation.
_ORDERS: "weakref.WeakKeyDictionary[Posterior, Array]" = weakref.WeakKeyDictionary()


class Pool(NamedTuple):
    """Draws on a leading axis, and for each replicate, or for all, the order of `size` of them."""

    thetas: PyTree
    order: Array
    size: Int
    ends: Array | None = None  # For weighted draws, the weight up to each in that order.

    def pick(self, xp: Backend, positions: Array) -> Array:
        """The draws at these fractions of the way along each replicate's order."""
        index = xp.as_int(positions * self.size)
        if self.ends is not None:
            index = xp.searchsorted(self.ends, positions * self.ends[-1])
        index = xp.clip(index, 0, self.size - 1)
        return self.order[np.arange(len(index))[:, None] % len(self.order), index]


class ScenarioSampler:
    """Draws scenarios from a posterior, with random numbers that follow from the kernel's key."""

    def __init__(self, kernel: Kernel, posterior: Posterior, ordered: bool = False) -> None:
        self.kernel, self.xp, self.posterior = kernel, kernel.xp, posterior
        self.size, self._ends = posterior.size, None
        self._stock: tuple[Int, Int, PyTree] = 0, 0, None
        if self.size is not None:
            self._draws = jax.tree.map(self.xp.asarray, posterior.draws)
            self._order = self.xp.arange(self.size)
            if ordered and self.size > FEW:
                self._order = self._along_the_curve()
            if posterior.weights is not None:
                self._ends = self.xp.cumsum(self.masses())

    @property
    def draws(self) -> PyTree:
        """The posterior's own, if it has any."""
        return None if self.size is None else self._draws

    def _along_the_curve(self) -> Array:
        def order(xp: Backend) -> Array:
            draws = jax.tree.map(xp.asarray, self.posterior.draws)
            return xp.argsort(z_code(xp, draws).astype("uint16"), stable=True)

        if trees.is_traced(self.posterior.draws):
            return order(self.xp)
        if self.posterior not in _ORDERS:
            with NumPyBackend().context():
                _ORDERS[self.posterior] = order(NumPyBackend())
        return self.xp.asarray(_ORDERS[self.posterior])

    def masses(self) -> Array:
        """The weights, in the order of the pool. The posterior must have some."""
        assert self.posterior.weights is not None
        return self.xp.real(self.posterior.weights)[self._order]

    def stratified(self, pool: Pool, stratum: Array, count: Int, *place: Int) -> Array:
        """Indices into a pool: a random draw from each numbered stratum, of `count` equal ones.

        Args:
            stratum: A row for each of the pool's replicates.
            place: The numbers that fix each draw's chance, as in `uniform`.
        """
        return pool.pick(self.xp, (stratum + self.uniform(*place)) / count)

    def independent(self, first: Int, count: Int, capacity: int) -> PyTree:
        """Independent draws, each fixed by its number from `first` on."""
        xp, numbers = self.xp, first + self.xp.arange(self.xp.room(count, capacity))
        if self._ends is not None:
            index = self.pool(0, 1, 0, 0).pick(xp, self.uniform(numbers)[None])[0]
            return trees.take(self._draws, index)
        if self.size is not None:
            words = digest(xp, *self.kernel.words, numbers)
            return trees.take(self._draws, xp.as_int(words % np.uint32(self.size)))
        if xp.traced:
            return self._fresh(seeds.INDEPENDENT_DRAWS, NoiseIndex(numbers, 0, 1, 0, 1))
        if not self._stock[0] <= first <= numbers[-1] < self._stock[1]:  # Small steps share a tile.
            numbers = first + np.arange(max(int(count), _TILE))
            self._stock = (
                first,
                numbers[-1] + 1,
                self._fresh(seeds.INDEPENDENT_DRAWS, NoiseIndex(numbers, 0, 1, 0, 1)),
            )
        return trees.take(self._stock[2], first - self._stock[0] + np.arange(int(count)))

    def pool(self, seed: Int, replicates: int, size: Int, capacity: int) -> Pool:
        """The posterior's draws, or `size` fresh ones for each replicate."""
        xp = self.xp
        if self.size is not None:
            return Pool(self._draws, self._order[None], self.size, self._ends)
        room = xp.room(size, capacity)
        replicate, number = xp.divmod(xp.arange(replicates * room), room)
        thetas = self._fresh(seed, NoiseIndex(replicate, 0, 1, number, size))
        code = xp.where(number < size, z_code(xp, thetas), 2**_CODE_BITS - 1).astype("uint16")
        order = xp.argsort(code.reshape(replicates, room), 1, stable=True)
        return Pool(thetas, order + room * xp.arange(replicates)[:, None], size)

    def uniform(self, *parts: Int) -> Array:
        """A number in (0, 1) for each combination of whole numbers, and for this key."""
        return uniform(self.xp, *self.kernel.words, *parts)

    def _fresh(self, seed: Int, place: NoiseIndex) -> PyTree:
        xp, kernel, count = self.xp, self.kernel, np.size(place.stream)
        words = kernel.words ^ digest(xp, seed, xp.arange(kernel.words.size), 1)
        places = place.stacked(xp, count)
        draw = functools.partial(_sample, self.posterior, words, generator=kernel.generator)
        if xp.traced:
            return draw(places)
        tiles = np.resize(places, (-(-count // _TILE), _TILE, len(place)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *map(draw, tiles))


@compiled
def _sample(
    posterior: Posterior, words: jax.Array, places: jax.Array, *, generator: Hashable
) -> PyTree:
    key = jax.random.wrap_key_data(words, impl=generator)
    return jax.vmap(functools.partial(stratified, posterior.sample_one, key))(NoiseIndex(*places.T))


def z_code(xp: Backend, thetas: PyTree) -> Array:
    """Interleave the bits of each coordinate's approximate rank, so that neighbours are close."""
    leaves = [leaf.reshape(len(leaf), -1)[:, :_CODE_BITS].T for leaf in jax.tree.leaves(thetas)]
    table = xp.real(xp.concatenate(leaves)[:_CODE_BITS])
    table = table - table.mean(1, keepdims=True)
    scores = xp.ratio(table, xp.abs(table).mean(1, keepdims=True))
    width, bits = len(table), _CODE_BITS // len(table)
    # An algebraic sigmoid stands in for the ranks, and stops just short of the last cell's end.
    cells = xp.as_int((1 + scores / xp.sqrt(1 + scores**2)) / 2 * (2**bits - 1e-2))
    spaced = sum((np.arange(2**bits) >> bit & 1) << width * bit for bit in range(bits))
    return (xp.asarray(spaced)[cells] << xp.arange(width)[:, None]).sum(0)
