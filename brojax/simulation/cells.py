"""The runs to make, as cells, and the loop that makes them inside a trace.

Under `vmap` a loop runs until its slowest member ends, and members ask for very different numbers
of runs. So the loop has a batching rule of its own, which deals all members' runs into one queue.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from brojax.base.arrays import Array, Backend, Int, JaxBackend
from brojax.base.hashing import digest
from brojax.base.trees import PyTree
from brojax.rewrites.stratify import NoiseIndex
from brojax.simulation.devices import dealt


class Cells(NamedTuple):
    """A request for runs. Each cell is the sum of `repeats` runs, for each scenario of a strip.

    `owner`, `repeats`, the fields of `place` and the leading axes of `draws` broadcast together.

    Attributes:
        points, thetas: Raveled decisions, and draws of θ, each on a leading axis.
        owner: Each cell's row of `points`.
        draws: On a last axis, its strip's rows of `thetas`.
        place: That of its first run. Where `place.runs` is zero, the runs are plainly independent.
    """

    points: Array
    owner: Int
    thetas: PyTree
    draws: Array
    place: NoiseIndex
    repeats: Int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the fields broadcast to, with an entry for each cell."""
        parts = self.owner, self.repeats, *self.place
        return np.broadcast_shapes(self.draws.shape[:-1], *map(np.shape, parts))


class FlatCells(NamedTuple):
    """`Cells` along one axis, without their `thetas`. Runs are numbered through all of them."""

    points: Array
    owner: Array
    draws: Array
    places: Array  # The fields of a `NoiseIndex`, as words on a last axis.
    starts: Array  # The runs before each cell, and then their total.

    @classmethod
    def of(cls, xp: Backend, cells: Cells) -> "FlatCells":
        """The cells in raveled order."""
        shape, strip = cells.shape, cells.draws.shape[-1]
        owner, repeats, *place = (
            xp.broadcast_to(part, shape).ravel()
            for part in (cells.owner, cells.repeats, *map(xp.words, cells.place))
        )
        draws = xp.broadcast_to(cells.draws, (*shape, strip)).reshape(len(owner), strip)
        starts = xp.concatenate([xp.zeros(1, int), xp.cumsum(repeats)])
        return cls(cells.points, owner, draws, xp.stack(place, 1), starts)


class Runs(NamedTuple):
    """The inputs of some runs, on a leading axis. `thetas` has a second one for the strip."""

    points: Array
    thetas: PyTree
    places: Array


def advanced(xp: Backend, places: Array, runs: Array) -> Array:
    """The places that are so many runs on from these."""
    stream, scenario, scenarios, run, count = places.T
    run = run + xp.words(runs)
    independent = count == 0  # Such a run is the only one of a stream of its own.
    stream = xp.where(independent, digest(xp, stream, run), stream)
    return xp.stack([stream, scenario, scenarios, run * ~independent, count + independent], 1)


class Layout(NamedTuple):
    """A tile is made of blocks, each with `rows` runs of one member.

    Attributes:
        blocks: How many are in a tile, given the number of members.
        pooled: Whether members may share tiles, which hides the name of their axis.
    """

    rows: int
    blocks: Callable[[int], int]
    mesh: Mesh | None
    pooled: bool


Block = Callable[[PyTree, Runs], jax.Array]  # From one member's inputs and runs to their rows.


def pooled_sums(
    block: Block, layout: Layout, inputs: PyTree, thetas: PyTree, cells: FlatCells
) -> jax.Array:
    """Each cell's sum of the rows that `block(inputs, runs)` gives."""
    mapped = jax.tree.map(lambda _: False, (inputs, thetas))
    one_member = jax.tree.map(lambda leaf: leaf[None], cells)
    return _pooled(block, layout, mapped)((inputs, thetas), one_member)[0]


def _pooled(block: Block, layout: Layout, mapped: PyTree) -> Callable[..., jax.Array]:
    """`_sums` with a rule for `vmap`, which merges the new axis into that of the members."""
    plain = functools.partial(_sums, block, layout, mapped)
    if not layout.pooled:
        return plain
    function = jax.custom_batching.custom_vmap(plain)

    @function.def_vmap
    def rule(
        size: int, batched: PyTree, arguments: PyTree, cells: FlatCells
    ) -> tuple[jax.Array, bool]:
        members = cells.starts.shape[-2]
        batched_arguments, batched_cells = batched

        def merged(leaf: jax.Array, outer: bool, inner: bool = True) -> jax.Array:
            if not (outer or inner):
                return leaf
            leaf = leaf if outer else leaf[None]
            leaf = leaf if inner else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (size, members, *rest)).reshape(size * members, *rest)

        either = jax.tree.map(lambda outer, inner: outer or inner, batched_arguments, mapped)
        sums = _pooled(block, layout, either)(
            jax.tree.map(merged, arguments, batched_arguments, mapped),
            jax.tree.map(merged, cells, batched_cells),
        )
        return sums.reshape(size, members, *sums.shape[1:]), True

    return function


def _sums(
    block: Block, layout: Layout, mapped: PyTree, arguments: PyTree, cells: FlatCells
) -> jax.Array:
    """The sums for cells with a leading axis of members, which the `mapped` arguments have too."""
    inputs, thetas = arguments
    mapped_inputs, mapped_thetas = mapped
    members, length = cells.owner.shape
    counts = -(-cells.starts[:, -1] // layout.rows)  # Each member's blocks.
    ends = jnp.cumsum(counts)
    blocks = layout.blocks(members)

    def one_block(number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A block's member, the cell of each of its runs, and their rows."""
        member = jnp.minimum(jnp.sum(ends <= number), members - 1)
        wanted = (number - ends[member] + counts[member]) * layout.rows + jnp.arange(layout.rows)
        run = jnp.minimum(wanted, cells.starts[member, -1] - 1)

        def bisect(turn: jax.Array, cell: jax.Array) -> jax.Array:
            further = jnp.minimum(cell + (1 << (length.bit_length() - 1 - turn)), length - 1)
            return jnp.where(cells.starts[member, further] <= run, further, cell)

        cell = jax.lax.fori_loop(0, length.bit_length(), bisect, jnp.zeros_like(run))
        draws = cells.draws[member, cell]

        def members_input(leaf: jax.Array, is_mapped: bool) -> jax.Array:
            return leaf[member] if is_mapped else leaf

        def strips(leaf: jax.Array, is_mapped: bool) -> jax.Array:
            return leaf[member, draws] if is_mapped else leaf[draws]

        given = jax.tree.map(members_input, inputs, mapped_inputs)
        runs = Runs(
            cells.points[member, cells.owner[member, cell]],
            jax.tree.map(strips, thetas, mapped_thetas),
            advanced(JaxBackend(), cells.places[member, cell], run - cells.starts[member, cell]),
        )
        rows = block(given, runs)
        return member, jnp.where(wanted == run, cell, length), rows  # Padding goes to no cell.

    tile = jax.jit(dealt(jax.vmap(one_block), layout.mesh))

    def add(turn: jax.Array, total: jax.Array) -> jax.Array:
        member, cell, rows = tile(turn * blocks + jnp.arange(blocks))
        return total.at[member[:, None], cell].add(rows.astype(total.dtype), mode="drop")

    shape = tile.eval_shape(jnp.arange(blocks))[2].shape[2:]
    tiles = -(-ends[-1] // blocks)
    return jax.lax.fori_loop(0, tiles, add, jnp.zeros((members, length, *shape)))
