"""Estimators of the gradient of the expected cost for one θ.

For the grid, each gives the costs of a tile in such a way that JAX's derivative of them is the
estimator. For the kernel, each gives one run's value and gradient as a row for each output.
"""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.functions import Function, as_function, current
from brojax.base.text import printable
from brojax.base.trees import Node, PyTree, static
from brojax.risks import Output
from brojax.sets import Constraint, ConstraintLike, as_constraint, broadcast
from brojax.simulation import program
from brojax.simulation.external import CallLog, External, log_of
from brojax.simulation.program import Simulator, Traits

PROBED = 4  # Coordinates that one run of Differences looks at.


class Pathwise(Node):
    """Differentiate the simulator as it is written."""

    simulate: Any
    outputs: tuple[Output, ...] = static(default=("cost",), init=False)
    calls: int = static(default=1, init=False)  # Of the user's simulator, in one of `simulate`.

    def __post_init__(self) -> None:
        self._set(simulate=as_function(self.simulate, "simulate"))

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> jax.Array:
        return self._values(labels.call(self.simulate, key, x, theta), x)[0]

    def prepare(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> "Pathwise":
        """The estimator of the simulator as it is now, for arguments like these."""
        function = self.simulate.partial.func
        if isinstance(function, External):
            names = (own if isinstance(own, str) else own[0] for own in self.outputs)
            return self._reading(CallLog(function, names, x, theta))
        return self._replace(simulate=current(self.simulate, key, x, theta))

    def _reading(self, log: CallLog) -> "Pathwise":
        return self._replace(simulate=Function(jax.tree_util.Partial(_apply, log.simulator())))

    def output_shapes(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> tuple["Pathwise", Any]:
        """The estimator, and its outputs' shapes by name. An `External` is called once for them."""
        if log := log_of(self):
            log.learn(key, x, theta)
            return self._reading(log), {name: np.empty(own) for name, own in log.shapes.items()}
        try:
            found = jax.eval_shape(lambda *run: labels.call(self.simulate, *run), key, x, theta)
        except Exception:  # It is raised again by `_traits`, which can say more of it.
            return self, {}
        found = found[0] if isinstance(found, tuple | list) else found
        return self, found if isinstance(found, Mapping) else {}

    def tile_costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        """Costs indexed by run and scenario. Keys with no scenario axis are shared."""
        run = program.accelerated(self.simulate)
        return _over_tile(lambda key, theta: self._values(run(key, x, theta), x)[0], keys, thetas)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        """For each output, its value at a raveled decision and what its gradient is made from."""
        run = program.accelerated(self.simulate)
        values, slopes = _derivative(
            lambda point: self._values(run(key, trees.unravel(like, point), theta), like),
            point,
            forward,
        )
        return jnp.column_stack([values, slopes])

    def outputs_of(self, result: Any, x: PyTree) -> jax.Array:
        """The same as a row's first column, with no derivative."""
        return self._values(result, x)

    def _values(self, result: Any, x: PyTree) -> jax.Array:
        """The outputs wanted, from what the simulator returned."""
        named = result if isinstance(result, Mapping) else {"cost": result}

        def value(output: Output) -> jax.Array:
            name, entry = (output, None) if isinstance(output, str) else output
            if name not in named:
                raise ValueError(
                    f"The simulator has no output {name!r}, only {printable(str(list(named)))}. "
                    'Return a dict of numbers, in which "cost" is the one to minimize.'
                )
            return _scalar(named[name] if entry is None else named[name].ravel()[entry], x, name)

        return jnp.stack(list(map(value, self.outputs)))

    def columns(self, dimension: int) -> int:
        """The length of a row."""
        return 1 + dimension

    def combine(self, xp: Any, rows: Any, baselines: Any) -> Any:
        """Costs and gradients from sums of rows, given mean costs that are independent of them."""
        return rows

    def for_outcomes(self, single: bool) -> "Pathwise":
        """The estimator for risks over single runs, or over their means."""
        return self

    def cost_only(self) -> "Pathwise":
        """The cheapest estimator of the same cost."""
        return self

    def simulations(self, dimension: int) -> int:
        """Simulator runs behind one gradient."""
        return 1

    def traits(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Traits:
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

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> jax.Array:
        cost, log_prob = self._pair(labels.call(self.simulate, key, x, theta), x, 0)
        return cost + jax.lax.stop_gradient(cost) * _slope_only(log_prob)

    def tile_costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        run = program.accelerated(self.simulate)
        costs, log_probs = _over_tile(
            lambda key, theta: self._pair(run(key, x, theta), x, 0), keys, thetas
        )
        fixed, runs = jax.lax.stop_gradient(costs), len(keys)
        advantage = (fixed - fixed.mean(0)) * runs / (runs - 1) if runs > 1 else fixed
        return costs + advantage * _slope_only(log_probs)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        run = program.accelerated(self.simulate)
        (values, _), (slopes, scores) = _derivative(
            lambda point: self._pair(run(key, trees.unravel(like, point), theta), like, ...),
            point,
            forward,
        )
        scores = jnp.broadcast_to(scores, slopes.shape)
        return jnp.column_stack([values, slopes + values[:, None] * scores, scores])

    def _pair(self, result: Any, x: PyTree, which: Any) -> tuple[jax.Array, jax.Array]:
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError("Under LikelihoodRatio the simulator must return (cost, log_prob).")
        return self._values(result[0], x)[which], _scalar(jnp.sum(result[1]), x, "log_prob")

    def outputs_of(self, result: Any, x: PyTree) -> jax.Array:
        return self._pair(result, x, ...)[0]

    def columns(self, dimension: int) -> int:
        return 1 + 2 * dimension

    def for_outcomes(self, single: bool) -> Pathwise:
        if single:
            raise ValueError("LikelihoodRatio does not serve Outcomes. Use Differences instead.")
        return self

    def combine(self, xp: Any, rows: Any, baselines: Any) -> Any:
        slopes, scores = xp.split(rows[..., 1:], 2, -1)
        return xp.concatenate([rows[..., :1], slopes - baselines[..., None] * scores], -1)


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
    integer: tuple[int, ...] = static(
        default=()
    )  # Coordinates that are rounded, up or down by lot.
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
                return _over_tile(
                    lambda key, theta: self._values(run(key, x, theta), x)[0], key[None], thetas
                )[0]

            cost, index, levers, above, below = self._probe(key.ravel()[0], centre, x, costs)
            return cost + jnp.sum(levers * (above - below) * _slope_only(point)[index], 1)

        return jax.vmap(one_run)(keys)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        values, index, levers, above, below = self._probe(
            key, point, like, lambda run, x: self._values(run(key, x, theta), x)
        )
        if self.apart:
            return jnp.column_stack([values, levers * above, levers * below])
        slopes = levers * (above - below)
        if index.size < point.size:
            slopes = jnp.zeros((len(values), point.size), point.dtype).at[:, index].set(slopes)
        return jnp.column_stack([values, slopes])

    def _probe(
        self, key: chex.PRNGKey, centre: jax.Array, like: PyTree, cost: Callable[..., jax.Array]
    ) -> tuple[jax.Array, ...]:
        """The cost, the coordinates probed, their factors, and on a last axis each side's costs."""
        if self.width is None:
            raise ValueError("Outside minimize, give Differences a width, such as 5% of x.")
        width = jnp.asarray(broadcast(self.width, like), centre.dtype)
        dimension, probed = centre.size, self.simulations(centre.size) // 2
        if self.integer:  # So that the expected cost runs straight between whole numbers.
            integer = np.isin(np.arange(dimension), self.integer)
            lots = jax.random.uniform(jax.random.fold_in(key, 2**31 - 2), centre.shape)
            centre = jnp.where(integer, jnp.floor(centre) + (lots < centre % 1), centre)
            width = jnp.where(integer, jnp.maximum(width.round(), 1), width)
        index = jnp.arange(probed)
        if probed < dimension:
            lot = jax.random.uniform(jax.random.fold_in(key, 2**31 - 1))
            index = (index + (lot * dimension).astype(int)) % dimension
        steps = jax.nn.one_hot(index, dimension, dtype=centre.dtype) * width
        moved = centre + jnp.concatenate([steps, -steps])
        probes = jax.vmap(lambda probe: self.constraint.project_raveled(probe, like))(moved)
        run = program.accelerated(self.simulate)
        costs = jax.vmap(lambda probe: cost(run, trees.unravel(like, probe)), out_axes=-1)(
            jnp.concatenate([centre[None], probes])
        )
        moves = probes[:probed] - probes[probed:]
        # A probe that slid along the set's edge gives the slope along it, which vanishes at the
        # least point. Where the set leaves no room to move, the slope does not matter.
        others = jnp.abs(jnp.where(steps == 0, moves, 0)).sum(1) > 1e-3 * width[index]
        span = jnp.where(others, 2 * width[index], moves[jnp.arange(probed), index])
        levers = trees.ratio(dimension / probed, span)
        return costs[..., 0], index, levers, costs[..., 1:-probed], costs[..., -probed:]

    def columns(self, dimension: int) -> int:
        return 1 + dimension * (1 + self.apart)

    def for_outcomes(self, single: bool) -> Pathwise:
        return self._replace(apart=single)

    def cost_only(self) -> Pathwise:
        return Pathwise(self.simulate)._replace(outputs=self.outputs, calls=self.calls)

    def simulations(self, dimension: int) -> int:
        return 1 + 2 * (dimension if self.apart else min(dimension, PROBED))

    def traits(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Traits:
        traits = program.inspect(self.cost_only(), key, x, theta)
        return traits._replace(continuous=True, differentiable=True, forward=trees.size(x) <= 64)


def with_differences(estimator: Pathwise) -> Differences:
    """The same simulator and outputs, with `Differences` for their gradient."""
    return Differences(estimator.simulate)._replace(
        outputs=estimator.outputs, calls=estimator.calls
    )


def as_estimator(simulate: Simulator) -> Pathwise:
    """Accept a plain simulator, or one already wrapped in an estimator."""
    return simulate if isinstance(simulate, Pathwise) else Pathwise(simulate)


def _apply(function: Simulator, *args: Any) -> Any:
    return function(*args)


def _over_tile(run: Callable[..., Any], keys: jax.Array, thetas: PyTree) -> Any:
    # Scenarios are the last axis, the one a CPU vectorizes.
    return jax.vmap(jax.vmap(run, (None if keys.ndim == 1 else 0, 0)), (0, None))(keys, thetas)


def _derivative(function: Callable[..., Any], point: jax.Array, forward: bool) -> tuple[Any, Any]:
    """A function's values and their gradients."""
    if forward and point.size == 1:
        values, slopes = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return values, jax.tree.map(lambda slope: slope[..., None], slopes)
    derivative = jax.jacfwd if forward else jax.jacrev
    return derivative(lambda point: (function(point),) * 2, has_aux=True)(point)[::-1]


def _slope_only(value: jax.Array) -> jax.Array:
    return value - jax.lax.stop_gradient(value)


def _scalar(cost: Any, x: PyTree, name: str) -> jax.Array:
    if (
        not isinstance(cost, jax.Array | np.ndarray | numbers.Number)
        or getattr(cost, "ndim", 0) > 0
        or jnp.iscomplexobj(cost)
    ):
        raise ValueError(
            f"The simulator must return one real scalar as the {name} of a run, but returned "
            f"{jax.tree.map(jax.typeof, cost)}. Combine the parts with jnp.sum or jnp.mean. For "
            "(cost, log_prob), wrap the simulator in LikelihoodRatio. If the draws of theta are "
            "indexed by chain first, write bx.Posterior(draws, chains=True)."
        )
    return jnp.asarray(cost, trees.dtype_of(x))
