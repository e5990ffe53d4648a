"""What `minimize` settles before any run: that the optimizer fits, and whose checkpoint it is."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax.base import functions, trees
from brojax.base.arrays import NumPyBackend
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.risks import LimitRow, RiskGradientState, for_entries
from brojax.search import candidates
from brojax.search.optimizer import update
from brojax.search.schedule import Schedule
from brojax.sets import Constraint, Region
from brojax.simulation import program
from brojax.simulation.cells import Cells
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import log_of
from brojax.simulation.program import Simulator
from brojax.solve.driver import Checkpoint
from brojax.solve.task import Task

_ENGINE = 3  # Changes whenever the searches' states do, so that an older checkpoint is refused.
_WITNESSES = 8


class Optimizer(NamedTuple):
    """An Optax optimizer, marked with what it computes now."""

    init: Any
    update: Any
    version: Any


def as_optimizer(optimizer: Any, schedule: Any, x0: PyTree) -> Any:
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
    parts: list[str] = []

    def note(node: Any) -> bool:
        parts.append(type(node).__name__)
        return False

    def first_step(x: PyTree, value: jax.Array) -> Any:
        return update(optimizer, x, optimizer.init(x), x, value)

    jax.tree.leaves(jax.eval_shape(optimizer.init, x0), note)
    if RiskGradientState.__name__ in parts:
        raise ValueError("minimize applies risk_gradient itself. Pass the rest of the chain.")
    value, cause = jax.ShapeDtypeStruct((), trees.dtype_of(x0)), "its steps have another shape"
    try:
        steps, _ = jax.eval_shape(first_step, x0, value)
        if jax.tree.map(np.shape, steps) == jax.tree.map(np.shape, x0):
            version = functions.version(first_step, x0, value)
            return Optimizer(optimizer.init, optimizer.update, version)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = str(error).split("\n")[0]
    names = {name.removesuffix("State") for name in parts if re.search(r"(?<!Empty)State$", name)}
    raise ValueError(
        f"minimize cannot run this optimizer ({', '.join(sorted(names))}): {cause}\nIt must step "
        "from one gradient and one value, as optax.adam(0.1) and optax.lbfgs(0.1, linesearch=None) "
        "do. Without optimizer=, minimize has curvature and a line search of its own."
    )


def outputs(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: Posterior,
    constraint: Constraint,
    sides: tuple[LimitRow, ...],
) -> tuple[Pathwise, tuple[LimitRow, ...]]:
    """The simulator as it is now, giving the cost and then what each side of each entry needs."""
    estimator = as_estimator(simulate)._replace(outputs=("cost", *(side.name for side in sides)))
    estimator, theta = estimator.prepare(key, x0, posterior.theta_shape()), posterior.theta_shape()
    if log_of(estimator):  # Its shapes take a real call, which must be within the set.
        with NumPyBackend().context():
            region = Region(NumPyBackend(), constraint, x0)
            start = candidates.rounded(region, region.project(trees.ravel(x0, np)))
        x0, theta = trees.unravel(x0, np.nan_to_num(start)), posterior.sample_one(key)
    elif not sides:
        return estimator, sides
    estimator, shapes = estimator.output_shapes(key, x0, theta)
    sides = for_entries(sides, shapes, x0)
    return estimator._replace(outputs=("cost", *(side.output for side in sides))), sides


def check_combination(
    sides: Any, starts: int, integer: Any, single: bool, optimizer: Any, schedule: Any
) -> None:
    """Refuse what an optimizer cannot serve."""
    if single and schedule is not None:
        raise ValueError("Outcomes cannot be combined with schedule=. Leave the schedule out.")
    asked = {"limits=": sides, "starts=": starts > 1, "integer=": integer}
    for name in (name for name, given in asked.items() if given and optimizer is not None):
        raise ValueError(f"{name} cannot be combined with optimizer=. Leave the optimizer out.")


def checkpoint(path: str | os.PathLike[str], task: Task, checking: int) -> Checkpoint:
    """For this task, with so many simulations kept for checking its gradient."""
    if task.kernel.xp.traced:
        raise ValueError("A checkpoint cannot be written under jit or vmap. Leave one out.")
    mesh = task.kernel.mesh
    elsewhere = mesh is not None and mesh.is_multi_process and jax.process_index()
    witness = task.kernel.log.first if task.kernel.log else _witness(task)
    return Checkpoint(Path(path), _digest(task, checking), witness, not elsewhere)


def _digest(task: Task, checking: int) -> str:
    """Of the programs and arguments that decide the answer."""
    kernel, schedule, rule = task.kernel, task.schedule, task.optimizer or optax.identity()

    def pieces(
        key: chex.PRNGKey, estimator: Pathwise, x: PyTree, posterior: Posterior, *rest: Any
    ) -> Any:
        cost, (risk, sides, constraint, *_) = estimator(key, x, posterior.sample_one(key)), rest
        risks = [own(jnp.arange(8.0)) for own in (risk, *(side.risk for side in sides))]
        return (
            risks,
            constraint.project_raveled(trees.ravel(x), x),
            update(rule, x, rule.init(x), x, cost),
        )

    estimator = jax.tree.map(np.zeros_like, kernel.estimator) if kernel.log else kernel.estimator
    inputs = kernel.key, estimator, kernel.like, task.posterior, task.risk, task.sides
    sizes = task.limit, checking, task.starts, schedule and schedule.sizes
    options = (
        _ENGINE,
        type(kernel.estimator).__name__,
        task.optimizer is None,
        task.open_ended,
        bool(task.shared_noise) if schedule else task.shared_noise,
        [(side.name, side.sign) for side in task.sides],
        task.region.integer.nonzero()[0].tolist(),
    )
    return f"{program.fingerprint(pieces, *inputs, task.region.constraint, *sizes)} {options}"


def _witness(task: Task) -> np.ndarray:
    """Some costs, gradients, risks and projections, for what a program's text does not show.

    That is a callback, or a rule for a derivative. These few runs are outside the budget.
    """
    kernel, count, x = task.kernel, _WITNESSES, task.start
    source = ScenarioSampler(kernel, task.posterior)
    shifts = source.uniform(np.arange(count)[:, None], np.arange(x.size)) - 0.5
    scales = 4.0 ** np.arange(-2, count - 2)[:, None] * (np.abs(x) + (x == 0))
    points, thetas = task.region.project(x + shifts * scales), source.independent(0, count, count)

    def row(number: int) -> np.ndarray:
        cell = Cells(
            points, number, thetas, np.array([[number]]), NoiseIndex(number, 0, 1, 0, 1), 1
        )
        return kernel.sums(cell, 0, scales[0])

    risks = jax.jit(jax.value_and_grad(lambda values: task.risk(values)))(np.sin(np.arange(1000.0)))
    return trees.ravel((points, list(map(row, range(count))), risks), np)
