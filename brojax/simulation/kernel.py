"""The one compiled program for a simulator: costs and gradients for a flat tile of runs.

Each lane of a tile has its own decision, θ and place in the noise. So the tile's shape owes nothing
to the budget, the risk or the task, and solving, checking and evaluating share one compilation.
"""

import collections
import copy
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from brojax import trees
from brojax.arrays import Array, Host, digest, namespace
from brojax.compiled import program_for
from brojax.rewrites.spread import Place, spread
from brojax.simulation import program
from brojax.simulation.devices import dealt
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.grid import tile_limit
from brojax.trees import PyTree

_TILE_WORK = 2**22  # Elements computed by one call: a millisecond or so, which hides its overhead.
_BLOCK = 2**16  # The most inputs that a thread prepares at once, if a tile has fewer.
_CHEAP_WORK = 2**27  # And by the runs that nobody waits for.


class Lanes(NamedTuple):
    """Runs on a leading axis. `points` may be one raveled decision for them all."""

    cell: Array  # Which sum each run is added to, in rising order.
    points: Array
    thetas: PyTree
    place: Place


class Fault(NamedTuple):
    """A run that gave a NaN or an infinity."""

    x: PyTree
    theta: PyTree
    in_cost: bool


class Kernel:
    """A simulator, ready to run on the host's cores, or inside a trace.

    Args:
        like, theta: Shaped like a decision, and like one θ.
        fixed: Coordinates that cannot move. Their slopes count as zero, even if they are infinite.
        others: The task's other inputs. If any is traced, so is the work.

    Attributes:
        xp: The namespace that its callers compute in.
        cheap: How many runs take well under a second. Defaults spend more only with a reason.
        fault: On the host, the first run at fault in the latest sum.
    """

    def __init__(
        self,
        estimator: Pathwise,
        key: jax.Array,
        like: PyTree,
        theta: PyTree,
        mesh: Mesh | None = None,
        others: Any = None,
        *,
        gradient: bool = True,
        fixed: Array = None,
    ) -> None:
        self.estimator, self.like, self.mesh, self.gradient = estimator, like, mesh, gradient
        self.key, self.theta = key, theta
        traits = estimator._traits(key, like, self.theta)
        self.fixed = (
            fixed if fixed is not None and (trees.is_traced(fixed) or fixed.any()) else None
        )
        if isinstance(self.fixed, np.ndarray) and traits.reversible:
            traits = traits._replace(forward=False)  # Which would spread an infinity to the rest.
        self.traits = traits
        self.xp: Host = namespace(estimator, key, like, others, traced=traits.traced)
        self.words = self.xp.asarray(jax.random.key_data(key))
        self.generator = jax.random.key_impl(key)
        self.dimension, self.dtype = trees.size(like), trees.dtype_of(like)
        self.cost = estimator._simulations(self.dimension) if gradient else 1
        self.cheap = min(max(_CHEAP_WORK // traits.work, 2**16), 2_000_000)
        self.fault: Fault | None = None

        # A large decision pays for gradients only if they are wanted.
        self.differentiated = gradient or (traits.differentiable and self.dimension <= 64)
        tile = tile_limit(traits, self.dimension)
        if jax.default_backend() == "cpu":
            tile = min(tile, max(_TILE_WORK // traits.work, 64), 1024 if self.xp.traced else 4096)
        self.tile = 2 ** (tile.bit_length() - 1) * (mesh.size if mesh else 1)
        self.outputs = slice(len(estimator.outputs))
        self._executable: Any = None

    def only(self, output: int) -> "Kernel":
        """The same program, for one of its outputs."""
        kernel = copy.copy(self)
        kernel.outputs = slice(output, output + 1)
        return kernel

    def sums(
        self,
        cells: int,
        count: Any,
        seed: Any,
        lanes: Callable[[Array], Lanes],
        width: Array = None,
    ) -> Array:
        """Make runs 0 to `count` − 1, and add up in each cell their outputs' rows, side by side.

        Args:
            seed: Different seeds give independent noise.
            width: How far `Differences` probes, if not as far as it was told.
        """
        xp, estimator = self.xp, self.estimator
        if width is not None and isinstance(estimator, Differences):
            estimator = estimator._replace(width=trees.unravel(self.like, width))
        words = self.words ^ digest(xp, seed, xp.arange(self.words.size))
        columns = estimator._columns(self.dimension) if self.gradient else 1
        total = xp.zeros((cells, len(estimator.outputs[self.outputs]) * columns))

        def wanted(rows: Array) -> Array:
            rows = rows[:, self.outputs, :columns]
            if self.fixed is not None:
                rows = xp.where(xp.append(False, xp.resize(self.fixed, columns - 1)), 0, rows)
            return rows.reshape(len(rows), -1)

        def tiles(first: Any, most: int) -> tuple[Lanes, list[tuple[Any, ...]]]:
            """Up to `most` runs, and the program's inputs for each tile of them."""
            length = xp.room(xp.minimum(count - first, most), most)
            own = lanes(xp.minimum(first + xp.arange(length), count - 1))
            points = xp.broadcast_to(own.points.astype(self.dtype), (length, self.dimension))
            arrays = points, own.thetas, own.place.stacked(xp, length)
            if short := -length % self.tile:
                arrays = trees.take(arrays, np.minimum(np.arange(length + short), length - 1))
            parts = (
                trees.take(arrays, np.s_[at : at + self.tile]) for at in range(0, length, self.tile)
            )
            return own._replace(points=points), [
                (estimator, words, self.like, *part) for part in parts
            ]

        if xp.traced:

            def add(state: tuple[Any, Array]) -> tuple[Any, Array]:
                own, [inputs] = tiles(state[0], self.tile)
                cell = jnp.where(state[0] + jnp.arange(self.tile) < count, own.cell, cells)
                rows = wanted(self._program(inputs)(*inputs)).astype(total.dtype)
                return state[0] + self.tile, state[1].at[cell].add(rows, mode="drop")

            return xp.loop(lambda state: state[0] < count, add, (0, total))[1]

        def run(first: int) -> tuple[Array, Array, Fault | None]:
            with xp.context():
                own, inputs = tiles(first, block)
                rows = np.concatenate([np.asarray(self._executable(*each)) for each in inputs])
                rows = wanted(rows[: count - first])
                starts = np.flatnonzero(np.diff(own.cell, prepend=-1))
                sums = np.add.reduceat(rows, starts, dtype=float)
                return (
                    own.cell[starts],
                    sums,
                    None if np.isfinite(sums).all() else self._blame(own, rows, columns),
                )

        if self._executable is None:
            [inputs] = tiles(0, self.tile)[1]
            self._executable = self._program(inputs).lower(*inputs).compile()
        # Preparing lanes holds Python's lock, and costs less for several small tiles at once.
        most = _BLOCK // (self.dimension + trees.size(self.theta) + len(Place._fields))
        block = self.tile * max(min(int(count) // 8, most) // self.tile, 1)
        self.fault, firsts = None, range(0, int(count), block)
        alone = len(firsts) == 1 or self.traits.effects or self.mesh is not None
        for cell, sums, fault in map(run, firsts) if alone else _on_all_cores(run, firsts):
            total[cell] += sums
            self.fault = self.fault or fault
        return total

    def halves(self, rows: Array, runs: Any) -> Array:
        """Costs and gradients from sums over the two halves of `runs`, on the axis before last."""
        if not self.gradient:
            return rows * (2 / runs)
        counts = self.xp.stack([runs - runs // 2, runs // 2])
        others = self.xp.ratio(rows[..., 0], counts)[..., ::-1]
        return self.estimator._combine(self.xp, rows, others) * (2 / runs)

    def _program(self, inputs: tuple[Any, ...]) -> Any:
        def build(differentiated: bool) -> Any:
            forward = self.traits.forward if differentiated else None
            return program_for(
                _kernel, *inputs, generator=self.generator, forward=forward, mesh=self.mesh
            )

        if self.differentiated and not self.gradient:
            try:
                build(True).trace(*inputs)
            except (NotImplementedError, TypeError, ValueError):  # Costs need no derivative.
                self.differentiated = False
        return build(self.differentiated)

    def _blame(self, lanes: Lanes, rows: Array, columns: int) -> Fault | None:
        bad = ~np.isfinite(rows).reshape(len(rows), -1, columns).all(1)
        in_cost = bool(bad[:, 0].any())
        lane = np.argmax(bad[:, 0] if in_cost else bad.any(1))
        x = trees.unravel(self.like, lanes.points[lane])
        return Fault(x, trees.take(lanes.thetas, lane), in_cost) if bad.any() else None


def _kernel(
    estimator: Pathwise,
    words: jax.Array,
    like: PyTree,
    *lanes: Any,
    generator: Any,
    forward: bool | None,
    mesh: Mesh | None,
) -> jax.Array:
    def row(key: jax.Array, point: jax.Array, theta: PyTree) -> jax.Array:
        if forward is None:
            run = program.accelerated(estimator.simulate)
            return estimator._plain(run(key, trees.unravel(like, point), theta), like)[:, None]
        return estimator._row(key, point, like, theta, forward)

    def tile(points: jax.Array, thetas: PyTree, places: jax.Array) -> jax.Array:
        run = functools.partial(spread, row, jax.random.wrap_key_data(words, impl=generator))
        if isinstance(estimator, Differences):  # Its lanes share x, and so its projected probes.
            return jax.vmap(run, (0, None, 0))(Place(*places.T), points[0], thetas)
        return jax.vmap(run)(Place(*places.T), points, thetas)

    return dealt(tile, mesh)(*lanes)


def _on_all_cores(function: Callable[[int], Any], inputs: range) -> Iterator[Any]:
    """`map`, on a thread for each core, since XLA runs one tile on about one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def task(value: int) -> Any:
        with jax.enable_x64(wide):  # The setting may be the calling thread's alone.
            return function(value)

    pending: collections.deque[Future[Any]] = collections.deque()
    with ThreadPoolExecutor(cores) as pool:
        for value in inputs:
            pending.append(pool.submit(task, value))
            if len(pending) > 4 * (cores or 1):
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
