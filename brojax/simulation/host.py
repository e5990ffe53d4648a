"""The loop that makes a kernel's runs outside a trace: in NumPy, on a thread for each core."""

import collections
import dataclasses
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, NumPyBackend
from brojax.base.trees import PyTree
from brojax.simulation.cells import FlatCells, Runs, advanced

Output = TypeVar("Output")

# Preparing runs holds Python's lock, and costs less for several tiles at once. So a thread's task
_TASK_INPUTS = 2**16  # has up to this many numbers of input,
_FEWEST_TASKS = 8  # while that leaves so many tasks for the cores to share.
_QUEUED = 4  # Tasks for each core that are started ahead. More would only hold more memory.
_SHRINK = 8  # The ratio of the sizes of unpadded tiles. Each size is compiled.


class Fault(NamedTuple):
    """A run that gave a NaN or an infinity, in its cost or else in its gradient."""

    x: PyTree
    theta: PyTree
    in_cost: bool
    seed: int | None = None  # Of an `External`'s call.


class _Part(NamedTuple):
    """One task's sums, and the cells that they belong to."""

    cells: Array
    sums: Array
    fault: Fault | None


@dataclasses.dataclass(frozen=True)
class HostLoop:
    """All the runs of some cells, cut into tasks, and those into tiles.

    Attributes:
        compile: Gives the compiled function for tiles of the shape of its argument.
        wanted: Picks what is to be summed from that function's rows.
        like: Shaped like a decision.
        tile: The runs in a tile.
        run_size: The numbers in one run's input.
        padded: Whether the last tile may be filled up with repeats.
        threaded: Whether tiles may run at the same time.
    """

    cells: FlatCells
    thetas: PyTree
    compile: Callable[[Runs], Callable[[Runs], jax.Array]]
    wanted: Callable[[Array], Array]
    like: PyTree
    tile: int
    run_size: int
    padded: bool
    threaded: bool

    @property
    def _count(self) -> int:
        return int(self.cells.starts[-1])

    @property
    def _task_length(self) -> int:
        most = min(self._count // _FEWEST_TASKS, _TASK_INPUTS // self.run_size)
        return self.tile * max(most // self.tile, 1)

    def add_to(self, total: np.ndarray) -> Fault | None:
        """Add each cell's rows to its entry of `total`, and give the first run at fault."""
        firsts = range(0, self._count, self._task_length)
        if self.threaded and len(firsts) > 1:
            self.compile(self._runs(0, 1)[1])  # Once, before the threads need it.
            parts = _on_all_cores(self._task, firsts)
        else:
            parts = map(self._task, firsts)
        fault = None
        for part in parts:
            total[part.cells] += part.sums
            fault = fault or part.fault
        return fault

    def _runs(self, first: int, length: int) -> tuple[Array, Runs]:
        """The cell of each of these runs, and their inputs, padded to whole tiles."""
        cells, padding = self.cells, -length % self.tile
        run = np.minimum(first + np.arange(length + padding), self._count - 1)
        cell = np.searchsorted(cells.starts, run, "right") - 1
        places = advanced(NumPyBackend(), cells.places[cell], run - cells.starts[cell])
        thetas = trees.take(self.thetas, cells.draws[cell])
        return cell[:length], Runs(cells.points[cells.owner[cell]], thetas, places)

    def _task(self, first: int) -> _Part:
        with NumPyBackend().context():
            cell, runs = self._runs(first, min(self._count - first, self._task_length))
            tiles = (trees.take(runs, span) for span in self._spans(len(cell)))
            results = [np.asarray(self.compile(tile)(tile)) for tile in tiles]
            rows = self.wanted(np.concatenate(results)[: len(cell)])
            starts = np.flatnonzero(np.append(True, cell[1:] != cell[:-1]))
            sums = np.add.reduceat(rows, starts, dtype=float)
            fault = None if np.isfinite(sums).all() else self._blame(runs, rows)
            return _Part(cell[starts], sums, fault)

    def _spans(self, count: int) -> Iterator[slice]:
        """The runs of each tile. If there may be no padding, the last tiles are smaller."""
        first, tile = 0, self.tile
        while first < count:
            while not self.padded and first + tile > count:
                tile = max(tile // _SHRINK, 1)
            yield slice(first, first + tile)
            first += tile

    def _blame(self, runs: Runs, rows: Array) -> Fault | None:
        """The first run with a bad cost, or else the first with a bad gradient."""
        bad = np.asarray(~np.isfinite(rows).all(2))  # By run, scenario and column.
        if not bad.any():
            return None
        in_cost = bool(bad[..., 0].any())
        run, scenario = np.argwhere(bad[..., 0] if in_cost else bad.any(2))[0]
        x = trees.unravel(self.like, runs.points[run])
        return Fault(x, trees.take(runs.thetas, (run, scenario)), in_cost)


def _on_all_cores(function: Callable[[int], Output], inputs: range) -> Iterator[Output]:
    """`map`, on a thread for each core, since XLA runs one tile on about one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def task(value: int) -> Output:
        with jax.enable_x64(x64):  # The setting may be the calling thread's alone.
            return function(value)

    pending: collections.deque[Future[Output]] = collections.deque()
    with ThreadPoolExecutor(cores) as pool:
        for value in inputs:
            pending.append(pool.submit(task, value))
            if len(pending) > _QUEUED * (cores or 1):
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
