"""The runs to make, as a table of cells, and the loop that makes them inside a trace.

Under `vmap` a loop runs until its slowest member ends, and members ask for very different numbers
of runs. So the loop has a batching rule of its own, which deals all members' runs into one queue.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from brojax.base.arrays import Array, Backend, Int, JaxBackend
from brojax.base.hashing import digest
from brojax.base.trees import PyTree
from brojax.rewrites.stratify import NoiseIndex
from brojax.simulation.devices import dealt


class Cells(NamedTuple):
    """Each cell is the sum of `repeats` runs, for each of a strip of scenarios that share them.

    Attributes:
        points, thetas: Raveled decisions, and draws of θ, each on a leading axis.
        owner: Each cell's row of `points`.
        draws: On a last axis, its strip's rows of `thetas`.
        place: Its first run's. Where `place.runs` is zero, the runs are plainly independent.
    """

    points: Array
    owner: Int
    thetas: PyTree
    draws: Array
    place: NoiseIndex
    repeats: Int


class Table(NamedTuple):
    """Cells in a row, apart from their draws."""

    points: Array
    owner: Array
    draws: Array
    places: Array
    starts: Array  # The runs before each cell, and then their total.

    @classmethod
    def of(cls, xp: Backend, cells: Cells, shape: tuple[int, ...]) -> "Table":
        """From cells whose fields broadcast to `shape`."""
        owner, repeats, *place = (
            xp.broadcast_to(part, shape).ravel()
            for part in (cells.owner, cells.repeats, *map(xp.words, cells.place))
        )
        index = xp.broadcast_to(cells.draws, (*shape, cells.draws.shape[-1]))
        starts = xp.concatenate([xp.zeros(1, int), xp.cumsum(repeats)])
        return cls(
            cells.points,
            owner,
            index.reshape(len(owner), index.shape[-1]),
            xp.stack(place, 1),
            starts,
        )


def advanced(xp: Backend, places: Array, runs: Array) -> Array:
    """The places that are so many runs on from these."""
    stream, scenario, scenarios, run, count = places.T
    run, plain = run + xp.words(runs), count == 0
    stream = xp.where(plain, digest(xp, stream, run), stream)
    return xp.stack([stream, scenario, scenarios, run * ~plain, count + plain], 1)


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


def pooled_sums(
    block: Callable[..., jax.Array], layout: Layout, inputs: PyTree, thetas: PyTree, table: Table
) -> jax.Array:
    """Each cell's sum of the rows that `block(inputs, points, thetas, places)` gives."""
    shared = jax.tree.map(lambda _: False, (inputs, thetas))
    tables = jax.tree.map(lambda leaf: leaf[None], table)
    return _pooled(block, layout, shared)((inputs, thetas), tables)[0]


def _pooled(block: Callable[..., jax.Array], layout: Layout, mapped: PyTree) -> Callable[..., Any]:
    """For tables with a leading axis of members, which the `mapped` arguments have too."""
    alone = functools.partial(_sums, block, layout, mapped)
    if not layout.pooled:
        return alone
    function = jax.custom_batching.custom_vmap(alone)

    @function.def_vmap
    def rule(size: int, batched: Any, arguments: PyTree, tables: Table) -> tuple[jax.Array, bool]:
        members = tables.starts.shape[-2]

        def merged(leaf: jax.Array, outer: bool, inner: bool = True) -> jax.Array:
            if not (outer or inner):
                return leaf
            leaf = leaf if outer else leaf[None]
            leaf = leaf if inner else leaf[:, None]
            return jnp.broadcast_to(leaf, (size, members, *leaf.shape[2:])).reshape(
                size * members, *leaf.shape[2:]
            )

        both = jax.tree.map(lambda outer, inner: outer or inner, batched[0], mapped)
        sums = _pooled(block, layout, both)(
            jax.tree.map(merged, arguments, batched[0], mapped),
            jax.tree.map(merged, tables, batched[1]),
        )
        return sums.reshape(size, members, *sums.shape[1:]), True

    return function


def _sums(
    block: Callable[..., jax.Array], layout: Layout, mapped: Any, arguments: Any, tables: Table
) -> jax.Array:
    (inputs, thetas), (members, cells) = arguments, tables.owner.shape
    counts = -(-tables.starts[:, -1] // layout.rows)
    ends, blocks = jnp.cumsum(counts), layout.blocks(members)

    def one(number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        member = jnp.minimum(jnp.sum(ends <= number), members - 1)
        wanted = (number - ends[member] + counts[member]) * layout.rows + jnp.arange(layout.rows)
        run = jnp.minimum(wanted, tables.starts[member, -1] - 1)

        def halve(turn: jax.Array, cell: jax.Array) -> jax.Array:
            further = jnp.minimum(cell + (1 << cells.bit_length() - 1 - turn), cells - 1)
            return jnp.where(tables.starts[member, further] <= run, further, cell)

        cell = jax.lax.fori_loop(0, cells.bit_length(), halve, jnp.zeros_like(run))
        index = tables.draws[member, cell]
        rows = block(
            jax.tree.map(lambda leaf, own: leaf[member] if own else leaf, inputs, mapped[0]),
            tables.points[member, tables.owner[member, cell]],
            jax.tree.map(lambda v, own: v[member, index] if own else v[index], thetas, mapped[1]),
            advanced(JaxBackend(), tables.places[member, cell], run - tables.starts[member, cell]),
        )
        return member, jnp.where(wanted == run, cell, cells), rows

    tile = jax.jit(dealt(jax.vmap(one), layout.mesh))

    def add(turn: jax.Array, total: jax.Array) -> jax.Array:
        member, cell, rows = tile(turn * blocks + jnp.arange(blocks))
        return total.at[member[:, None], cell].add(rows.astype(total.dtype), mode="drop")

    shape = tile.eval_shape(jnp.arange(blocks))[2].shape[2:]
    return jax.lax.fori_loop(0, -(-ends[-1] // blocks), add, jnp.zeros((members, cells, *shape)))
