"""A decision for each of many known conditions, all on one compilation."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import NumPyBackend
from brojax.base.functions import as_function
from brojax.base.trees import PyTree
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import Risk, RiskLike, as_risk
from brojax.search import candidates
from brojax.search.members import RUNAWAY
from brojax.sets import ConstraintLike, Region, as_constraint
from brojax.simulation.estimators import Pathwise
from brojax.simulation.external import External
from brojax.solve import batching
from brojax.solve.batch import MOST_RUNS, Batch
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
    simulate: Callable[..., PyTree],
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
    function = as_function(simulate, "simulate")
    given, count = _conditions(given)
    posterior.warn_of_doubts(3)
    each_x0 = jax.device_get(jax.vmap(x0)(given)) if callable(x0) else None
    like = trees.as_decision(x0 if each_x0 is None else trees.take(each_x0, 0), "x0")
    region = Region(NumPyBackend(), as_constraint(constraint).prepare(like), like)
    labels.require_one_order(like, region.constraint, (posterior.theta_shape(), function, given))
    starts = _feasible(region, each_x0, count)
    size = next((size for size in _SIZES if size >= count), _SIZES[-1])
    size = min(size, max(_RUNS // (budget or MOST_RUNS), 1))
    chunks = []
    for first in range(0, count, size):
        padded = trees.take(given, np.arange(first, first + size).clip(0, count - 1))
        chosen = starts[first : first + size]
        batch = batching.of_conditions(key, function, padded, chosen, posterior, region, budget)
        chunks.append(_decide(batch, risk))
    x, error, estimate, converged = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    converged &= (abs(x - starts) < RUNAWAY * np.maximum(abs(starts), 1)).all(1)
    if not converged.all():
        warnings.warn(
            f"The search did not end for {np.sum(~converged):,} of {count:,} conditions, which "
            ".converged marks. Start nearer, give a larger budget, or add a constraint.",
            stacklevel=2,
        )
    return Decisions(trees.unravel(like, x), trees.unravel(like, error), estimate, converged)


def _decide(batch: Batch, risk: Risk) -> Decisions:
    """One batch's decisions, still raveled."""
    x, settled, spent = batch.minimize(risk, batch.start)
    error = batch.error(risk, x)
    estimate = batch.estimate(risk, x)._replace(simulations=np.full(len(x), spent))
    return Decisions(x, error, estimate, settled)


def _conditions(given: PyTree) -> tuple[PyTree, int]:
    """The conditions as checked arrays on the host, and their number."""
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


def _feasible(region: Region, each_x0: PyTree, count: int) -> np.ndarray:
    """A raveled start within the set for each condition: its own, or else `region.like`."""
    rows = trees.ravel(region.like, np)[None]
    if each_x0 is not None:
        rows = np.hstack([leaf.reshape(count, -1) for leaf in jax.tree.leaves(each_x0)])
    with NumPyBackend().context():
        rows = candidates.all_rounded(region, region.project(rows.astype(float)), np.array(np.nan))
    if not np.isfinite(rows).all():
        raise ValueError("x0 must be finite, and near a point of the set. Start at such a point.")
    return np.broadcast_to(rows, (count, rows.shape[1]))
