"""Estimators of the gradient of the expected cost for one θ.

Each returns the costs of a tile of runs in such a way that JAX's derivative of them is the
estimator. The grid differentiates, and never needs to know which one it has.
"""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.constraints import Constraint, ConstraintLike, as_constraint
from brojax.simulation import program
from brojax.simulation.program import Simulator, Traits
from brojax.trees import Node, PyTree

_PROBED = 4  # Coordinates that one run of Differences looks at.


class Pathwise(Node):
    """Differentiate the simulator as it is written."""

    simulate: Simulator

    def __post_init__(self) -> None:
        self._set(simulate=trees.as_function(self.simulate, "simulate"))

    def __call__(self, key: jax.Array, x: PyTree, theta: PyTree) -> jax.Array:
        return _scalar(self.simulate(key, x, theta), x)

    def _costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        """Costs indexed by run and scenario. Keys with no scenario axis are shared."""
        run = program.accelerated(self.simulate)
        return _over_tile(lambda key, theta: _scalar(run(key, x, theta), x), keys, thetas)

    def _simulations(self, dimension: int) -> int:
        """Simulator runs behind one gradient."""
        return 1

    def _traits(self, key: jax.Array, x: PyTree, theta: PyTree) -> Traits:
        return program.inspect(self, key, x, theta)


class LikelihoodRatio(Pathwise):
    """Wrap a simulator that returns `(cost, log_prob)`, to use the likelihood ratio gradient.

    `log_prob` is the log-probability, as a function of `x`, of the run's discrete draws. Hold
    any continuous draw that it covers fixed with `jax.lax.stop_gradient`. The cost's own slope
    is added to the score, and the other runs of the same scenario serve as the baseline.

    >>> def sale(key, price, theta):
    ...     chance = jnp.exp(-theta * price)
    ...     sold = jax.random.bernoulli(key, chance)
    ...     return -price * sold, jax.scipy.stats.bernoulli.logpmf(sold, chance)
    >>> bx.check_gradient(key, bx.LikelihoodRatio(sale), 2.0, 0.3).ok
    True
    """

    def __call__(self, key: jax.Array, x: PyTree, theta: PyTree) -> jax.Array:
        cost, log_prob = _pair(self.simulate(key, x, theta), x)
        return cost + jax.lax.stop_gradient(cost) * _slope_only(log_prob)

    def _costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        run = program.accelerated(self.simulate)
        costs, log_probs = _over_tile(lambda key, theta: _pair(run(key, x, theta), x), keys, thetas)
        fixed, runs = jax.lax.stop_gradient(costs), len(keys)
        advantage = (fixed - fixed.mean(0)) * runs / (runs - 1) if runs > 1 else fixed
        return costs + advantage * _slope_only(log_probs)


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

    def __init__(
        self, simulate: Simulator, width: PyTree = None, constraint: ConstraintLike = None
    ) -> None:
        function = trees.as_function(simulate, "simulate")
        self._set(simulate=function, width=width, constraint=as_constraint(constraint))

    def _costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        point, unravel = trees.ravel(x), trees.unraveler(x)
        centre, dimension = jax.lax.stop_gradient(point), point.size
        if self.width is None:
            raise ValueError("Outside minimize, give Differences a width, such as 5% of x.")
        width = trees.ravel(jax.tree.map(jnp.full_like, x, jax.tree.broadcast(self.width, x)))
        probed = min(dimension, _PROBED)
        run = program.accelerated(self.simulate)

        def one_run(key: jax.Array) -> jax.Array:
            index = jnp.arange(probed)
            if probed < dimension:
                choice = jax.random.fold_in(key.ravel()[0], 2**31 - 1)
                index = jax.random.choice(choice, dimension, (probed,), replace=False)
            steps = jax.nn.one_hot(index, dimension, dtype=point.dtype) * width
            moved = centre + jnp.concatenate([steps, -steps])
            probes = jax.vmap(lambda probe: self.constraint._project(probe, x))(moved)
            costs = jax.vmap(
                lambda probe: _over_tile(
                    lambda key, theta: _scalar(run(key, unravel(probe), theta), x),
                    key[None],
                    thetas,
                )[0]
            )(jnp.concatenate([centre[None], probes]))
            span = (probes[:probed] - probes[probed:])[jnp.arange(probed), index]
            # Where the set leaves no room to move, the slope does not matter.
            lever = jnp.where(span > 0, dimension / probed / span, 0) * _slope_only(point)[index]
            return costs[0] + jnp.sum(lever[:, None] * (costs[1:-probed] - costs[-probed:]), 0)

        return jax.vmap(one_run)(keys)

    def _simulations(self, dimension: int) -> int:
        return 1 + 2 * min(dimension, _PROBED)

    def _traits(self, key: jax.Array, x: PyTree, theta: PyTree) -> Traits:
        traits = program.inspect(Pathwise(self.simulate), key, x, theta)
        return traits._replace(continuous=True, differentiable=True, forward=trees.size(x) <= 64)


def as_estimator(simulate: Simulator) -> Pathwise:
    """Accept a plain simulator, or one already wrapped in an estimator."""
    return simulate if isinstance(simulate, Pathwise) else Pathwise(simulate)


def _over_tile(run: Callable[..., Any], keys: jax.Array, thetas: PyTree) -> Any:
    # Scenarios are the last axis, the one a CPU vectorizes.
    return jax.vmap(jax.vmap(run, (None if keys.ndim == 1 else 0, 0)), (0, None))(keys, thetas)


def _slope_only(value: jax.Array) -> jax.Array:
    return value - jax.lax.stop_gradient(value)


def _scalar(cost: Any, x: PyTree) -> jax.Array:
    if (
        not isinstance(cost, jax.Array | np.ndarray | numbers.Number)
        or getattr(cost, "ndim", 0) > 0
        or jnp.iscomplexobj(cost)
    ):
        raise ValueError(
            "The simulator must return one real scalar, the cost of a run, but returned "
            f"{jax.tree.map(jax.typeof, cost)}. Combine the parts with jnp.sum or jnp.mean. For "
            "(cost, log_prob), wrap the simulator in LikelihoodRatio."
        )
    return jnp.asarray(cost, jnp.result_type(*jax.tree.leaves(x), float))


def _pair(result: Any, x: PyTree) -> tuple[jax.Array, jax.Array]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError("Under LikelihoodRatio the simulator must return (cost, log_prob).")
    return _scalar(result[0], x), _scalar(jnp.sum(result[1]), x)
