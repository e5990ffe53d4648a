"""The pathwise gradient, whose class also sets out what every estimator does."""

import numbers
from collections.abc import Callable, Mapping

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array, Backend
from brojax.base.functions import Function, as_function, current
from brojax.base.text import printable
from brojax.base.trees import Node, PyTree, static
from brojax.risks import Output
from brojax.simulation import program
from brojax.simulation.external import CallLog, External, log_of
from brojax.simulation.program import Simulator, Traits


class Pathwise(Node):
    """Differentiate the simulator as it is written.

    An estimator serves two callers. The grid takes JAX's derivative of `tile_costs`. The kernel
    sums a `row` for each run, and has `combine` turn the sums into costs and gradients.

    Attributes:
        outputs: Those of the simulator's outputs that are wanted. The first is the cost.
        calls: The calls of the user's simulator in one call of `simulate`.
    """

    simulate: PyTree  # Any function, which becomes a `Function`.
    outputs: tuple[Output, ...] = static(default=("cost",), init=False)
    calls: int = static(default=1, init=False)

    def __post_init__(self) -> None:
        self._set(simulate=as_function(self.simulate, "simulate"))

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> jax.Array:
        """One run's cost."""
        return self._values(labels.call(self.simulate, key, x, theta), x)[0]

    def prepare(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> "Pathwise":
        """The estimator of the simulator as it is now, for arguments like these."""
        function = self.simulate.partial.func
        if isinstance(function, External):
            names = (output if isinstance(output, str) else output[0] for output in self.outputs)
            return self._reading(CallLog(function, names, x, theta))
        return self._replace(simulate=current(self.simulate, key, x, theta))

    def _reading(self, log: CallLog) -> "Pathwise":
        """The estimator with a lookup in the log in place of its `External`."""
        return self._replace(simulate=Function(jax.tree_util.Partial(_apply, log.simulator())))

    def output_shapes(
        self, key: chex.PRNGKey, x: PyTree, theta: PyTree
    ) -> tuple["Pathwise", PyTree]:
        """The estimator, and its outputs' shapes by name. An `External` is called once for them."""
        if log := log_of(self):
            log.learn(key, x, theta)
            return self._reading(log), {name: np.empty(shape) for name, shape in log.shapes.items()}
        try:
            found = jax.eval_shape(lambda *run: labels.call(self.simulate, *run), key, x, theta)
        except Exception:  # It is raised again by `traits`, which can say more of it.
            return self, {}
        found = found[0] if isinstance(found, tuple | list) else found
        return self, found if isinstance(found, Mapping) else {}

    def tile_costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        """Costs by run and scenario, in such a way that JAX's derivative of them is the estimator.

        `keys` are indexed by run, and by scenario too unless the scenarios share their noise.
        """
        run = program.accelerated(self.simulate)
        return over_tile(lambda key, theta: self._values(run(key, x, theta), x)[0], keys, thetas)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        """One run at a raveled decision: for each output, its value and then its gradient.

        A subclass may put there whatever its gradient is made from, if `columns` and `combine`
        agree. `forward` is the mode in which to differentiate.
        """
        run = program.accelerated(self.simulate)
        values, slopes = value_and_slopes(
            lambda point: self._values(run(key, trees.unravel(like, point), theta), like),
            point,
            forward,
        )
        return jnp.column_stack([values, slopes])

    def outputs_of(self, result: PyTree, x: PyTree) -> jax.Array:
        """The first column of `row`, from what the simulator returned."""
        return self._values(result, x)

    def _values(self, result: PyTree, x: PyTree) -> jax.Array:
        """The outputs wanted, from what the simulator returned."""
        named = result if isinstance(result, Mapping) else {"cost": result}

        def value(output: Output) -> jax.Array:
            name, entry = (output, None) if isinstance(output, str) else output
            if name not in named:
                raise ValueError(
                    f"The simulator has no output {name!r}, only {printable(str(list(named)))}. "
                    'Return a dict of numbers, in which "cost" is the one to minimize.'
                )
            return as_scalar(named[name] if entry is None else named[name].ravel()[entry], x, name)

        return jnp.stack(list(map(value, self.outputs)))

    def columns(self, dimension: int) -> int:
        """The length of an output's row, for a decision with so many coordinates."""
        return 1 + dimension

    def combine(self, xp: Backend, rows: Array, baselines: Array) -> Array:
        """Summed costs and gradients from summed rows. `baselines` are other runs' mean costs."""
        return rows

    def for_outcomes(self, single: bool) -> "Pathwise":
        """The estimator for risks over `single` runs, or else over each scenario's mean."""
        return self

    def cost_only(self) -> "Pathwise":
        """The cheapest estimator of the same cost."""
        return self

    def simulations(self, dimension: int) -> int:
        """How many calls of `simulate` one row takes."""
        return 1

    def traits(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Traits:
        """What tracing one run reveals, such as whether its gradient can be trusted."""
        return program.inspect(self, key, x, theta)


def as_estimator(simulate: Simulator) -> Pathwise:
    """Accept a plain simulator, or one already wrapped in an estimator."""
    return simulate if isinstance(simulate, Pathwise) else Pathwise(simulate)


def _apply(function: Simulator, *args: PyTree) -> PyTree:
    return function(*args)


def over_tile(run: Callable[..., PyTree], keys: jax.Array, thetas: PyTree) -> PyTree:
    """Map `run(key, theta)` over runs and then scenarios, the axis that a CPU vectorizes."""
    return jax.vmap(jax.vmap(run, (None if keys.ndim == 1 else 0, 0)), (0, None))(keys, thetas)


def value_and_slopes(
    function: Callable[..., PyTree], point: jax.Array, forward: bool
) -> tuple[PyTree, PyTree]:
    """A function's values and their gradients."""
    if forward and point.size == 1:
        values, slopes = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return values, jax.tree.map(lambda slope: slope[..., None], slopes)
    derivative = jax.jacfwd if forward else jax.jacrev
    slopes, values = derivative(lambda point: (function(point),) * 2, has_aux=True)(point)
    return values, slopes


def slope_only(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of `value`."""
    return value - jax.lax.stop_gradient(value)


def as_scalar(cost: object, x: PyTree, name: str) -> jax.Array:
    """Check that an output is one real number, and give it the decision's type."""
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
