"""Central differences, for simulators with no usable derivative."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.functions import as_function, current
from brojax.base.trees import PyTree, static
from brojax.sets import Constraint, ConstraintLike, as_constraint, broadcast
from brojax.simulation import program
from brojax.simulation.estimators.pathwise import (
    Pathwise,
    over_tile,
    slope_only,
)
from brojax.simulation.program import Simulator, Traits

PROBED = 4  # The most coordinates that one run probes, which bounds what a run costs.
# What is folded into a run's key for the estimator's own draws. A simulator that folds in a step's
# number will not reach these.
_ROUNDING_STREAM, _CHOICE_STREAM = 2**31 - 2, 2**31 - 1
_SLID = 1e-3  # A probe has slid if other coordinates moved by this share of its width.
_MOST_FORWARD = 64  # Coordinates for which the grid takes a pass each. No pass runs the simulator.


class _Probes(NamedTuple):
    """One run's probes. Arrays other than `centre` have the coordinates probed on a last axis."""

    centre: jax.Array  # The cost at the decision itself.
    coordinates: jax.Array
    factors: jax.Array  # What turns a difference in cost into a slope.
    above: jax.Array
    below: jax.Array


class Differences(Pathwise):
    """Wrap a simulator to use central differences under common random numbers.

    This needs nothing from the simulator, so it serves counts, thresholds and fixed costs. One
    gradient takes two more runs for each coordinate; past four, each run probes four at random.

    Args:
        width: The step to each side: a number or a pytree like `x`. `minimize` ignores it and
            adapts its own.
        constraint: The set that probes stay inside. `minimize` supplies its own.

    >>> def late(key, x, theta):
    ...     return 1.0 * (theta * jax.random.uniform(key) > x)
    >>> grid = bx.nested_value_and_grad(bx.Differences(late, width=0.25), inner=4000)
    >>> print(f"{grid(key, 0.5, jnp.ones(1))[1][0]:.0f}")
    -1
    """

    width: PyTree
    constraint: Constraint
    integer: tuple[int, ...] = static(default=())  # Coordinates to round, up or down at random.
    apart: bool = static(default=False)  # Whether a row holds each probe, and not their difference.

    def __init__(
        self, simulate: Simulator, width: PyTree = None, constraint: ConstraintLike = None
    ) -> None:
        function, width = as_function(simulate, "simulate"), labels.adopt(width)
        self._set(simulate=function, width=width, constraint=as_constraint(constraint))

    def prepare(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Pathwise:
        return super().prepare(key, x, theta)._replace(constraint=current(self.constraint, x))

    def tile_costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        point = trees.ravel(x)
        centre = jax.lax.stop_gradient(point)

        def one_run(key: chex.PRNGKey) -> jax.Array:
            def costs(run: Simulator, x: PyTree) -> jax.Array:
                return over_tile(
                    lambda key, theta: self._values(run(key, x, theta), x)[0], key[None], thetas
                )[0]

            probes = self._probe(key.ravel()[0], centre, x, costs)
            slopes = probes.factors * (probes.above - probes.below)
            return probes.centre + jnp.sum(slopes * slope_only(point)[probes.coordinates], 1)

        return jax.vmap(one_run)(keys)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        values, index, factors, above, below = self._probe(
            key, point, like, lambda run, x: self._values(run(key, x, theta), x)
        )
        if self.apart:
            return jnp.column_stack([values, factors * above, factors * below])
        slopes = factors * (above - below)
        if index.size < point.size:
            slopes = jnp.zeros((len(values), point.size), point.dtype).at[:, index].set(slopes)
        return jnp.column_stack([values, slopes])

    def _probe(
        self,
        key: chex.PRNGKey,
        centre: jax.Array,
        like: PyTree,
        cost: Callable[[Simulator, PyTree], jax.Array],
    ) -> _Probes:
        """Find `cost(simulator, x)` at a raveled decision, and to each side of it."""
        if self.width is None:
            raise ValueError("Outside minimize, give Differences a width, such as 5% of x.")
        width = jnp.asarray(broadcast(self.width, like), centre.dtype)
        dimension, probed = centre.size, self.simulations(centre.size) // 2
        if self.integer:  # Rounding at random makes the expected cost linear between integers.
            integer = np.isin(np.arange(dimension), self.integer)
            chance = jax.random.uniform(jax.random.fold_in(key, _ROUNDING_STREAM), centre.shape)
            centre = jnp.where(integer, jnp.floor(centre) + (chance < centre % 1), centre)
            width = jnp.where(integer, jnp.maximum(width.round(), 1), width)
        index = jnp.arange(probed)
        if probed < dimension:
            first = jax.random.uniform(jax.random.fold_in(key, _CHOICE_STREAM)) * dimension
            index = (index + first.astype(int)) % dimension

        steps = jax.nn.one_hot(index, dimension, dtype=centre.dtype) * width
        moved = centre + jnp.concatenate([steps, -steps])
        probes = jax.vmap(lambda probe: self.constraint.project_raveled(probe, like))(moved)
        run = program.accelerated(self.simulate)
        cost_at = jax.vmap(lambda point: cost(run, trees.unravel(like, point)), out_axes=-1)
        costs = cost_at(jnp.concatenate([centre[None], probes]))

        # A probe that slid along the set's edge gives the slope along it, which vanishes at the
        # least point. Where the set leaves no room to move, the slope does not matter.
        moves = probes[:probed] - probes[probed:]
        slid = jnp.abs(jnp.where(steps == 0, moves, 0)).sum(1) > _SLID * width[index]
        span = jnp.where(slid, 2 * width[index], moves[jnp.arange(probed), index])
        factors = trees.ratio(dimension / probed, span)
        return _Probes(costs[..., 0], index, factors, costs[..., 1:-probed], costs[..., -probed:])

    def columns(self, dimension: int) -> int:
        return 1 + (2 * dimension if self.apart else dimension)

    def for_outcomes(self, single: bool) -> Pathwise:
        return self._replace(apart=single)

    def cost_only(self) -> Pathwise:
        return Pathwise(self.simulate)._replace(outputs=self.outputs, calls=self.calls)

    def simulations(self, dimension: int) -> int:
        return 1 + 2 * (dimension if self.apart else min(dimension, PROBED))

    def traits(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Traits:
        traits = program.inspect(self.cost_only(), key, x, theta)
        forward = trees.size(x) <= _MOST_FORWARD
        return traits._replace(continuous=True, differentiable=True, forward=forward)


def with_differences(estimator: Pathwise) -> Differences:
    """The same simulator and outputs, with `Differences` for their gradient."""
    return Differences(estimator.simulate)._replace(
        outputs=estimator.outputs, calls=estimator.calls
    )
