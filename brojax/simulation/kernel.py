"""A simulator made ready to run: given cells of runs, it gives their summed costs and gradients.

    run    one decision at one place in the noise
    strip  the scenarios that a run is made for. They share its noise, which is drawn only once.
           A strip of one serves independent noise.
    lane   one run of one scenario
    row    what a lane gives for an output: its value, then what its gradient is made from
    cell   some runs of one strip, whose rows are summed
    tile   the runs that one call of the compiled program makes

A tile's shape owes nothing to the budget, the risk or the task, so solving, checking and evaluating
share their compilations. `tiling` chooses that shape, and `tile` has the program. The loop over
tiles is in `host`, or for a trace in `cells`.
"""

import copy
import functools
from collections.abc import Callable

import chex
import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Int, backend_for
from brojax.base.hashing import digest
from brojax.base.trees import PyTree
from brojax.rewrites.stratify import NoiseIndex
from brojax.simulation import external
from brojax.simulation.cells import Cells, FlatCells, Runs, pooled_sums
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.host import Fault as Fault
from brojax.simulation.host import HostLoop
from brojax.simulation.tile import Shared, tile_program
from brojax.simulation.tiling import Tiling

_CHEAP_WORK = 2**27  # Elements computed by the runs that nobody waits for.
_CHEAP_RUNS = 2**16, 2_000_000  # The range of those runs: a floor for accuracy, a cap for time.
# Up to this many coordinates, a kernel for costs alone computes gradients too. It then shares the
# solver's program, which saves a compilation.
_SMALL_DECISION = 64
_NO_BUDGET = 2**31  # More than a 32-bit counter of runs can reach.


class Kernel:
    """A simulator, ready to run on the host's cores, or inside a trace.

    Args:
        like, theta: Shaped like a decision, and like one θ.
        others: The task's other inputs. If any is traced, so is the work.
        gradient: Whether gradients are wanted, or only costs.
        fixed: Coordinates that cannot move. Their slopes count as zero, even if they are infinite.
        budget: The most simulations that will be asked of it.

    Attributes:
        xp: The namespace that its callers compute in.
        words, generator: The key's data, and its kind.
        log: The calls of an `External` simulator, or None for one in JAX.
        cost: The simulations in one lane.
        cheap: How many runs take well under a second. Defaults spend more only with a reason.
        differentiated: Whether the compiled program computes gradients, wanted or not.
        strip: The scenarios in a strip that is longer than one.
        fewest: The scenarios that make such a strip worth while.
        outputs: Which of the estimator's outputs are summed.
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
        budget: int = _NO_BUDGET,
    ) -> None:
        self.estimator, self.key, self.like, self.theta = estimator, key, like, theta
        self.mesh, self.gradient, self.budget = mesh, gradient, budget
        self.dimension, self.dtype = trees.size(like), trees.dtype_of(like)
        any_fixed = fixed is not None and (trees.is_traced(fixed) or fixed.any())
        self.fixed = fixed if any_fixed else None

        traits = estimator.traits(key, like, theta)
        if isinstance(self.fixed, np.ndarray) and traits.reversible:
            # Forward mode would spread a fixed coordinate's infinite slope to the others.
            traits = traits._replace(forward=False)
        self.traits = traits
        small = self.dimension <= _SMALL_DECISION
        self.differentiated = gradient or (traits.differentiable and small)

        self.xp: Backend = backend_for(estimator, key, like, others, traced=traits.traced)
        self.words = self.xp.asarray(jax.random.key_data(key))
        self.generator = jax.random.key_impl(key)

        self.log = external.log_of(estimator)
        self.cost = estimator.calls * (estimator.simulations(self.dimension) if gradient else 1)
        fewest, most = _CHEAP_RUNS
        cheap = min(max(_CHEAP_WORK // traits.work, fewest), most)
        self.cheap = external.CHEAP if self.log else cheap

        self._tiling = Tiling(traits, self.dimension, external=self.log is not None)
        self.strip, self.fewest = self._tiling.strip, self._tiling.fewest
        self.outputs = slice(len(estimator.outputs))
        self.fault: Fault | None = None
        self._executables: dict[tuple[int, int], jax.stages.Compiled] = {}

    def strip_for(self, scenarios: Int, runs: Int) -> int:
        """The strip for so many scenarios that share their noise, in a sample of so many runs."""
        return self.strip if self.xp.traced else self._tiling.strip_for(scenarios, runs)

    def only(self, output: int) -> "Kernel":
        """A kernel with the same program, that sums only one of its outputs."""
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
        words = self.words ^ digest(xp, seed, xp.arange(self.words.size))
        shared = Shared(estimator, words, self.like)
        flat = FlatCells.of(xp, cells._replace(points=cells.points.astype(self.dtype)))
        loop = self._in_trace if xp.traced else self._on_host
        sums = external.completed(estimator, lambda: loop(shared, flat, cells.thetas))
        if self.fault and self.log and self.log.fault:  # The log knows the call's own seed.
            call_seed, x, theta = self.log.fault
            self.fault = Fault(x, theta, in_cost=True, seed=call_seed)
        return sums.reshape(*cells.shape, *sums.shape[1:])

    def halves(self, rows: Array, runs: Int) -> Array:
        """Costs and gradients from sums over the two halves of `runs`, on the axis before last.

        Their mean over that axis is the mean over all runs. Each half's cost is the other's
        baseline, for an estimator that needs one.
        """
        if not self.gradient:
            return rows * (2 / runs)
        counts = self.xp.stack([runs - runs // 2, runs // 2])
        baselines = self.xp.ratio(rows[..., 0], counts)[..., ::-1]
        return self.estimator.combine(self.xp, rows, baselines) * (2 / runs)

    @property
    def _columns(self) -> int:
        return self.estimator.columns(self.dimension) if self.gradient else 1

    def _wanted(self, rows: Array) -> Array:
        """The outputs and columns that were asked for, with zero for fixed coordinates' slopes."""
        xp = self.xp
        rows = rows[..., self.outputs, : self._columns]
        if self.fixed is None:
            return rows
        is_fixed = xp.append(False, xp.resize(self.fixed, self._columns - 1))
        return xp.where(is_fixed, 0, rows)

    def _program(self, shared: Shared, runs: Runs, mesh: Mesh | None) -> jax.stages.Wrapped:
        """The tile's program. It gives up gradients that are not wanted, if JAX fails on them."""
        if self.differentiated:
            program = tile_program(shared, runs, self.generator, self.traits.forward, mesh)
            if self.gradient or _can_trace(program, shared, runs):
                return program
            self.differentiated = False
        return tile_program(shared, runs, self.generator, None, mesh)

    def _on_host(self, shared: Shared, cells: FlatCells, thetas: PyTree) -> Array:
        strip, effects = cells.draws.shape[1], self.traits.effects

        def compile_for(runs: Runs) -> Callable[[Runs], jax.Array]:
            shape = len(runs.points), strip
            if shape not in self._executables:
                program = self._program(shared, runs, self.mesh)
                self._executables[shape] = program.lower(shared, runs).compile()
            return functools.partial(self._executables[shape], shared)

        # A simulator that calls back to Python does real work for padding. An `External` does not.
        padded = not effects or self.log is not None or self.mesh is not None
        loop = HostLoop(
            cells,
            thetas,
            compile_for,
            self._wanted,
            self.like,
            tile=self._tiling.lanes(strip) // strip * (self.mesh.size if self.mesh else 1),
            run_size=self.dimension + strip * trees.size(self.theta) + len(NoiseIndex._fields),
            padded=padded,
            threaded=not effects and self.mesh is None,
        )
        outputs = len(self.estimator.outputs[self.outputs])
        total = np.zeros((len(cells.owner), strip, outputs, self._columns))
        self.fault = loop.add_to(total)
        return total

    def _in_trace(self, shared: Shared, cells: FlatCells, thetas: PyTree) -> Array:
        layout = self._tiling.layout(cells.draws.shape[1], self.budget, self.cost, self.mesh)
        first = np.zeros(layout.rows, int)
        runs = Runs(
            cells.points[first], trees.take(thetas, cells.draws[first]), cells.places[first]
        )
        traced = jax.make_jaxpr(self._program(shared, runs, None))(shared, runs)

        # Whatever the simulator closes over becomes an input, since members may differ in it.
        def block(inputs: PyTree, runs: Runs) -> jax.Array:
            constants, leaves = inputs
            program = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))
            return program(*leaves, *jax.tree.leaves(runs))[0]

        inputs = list(traced.consts), jax.tree.leaves(shared)
        return self._wanted(pooled_sums(block, layout, inputs, thetas, cells))


def _can_trace(program: jax.stages.Wrapped, *args: PyTree) -> bool:
    try:
        program.trace(*args)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
