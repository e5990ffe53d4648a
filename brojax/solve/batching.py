"""Making a `Batch` from plain simulators, starts, constraints and draws.

Problems differ either in the arrays that their simulators hold, as groups and windows do, or in a
known condition. This is the one part of the library's inside that the applications may import.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.base.functions import Function
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Model, Posterior
from brojax.search import candidates
from brojax.sets import Box, ConstraintLike, Region, as_constraint
from brojax.simulation.estimators import Differences, Pathwise, as_estimator
from brojax.simulation.external import External
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solve.batch import MEASUREMENTS, PARTS, Batch, BatchOptions, Stack

CAPACITY = 128  # The most cases in a batch. Fewer are padded to it, so that all share a program.
POOL = 2048  # The most draws that a problem chooses its scenarios from.


class Case(NamedTuple):
    """One problem of a batch.

    Attributes:
        draws: Of θ, of equal weight, and in `PARTS` independent blocks, such as four chains.
        fit: The best-fit θ, as one draw.
    """

    simulate: Simulator
    start: PyTree
    constraint: ConstraintLike
    draws: PyTree
    fit: PyTree


def is_batchable(simulate: Simulator) -> bool:
    """Whether it is a JAX function that returns a cost, bare or wrapped in `Differences`."""
    estimator = as_estimator(simulate)
    is_external = isinstance(estimator.simulate.partial.func, External)
    return not is_external and type(estimator) in (Pathwise, Differences)


def signature(simulate: Simulator, start: PyTree, constraint: ConstraintLike) -> Hashable:
    """Equal for problems that can share a batch. Of their sets, only boxes may differ."""
    constraint, start = as_constraint(constraint), trees.as_decision(start)
    leaves, structure = jax.tree.flatten((as_estimator(simulate), constraint, start))
    fixed = [] if type(constraint) is Box else jax.tree.leaves(constraint)
    return structure, tuple(map(np.shape, leaves)), *(np.asarray(leaf).tobytes() for leaf in fixed)


def fingerprint(
    key: chex.PRNGKey,
    simulate: Simulator,
    start: PyTree,
    theta: PyTree,
    model: Callable[..., object] | None,
    data: tuple[object, ...],
) -> Hashable:
    """A value that changes if the simulator or the model would now compute something else."""
    estimator = as_estimator(simulate).prepare(key, trees.as_decision(start), theta)
    return jax.tree.structure((estimator, model and Model.bind(model, data, {})))


def of_cases(
    key: chex.PRNGKey, cases: Sequence[Case], options: BatchOptions, smooth: bool
) -> Batch:
    """A batch of up to `CAPACITY` cases that have one `signature`.

    Args:
        smooth: Whether a small fixed sample has a gradient to follow.
    """
    like = trees.as_decision(cases[0].start)
    constraints = [as_constraint(case.constraint) for case in cases]
    region = Region(NumPyBackend(), constraints[0].prepare(like), like)
    if type(region.constraint) is Box:
        for constraint in constraints[1:]:
            constraint.validate(like)
    bounds = np.array([constraint.bounds(like) for constraint in constraints], float).swapaxes(0, 1)
    starts = np.array([trees.ravel(trees.as_decision(case.start), np) for case in cases], float)
    with NumPyBackend().context():
        for row, start in enumerate(starts):
            bounded = region if region.curved else region.within(*bounds[:, row])
            starts[row] = candidates.rounded(bounded, bounded.project(start))

    simulators = [as_estimator(case.simulate).simulate for case in cases]
    simulators += simulators[:1] * (CAPACITY - len(cases))
    simulate = jax.tree_util.Partial(_run_case, jax.device_put(_stacked(simulators)))
    draws, fits = _stacked([case.draws for case in cases]), _stacked([case.fit for case in cases])
    kernel = _kernel(key, simulate, region, trees.take(draws, (0, 0)), smooth)
    return Batch(Stack(kernel, region, bounds, starts, draws, fits), options)


def of_conditions(
    key: chex.PRNGKey,
    simulate: Function,
    given: PyTree,
    starts: np.ndarray,
    posterior: Posterior,
    region: Region,
    budget: int | None,
) -> Batch:
    """A batch with one posterior and one set, and a problem for each raveled, feasible start.

    Args:
        simulate: `simulate(key, x, theta, condition)`.
        given: A condition for each start. Further rows are ignored, and may keep its shape fixed.
    """
    count = len(starts)
    conditional = jax.tree_util.Partial(_run_condition, simulate, jax.device_put(given))
    kernel = _kernel(key, conditional, region, posterior.theta_shape(), None)
    draws = _spread_draws(kernel, posterior, budget)
    draws, fits = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), (draws, _typical(draws))
    )
    bounds = np.array(region.constraint.bounds(region.like), float)[:, None].repeat(count, 1)
    return Batch(Stack(kernel, region, bounds, starts, draws, fits), BatchOptions(budget))


def _kernel(
    key: chex.PRNGKey, simulate: Simulator, region: Region, theta: PyTree, smooth: bool | None
) -> Kernel:
    """The kernel of a `Stack`. If `smooth` is None, the simulator is inspected for jumps."""
    numbered = jax.eval_shape(lambda draw: (0, draw), theta)
    estimator = Pathwise(simulate).prepare(key, region.like, numbered)
    if region.integer.any():
        smooth = False
    elif smooth is None:
        traits = estimator.traits(key, region.like, numbered)
        smooth = traits.differentiable and traits.continuous
    kernel = Kernel(estimator, key, region.like, numbered, gradient=smooth)
    kernel.differentiated = smooth
    return kernel


def _spread_draws(kernel: Kernel, posterior: Posterior, budget: int | None) -> PyTree:
    """Independent parts, each spread evenly over the posterior, and no more than can be used."""
    usable = min(budget // MEASUREMENTS, POOL) if budget else POOL
    size = 2 ** int(np.log2(usable)) // PARTS
    part, place = np.ogrid[:PARTS, :size]
    with NumPyBackend().context():
        sampler = ScenarioSampler(kernel, posterior, ordered=True)
        pool = sampler.pool(0, PARTS, size, size)
        index = sampler.stratified(pool, place, size, part, place)
    return trees.take(pool.thetas, index.ravel())


def _typical(draws: PyTree) -> PyTree:
    """The draw nearest to their mean. The mean itself may be no possible θ."""
    table = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(draws)], dtype=float)
    scores = (table - table.mean(0)) / (table.std(0) + np.finfo(float).tiny)
    return trees.take(draws, np.abs(scores).sum(1).argmin(keepdims=True))


def _stacked(parts: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(*leaves)), *parts)


def _run_case(
    simulators: Function, key: chex.PRNGKey, x: PyTree, numbered: tuple[jax.Array, PyTree]
) -> PyTree:
    number, theta = numbered
    return trees.take(simulators, number)(key, x, theta)


def _run_condition(
    simulate: Function,
    given: PyTree,
    key: chex.PRNGKey,
    x: PyTree,
    numbered: tuple[jax.Array, PyTree],
) -> PyTree:
    number, theta = numbered
    return simulate(key, x, theta, trees.take(given, number))
