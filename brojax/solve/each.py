"""A decision for each of many known conditions, all on one compilation."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import NumPyBackend
from brojax.base.functions import Function, as_function
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior, PosteriorLike, as_posterior
from brojax.risks import RiskLike, as_risk
from brojax.search import candidates
from brojax.search.members import RUNAWAY
from brojax.sets import ConstraintLike, Region, as_constraint
from brojax.simulation.estimators import Pathwise
from brojax.simulation.external import External
from brojax.simulation.kernel import Kernel
from brojax.solve.batch import (
    MEASUREMENTS,
    MOST_RUNS,
    NOISY_RUNS,
    PARTS,
    POOL,
    Batch,
    BatchOptions,
    Stack,
    stack_kernel,
)
from brojax.solve.results import Estimate

# Conditions are solved so many at a time. A few fixed sizes keep compilations few, and memory flat.
_SIZES = 32, 1024
_RUNS = 2**27  # The most that those solved together may spend. Their samples then take under 1 GB.


class Decisions(NamedTuple):
    """The outcome of `minimize_each`. Every array has a row for each condition.

    Attributes:
        x: The decisions.
        error: Their Monte Carlo standard errors.
        estimate: The risk of each, with its 95% interval.
        converged: Whether each search came to its end.
    """

    x: PyTree
    error: PyTree
    estimate: Estimate
    converged: np.ndarray


def minimize_each(
    key: chex.PRNGKey,
    simulate: Callable[..., Any],
    x0: PyTree | Callable[[PyTree], PyTree],
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    given: PyTree,
    budget: int | None = None,
) -> Decisions:
    """Find a decision for each of many known conditions, such as each coming day's forecast.

    They are solved together on small fixed samples. That is far quicker than `minimize` for each,
    and less exact. It takes no simulated limits, and does not work under `jit`.

    Args:
        simulate: `simulate(key, x, theta, condition)`, the cost of one run, written in JAX.
        x0: The start for all, or a JAX function from a condition to its start.
        given: The conditions: a pytree of arrays with a row for each.
        budget: Roughly the simulator runs for each decision, from 1,000.

    >>> def cost(key, x, theta, temperature):
    ...     return (x - theta * temperature) ** 2
    >>> given = jnp.array([10.0, 20.0])
    >>> found = bx.minimize_each(key, cost, 1.0, dist.Normal(2.0, 0.1), bx.Mean(), given=given)
    >>> print(found.x.round())
    [20. 40.]
    """
    key, risk, posterior = trees.as_key(key), as_risk(risk), as_posterior(posterior)
    budget = budget if budget is None else trees.as_count(budget, "budget", 1000)
    if isinstance(simulate, External | Pathwise) or trees.is_traced((key, posterior, risk, given)):
        raise TypeError(
            "minimize_each takes a plain JAX function, outside jit. Otherwise call minimize for "
            "each condition, in a loop or through bx.batch."
        )
    function, (given, count) = as_function(simulate, "simulate"), _conditions(given)
    posterior.warn_of_doubts(3)
    every = jax.device_get(jax.vmap(x0)(given)) if callable(x0) else None
    like = trees.as_decision(x0 if every is None else trees.take(every, 0), "x0")
    region = Region(NumPyBackend(), as_constraint(constraint).prepare(like), like)
    labels.require_one_order(like, region.constraint, (posterior.theta_shape(), function, given))
    starts = _feasible(region, every, count)
    bounds = np.array(region.constraint.bounds(like), float)[:, None]
    size, found = next((n for n in _SIZES if n >= count), _SIZES[-1]), []
    size = min(size, max(_RUNS // (budget or MOST_RUNS), 1))
    for first in range(0, count, size):
        padded = jax.device_put(
            trees.take(given, np.arange(first, first + size).clip(0, count - 1))
        )
        member = jax.tree_util.Partial(_under_condition, function, padded)
        gradient = False if region.integer.any() else None
        kernel = stack_kernel(key, member, like, posterior.theta_shape(), gradient)
        own = starts[first : first + size]
        draws = _draws(kernel, posterior, budget)
        thetas, fits = _for_each((draws, _typical(draws)), len(own))
        stack = Stack(kernel, region, bounds.repeat(len(own), 1), own, thetas, fits)
        batch = Batch(stack, BatchOptions(NOISY_RUNS, kernel.gradient, budget, known=False))
        x = batch.minimize(risk, batch.start)
        spent, settled = np.full(len(x), batch.spent), batch.settled
        found.append((x, batch.error(risk, x), *batch.estimate(risk, x), spent, settled))
    x, error, value, reach, spent, converged = map(np.concatenate, zip(*found, strict=True))
    converged &= (abs(x - starts) < RUNAWAY * np.maximum(abs(starts), 1)).all(1)
    if not converged.all():
        warnings.warn(
            f"The search did not end for {np.sum(~converged):,} of {count:,} conditions, which "
            ".converged marks. Start nearer, give a larger budget, or add a constraint.",
            stacklevel=2,
        )
    estimate = Estimate(value, value - reach, value + reach, spent)
    return Decisions(trees.unravel(like, x), trees.unravel(like, error), estimate, converged)


def _conditions(given: PyTree) -> tuple[PyTree, int]:
    """As arrays on the host, and their number."""
    given = jax.device_get(trees.as_arrays(given, 1))
    leaves = jax.tree.leaves(given)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("Every array in given needs a row for each condition, and at least one.")
    for leaf in leaves:
        if not np.isfinite(leaf).all():
            row = np.argwhere(~np.isfinite(leaf))[0, 0]
            raise ValueError(f"given has a NaN or infinity in row {row}. Fill it, or leave it out.")
    return given, len(leaves[0])


def _feasible(region: Region, every: PyTree, count: int) -> np.ndarray:
    """A row for each start, within the set. Without `every` start, they are the region's own."""
    rows = trees.ravel(region.like, np)[None]
    if every is not None:
        rows = np.hstack([leaf.reshape(count, -1) for leaf in jax.tree.leaves(every)])
    with NumPyBackend().context():
        rows = candidates.all_rounded(region, region.project(rows.astype(float)), np.nan)
    if not np.isfinite(rows).all():
        raise ValueError("x0 must be finite, and near a point of the set. Start at such a point.")
    return np.broadcast_to(rows, (count, rows.shape[1]))


def _draws(kernel: Kernel, posterior: Posterior, budget: int | None) -> PyTree:
    """Independent parts, each spread evenly over the posterior, and no more than can be used."""
    size = 2 ** int(np.log2(min(budget // MEASUREMENTS, POOL) if budget else POOL)) // PARTS
    with NumPyBackend().context():
        source = ScenarioSampler(kernel, posterior, ordered=True)
        pool, (part, place) = source.pool(0, PARTS, size, size), np.ogrid[:PARTS, :size]
        index = pool.pick(kernel.xp, (place + source.uniform(part, place)) / size)
    return trees.take(pool.thetas, index.ravel())


def _typical(draws: PyTree) -> PyTree:
    """The draw nearest to their mean. The mean itself may be no possible θ."""
    table = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(draws)], dtype=float)
    scores = (table - table.mean(0)) / (table.std(0) + np.finfo(float).tiny)
    return trees.take(draws, np.abs(scores).sum(1).argmin(keepdims=True))


def _for_each(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), tree)


def _under_condition(
    simulate: Function, given: PyTree, key: chex.PRNGKey, x: PyTree, theta: tuple[jax.Array, PyTree]
) -> Any:
    return simulate(key, x, theta[1], trees.take(given, theta[0]))
