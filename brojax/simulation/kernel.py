"""The compiled program for a simulator: costs and gradients for a tile of runs.

Each row of a tile has its own decision and place in the noise, and a strip of scenarios that share
that noise, so it is drawn once for them all. A strip of one serves independent noise. Neither shape
owes anything to the budget, the risk or the task, so solving, checking and evaluating share them.
"""

import collections
import copy
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Int, backend_for
from brojax.base.compiled import program_for
from brojax.base.hashing import digest
from brojax.base.trees import PyTree
from brojax.rewrites.stratify import NoiseIndex, stratified
from brojax.simulation import external, program
from brojax.simulation.cells import Cells, Layout, Table, advanced, pooled_sums
from brojax.simulation.devices import dealt
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.grid import tile_limit

_TILE_WORK = 2**22  # Elements computed by one call: a millisecond or so, which hides its overhead.
_BLOCK = 2**16  # The most inputs that a thread prepares at once, if a tile has fewer.
_CHEAP_WORK = 2**27  # And by the runs that nobody waits for.
_STRIP = 64  # Scenarios that leave noise a small part of the work, and pad small samples little.
_WIDER = 4  # The factor on that for a sample so large that a further compilation pays.
_LARGE = 2**20
_LOOKUPS = 128  # In a tile of an External. Each takes microseconds, and the tile a millisecond.
_STEP = 8  # Between the sizes of tiles that must not be padded.
_SHARES = 128  # In a trace, a tile is at most this share of the budget, so padding stays small.


class Fault(NamedTuple):
    """A run that gave a NaN or an infinity."""

    x: PyTree
    theta: PyTree
    in_cost: bool
    seed: int | None = None


class Kernel:
    """A simulator, ready to run on the host's cores, or inside a trace.

    Args:
        like, theta: Shaped like a decision, and like one θ.
        fixed: Coordinates that cannot move. Their slopes count as zero, even if they are infinite.
        others: The task's other inputs. If any is traced, so is the work.
        budget: The most simulations that will be asked of it.

    Attributes:
        xp: The namespace that its callers compute in.
        cost: The simulations in one run of a cell's scenario.
        cheap: How many runs take well under a second. Defaults spend more only with a reason.
        strip: The scenarios in a strip that is longer than one.
        fewest: The scenarios that make such a strip worth while.
        fault: On the host, the first run at fault in the latest sum.
    """

    def __init__(
        self,
        estimator: Pathwise,
        key: chex.PRNGKey,
        like: PyTree,
        theta: PyTree,
        mesh: Mesh | None = None,
        others: PyTree = None,
        *,
        gradient: bool = True,
        fixed: Array | None = None,
        budget: int = 2**31,
    ) -> None:
        self.estimator, self.like, self.mesh, self.gradient = estimator, like, mesh, gradient
        self.key, self.theta, self.budget = key, theta, budget
        traits = estimator.traits(key, like, self.theta)
        self.fixed = (
            fixed if fixed is not None and (trees.is_traced(fixed) or fixed.any()) else None
        )
        if isinstance(self.fixed, np.ndarray) and traits.reversible:
            traits = traits._replace(forward=False)  # Which would spread an infinity to the rest.
        self.traits = traits
        self.xp: Backend = backend_for(estimator, key, like, others, traced=traits.traced)
        self.words = self.xp.asarray(jax.random.key_data(key))
        self.generator = jax.random.key_impl(key)
        self.dimension, self.dtype = trees.size(like), trees.dtype_of(like)
        self.cost = estimator.calls * (estimator.simulations(self.dimension) if gradient else 1)
        self.cheap = min(max(_CHEAP_WORK // traits.work, 2**16), 2_000_000)
        self.fault: Fault | None = None
        self.log = external.log_of(estimator)
        self.cheap = external.CHEAP if self.log else self.cheap

        # A large decision pays for gradients only if they are wanted.
        self.differentiated = gradient or (traits.differentiable and self.dimension <= 64)
        self.strip = min(_STRIP, self._tile(1)) if traits.random and not traits.effects else 1
        # On a CPU, a strip that is mostly empty still beats drawing the noise again.
        self.fewest = 8 if jax.default_backend() == "cpu" else max(self.strip // 2, 8)
        self.outputs = slice(len(estimator.outputs))
        self._executables: dict[tuple[int, int], Any] = {}

    def strip_for(self, scenarios: Int, runs: Int) -> int:
        """The strip for so many scenarios that share their noise, in a sample of so many runs."""
        wide = _WIDER * _STRIP
        large = not self.xp.traced and runs >= _LARGE and scenarios >= 4 * wide
        return (
            wide if large and self.strip == _STRIP and self._tile(wide) >= 16 * wide else self.strip
        )

    def _tile(self, strip: int) -> int:
        """Its lanes. Those of a strip skip the work of drawing noise, so more of them fit."""
        tile = _LOOKUPS if self.log else tile_limit(self.traits, self.dimension)
        if jax.default_backend() == "cpu":
            tile = min(
                tile, min(max(_TILE_WORK // self.traits.work, 64), 4096) * max(strip // 16, 1)
            )
        return 2 ** (tile.bit_length() - 1)

    def only(self, output: int) -> "Kernel":
        """The same program, for one of its outputs."""
        kernel = copy.copy(self)
        kernel.outputs = slice(output, output + 1)
        return kernel

    def sums(self, cells: Cells, seed: Int, width: Array | None = None) -> Array:
        """For each cell, scenario and output, the sum of its runs' rows.

        Args:
            seed: Different seeds give independent noise.
            width: How far `Differences` probes, if not as far as it was told.
        """
        chex.assert_shape(cells.points, (None, self.dimension))
        xp, estimator = self.xp, self.estimator
        if width is not None and isinstance(estimator, Differences):
            estimator = estimator._replace(width=trees.unravel(self.like, width))
        inputs = estimator, self.words ^ digest(xp, seed, xp.arange(self.words.size)), self.like
        parts = map(np.shape, (cells.owner, cells.repeats, *cells.place))
        shape = np.broadcast_shapes(cells.draws.shape[:-1], *parts)
        table = Table.of(xp, cells._replace(points=cells.points.astype(self.dtype)), shape)
        run = self._in_trace if xp.traced else self._on_host
        sums = external.completed(estimator, lambda: run(inputs, cells.thetas, table))
        if self.fault and self.log and self.log.fault:
            self.fault = Fault(*self.log.fault[1:], True, self.log.fault[0])
        return sums.reshape(*shape, *sums.shape[1:])

    def halves(self, rows: Array, runs: Int) -> Array:
        """Costs and gradients from sums over the two halves of `runs`, on the axis before last."""
        if not self.gradient:
            return rows * (2 / runs)
        counts = self.xp.stack([runs - runs // 2, runs // 2])
        others = self.xp.ratio(rows[..., 0], counts)[..., ::-1]
        return self.estimator.combine(self.xp, rows, others) * (2 / runs)

    @property
    def _columns(self) -> int:
        return self.estimator.columns(self.dimension) if self.gradient else 1

    def _wanted(self, rows: Array) -> Array:
        xp, rows = self.xp, rows[..., self.outputs, : self._columns]
        if self.fixed is None:
            return rows
        return xp.where(xp.append(False, xp.resize(self.fixed, self._columns - 1)), 0, rows)

    def _in_trace(self, inputs: Any, thetas: PyTree, table: Table) -> Array:
        strip, devices = table.draws.shape[1], self.mesh.size if self.mesh else 1
        tile = self._tile(strip)
        rows = min(tile // strip, 64 if strip == 1 else 8)

        def blocks(members: int) -> int:
            lanes = min(
                tile, max(members, 4) * self.budget * min(strip, 4) // (self.cost * _SHARES)
            )
            return max(lanes // (rows * strip), 1) * devices

        # Whatever the simulator closes over becomes an input, since members may differ in it.
        first = np.zeros(rows, int)
        lanes = table.points[first], trees.take(thetas, table.draws[first]), table.places[first]
        traced = jax.make_jaxpr(self._program((*inputs, *lanes), None))(*inputs, *lanes)

        def block(own: tuple[list[Any], list[Any]], *lanes: Any) -> jax.Array:
            run = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, own[0]))
            return run(*own[1], *jax.tree.leaves(lanes))[0]

        own = list(traced.consts), jax.tree.leaves(inputs)
        layout = Layout(rows, blocks, self.mesh, pooled=not traced.effects)
        return self._wanted(pooled_sums(block, layout, own, thetas, table))

    def _on_host(self, inputs: Any, thetas: PyTree, table: Table) -> Array:
        xp, strip, count = self.xp, table.draws.shape[1], int(table.starts[-1])
        tile = self._tile(strip) // strip * (self.mesh.size if self.mesh else 1)

        def prepare(first: int, length: int) -> tuple[Array, tuple[Any, ...]]:
            run = np.minimum(first + np.arange(length + -length % tile), count - 1)
            cell = np.searchsorted(table.starts, run, "right") - 1
            places = advanced(xp, table.places[cell], run - table.starts[cell])
            lanes = table.points[table.owner[cell]], trees.take(thetas, table.draws[cell]), places
            return cell[:length], lanes

        def run(first: int) -> tuple[Array, Array, Fault | None]:
            with xp.context():
                cell, lanes = prepare(first, min(count - first, block))
                tiles = (trees.take(lanes, own) for own in self._tiles(len(cell), tile))
                rows = [np.asarray(executable(own)(*inputs, *own)) for own in tiles]
                rows = self._wanted(np.concatenate(rows)[: len(cell)])
                starts = np.flatnonzero(np.append(True, cell[1:] != cell[:-1]))
                sums = np.add.reduceat(rows, starts, dtype=float)
                return (
                    cell[starts],
                    sums,
                    None if np.isfinite(sums).all() else self._blame(lanes, rows),
                )

        def executable(lanes: tuple[Any, ...]) -> Any:
            if (shape := (len(lanes[0]), strip)) not in self._executables:
                program = self._program((*inputs, *lanes), self.mesh)
                self._executables[shape] = program.lower(*inputs, *lanes).compile()
            return self._executables[shape]

        # Preparing lanes holds Python's lock, and costs less for several small tiles at once.
        most = _BLOCK // (self.dimension + strip * trees.size(self.theta) + len(NoiseIndex._fields))
        block = tile * max(min(count // 8, most) // tile, 1)
        self.fault, firsts = None, range(0, count, block)
        outputs = len(self.estimator.outputs[self.outputs])
        total = np.zeros((len(table.owner), strip, outputs, self._columns))
        alone = len(firsts) < 2 or self.traits.effects or self.mesh is not None
        if not alone:  # Before the threads need it.
            executable(prepare(0, 1)[1])
        for cell, sums, fault in map(run, firsts) if alone else _on_all_cores(run, firsts):
            total[cell] += sums
            self.fault = self.fault or fault
        return total

    def _tiles(self, count: int, tile: int) -> Iterator[slice]:
        """The last is padded, unless the simulator calls Python, where a run is real work."""
        first, exact = 0, self.traits.effects and not (self.log or self.mesh)
        while first < count:
            while exact and first + tile > count:
                tile = max(tile // _STEP, 1)
            yield np.s_[first : (first := first + tile)]

    def _program(self, arguments: tuple[Any, ...], mesh: Mesh | None) -> Any:
        def build(differentiated: bool) -> Any:
            forward = self.traits.forward if differentiated else None
            return program_for(
                _kernel, *arguments, generator=self.generator, forward=forward, mesh=mesh
            )

        if self.differentiated and not self.gradient:
            try:
                build(True).trace(*arguments)
            except (NotImplementedError, TypeError, ValueError):  # Costs need no derivative.
                self.differentiated = False
        return build(self.differentiated)

    def _blame(self, lanes: tuple[Any, ...], rows: Array) -> Fault | None:
        bad = ~np.isfinite(rows).all(2)
        in_cost = bool(bad[..., 0].any())
        row, scenario = np.divmod(np.argmax(bad[..., 0] if in_cost else bad.any(2)), bad.shape[1])
        x = trees.unravel(self.like, lanes[0][row])
        return Fault(x, trees.take(lanes[1], (row, scenario)), in_cost) if bad.any() else None


def _kernel(
    estimator: Pathwise,
    words: jax.Array,
    like: PyTree,
    *lanes: Any,
    generator: Any,
    forward: bool | None,
    mesh: Mesh | None,
) -> jax.Array:
    def one(key: chex.PRNGKey, point: jax.Array, theta: PyTree) -> jax.Array:
        if forward is None:
            run = program.accelerated(estimator.simulate)
            return estimator.outputs_of(run(key, trees.unravel(like, point), theta), like)[:, None]
        return estimator.row(key, point, like, theta, forward)

    def row(place: NoiseIndex, point: jax.Array, thetas: PyTree) -> jax.Array:
        run = functools.partial(stratified, one, jax.random.wrap_key_data(words, impl=generator))
        if len(jax.tree.leaves(thetas)[0]) == 1:  # An axis of one would only slow XLA down.
            return run(place, point, trees.take(thetas, 0))[None]
        return jax.vmap(run, (None, None, 0))(place, point, thetas)

    def tile(points: jax.Array, thetas: PyTree, places: jax.Array) -> jax.Array:
        if isinstance(estimator, Differences):  # Its rows share x, and so its projected probes.
            return jax.vmap(row, (0, None, 0))(NoiseIndex(*places.T), points[0], thetas)
        return jax.vmap(row)(NoiseIndex(*places.T), points, thetas)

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
