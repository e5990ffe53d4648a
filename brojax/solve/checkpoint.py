"""What shows that a checkpoint belongs to this solve, and not to another."""

import os
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.search.optimizer import Optimizer, update
from brojax.simulation import program
from brojax.simulation.cells import Cells
from brojax.simulation.estimators import Pathwise
from brojax.solve.task import Task

_ENGINE = 3  # Changes whenever the searches' states do, so that an older checkpoint is refused.
_WITNESSES = 8  # Runs at scales from a sixteenth of the start to a thousand times it.
_LOSSES = 1000  # The losses that a risk is tried on: enough to reach the far tail.


class Checkpoint(NamedTuple):
    """A file, and what shows that it belongs to this solve."""

    path: Path
    settings: str
    witness: np.ndarray  # Some of the simulator's results, which must come out the same again.
    writes: bool  # Of many hosts, only the first does.


def checkpoint_for(path: str | os.PathLike[str], task: Task, checking: int) -> Checkpoint:
    """For this task, with so many simulations kept for checking its gradient."""
    if task.kernel.xp.traced:
        raise ValueError("A checkpoint cannot be written under jit or vmap. Leave one out.")
    mesh = task.kernel.mesh
    elsewhere = mesh is not None and mesh.is_multi_process and jax.process_index()
    witness = task.kernel.log.first if task.kernel.log else _witness(task)
    return Checkpoint(Path(path), _digest(task, checking), witness, not elsewhere)


def _digest(task: Task, checking: int) -> str:
    """Of the programs and arguments that decide the answer."""
    kernel, schedule, identity = task.kernel, task.schedule, optax.identity()
    rule = task.optimizer or Optimizer(identity.init, identity.update, None)

    def pieces(
        key: chex.PRNGKey, estimator: Pathwise, x: PyTree, posterior: Posterior, *rest: PyTree
    ) -> PyTree:
        cost, (risk, limits, constraint, *_) = estimator(key, x, posterior.sample_one(key)), rest
        risks = [each(jnp.arange(8.0)) for each in (risk, *(limit.risk for limit in limits))]
        return (
            risks,
            constraint.project_raveled(trees.ravel(x), x),
            update(rule, x, rule.init(x), x, cost),
        )

    estimator = jax.tree.map(np.zeros_like, kernel.estimator) if kernel.log else kernel.estimator
    inputs = kernel.key, estimator, kernel.like, task.posterior, task.risk, task.limits
    sizes = task.budget, checking, task.starts, schedule and schedule.sizes
    options = (
        _ENGINE,
        type(kernel.estimator).__name__,
        task.optimizer is None,
        task.open_ended,
        bool(task.shared_noise) if schedule else task.shared_noise,
        [(limit.name, limit.sign) for limit in task.limits],
        task.region.integer.nonzero()[0].tolist(),
    )
    digest = f"{program.fingerprint(pieces, *inputs, task.region.constraint, *sizes)} {options}"
    if task.search is None:
        return digest
    return f"{digest} {type(task.search(task.region)).__qualname__}"


def _witness(task: Task) -> np.ndarray:
    """Some costs, gradients, risks and projections, for what a program's text does not show.

    That is a callback, or a rule for a derivative. These few runs are outside the budget.
    """
    kernel, count, x = task.kernel, _WITNESSES, task.start
    sampler = ScenarioSampler(kernel, task.posterior)
    shifts = sampler.uniform(np.arange(count)[:, None], np.arange(x.size)) - 0.5
    scales = 4.0 ** np.arange(-2, count - 2)[:, None] * (np.abs(x) + (x == 0))
    points, thetas = task.region.project(x + shifts * scales), sampler.independent(0, count, count)

    def row(number: int) -> Array:
        cell = Cells(
            points, number, thetas, np.array([[number]]), NoiseIndex(number, 0, 1, 0, 1), 1
        )
        return kernel.sums(cell, 0, scales[0])

    risks = jax.jit(jax.value_and_grad(lambda values: task.risk(values)))(
        np.sin(np.arange(float(_LOSSES)))
    )
    return trees.ravel((points, list(map(row, range(count))), risks), np)
