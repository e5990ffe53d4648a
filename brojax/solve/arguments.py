"""Checking the arguments of `minimize` against each other, before any run."""

import re
from collections.abc import Collection

import chex
import jax
import numpy as np
import optax

from brojax.base import functions, trees
from brojax.base.arrays import NumPyBackend
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, RiskGradientState, for_entries
from brojax.search import candidates
from brojax.search.optimizer import Optimizer, update
from brojax.search.schedule import Schedule
from brojax.sets import Constraint, Region
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import log_of
from brojax.simulation.program import Simulator


def as_optimizer(
    optimizer: optax.GradientTransformation | None, schedule: Schedule | None, x0: PyTree
) -> Optimizer | None:
    """Refuse one that needs more than the risk, its gradient and the decision."""
    if schedule is not None and not (isinstance(schedule, Schedule) and optimizer is not None):
        raise ValueError(
            "schedule takes a Schedule(steps, scenarios, inner), with an optimizer for its step "
            "sizes, such as optax.sgd(lambda count: 1 / (count + 1))."
        )
    if optimizer is None:
        return None
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(f"optimizer must be such as optax.adam(0.1): got {optimizer!r}.")
    unmarked = Optimizer(optimizer.init, optimizer.update, None)
    parts: list[str] = []

    def note(node: PyTree) -> bool:
        parts.append(type(node).__name__)
        return False

    def first_step(x: PyTree, value: jax.Array) -> tuple[optax.Updates, optax.OptState]:
        return update(unmarked, x, optimizer.init(x), x, value)

    jax.tree.leaves(jax.eval_shape(optimizer.init, x0), note)
    if RiskGradientState.__name__ in parts:
        raise ValueError("minimize applies risk_gradient itself. Pass the rest of the chain.")
    value, cause = jax.ShapeDtypeStruct((), trees.dtype_of(x0)), "its steps have another shape"
    try:
        steps, _ = jax.eval_shape(first_step, x0, value)
        if jax.tree.map(np.shape, steps) == jax.tree.map(np.shape, x0):
            version = functions.version(first_step, x0, value)
            return unmarked._replace(version=version)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = str(error).split("\n")[0]
    names = {name.removesuffix("State") for name in parts if re.search(r"(?<!Empty)State$", name)}
    raise ValueError(
        f"minimize cannot run this optimizer ({', '.join(sorted(names))}): {cause}\nIt must step "
        "from one gradient and one value, as optax.adam(0.1) and optax.lbfgs(0.1, linesearch=None) "
        "do. Without optimizer=, minimize has curvature and a line search of its own."
    )


def with_outputs(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: Posterior,
    constraint: Constraint,
    limits: tuple[LimitRow, ...],
) -> tuple[Pathwise, tuple[LimitRow, ...]]:
    """The simulator as it is now, giving the cost and then what each limit needs."""
    estimator = as_estimator(simulate)._replace(outputs=("cost", *(limit.name for limit in limits)))
    estimator, theta = estimator.prepare(key, x0, posterior.theta_shape()), posterior.theta_shape()
    if log_of(estimator):  # Its shapes take a real call, which must be within the set.
        with NumPyBackend().context():
            region = Region(NumPyBackend(), constraint, x0)
            start = candidates.rounded(region, region.project(trees.ravel(x0, np)))
        x0, theta = trees.unravel(x0, np.nan_to_num(start)), posterior.sample_one(key)
    elif not limits:
        return estimator, limits
    estimator, shapes = estimator.output_shapes(key, x0, theta)
    limits = for_entries(limits, shapes, x0)
    return estimator._replace(outputs=("cost", *(limit.output for limit in limits))), limits


def check_combination(given: Collection[str], single: bool) -> None:
    """Refuse what an optimizer, a schedule or a custom search cannot serve.

    Args:
        given: The names of the arguments that are in use.
        single: Whether the risks are over single runs.
    """
    if single and "schedule" in given:
        raise ValueError("Outcomes cannot be combined with schedule=. Leave the schedule out.")
    for method in ("search", "optimizer"):
        for name in ("limits", "starts", "integer", "optimizer"):
            if name != method and name in given and method in given:
                raise ValueError(
                    f"{name}= cannot be combined with {method}=. Leave the {method} out."
                )
