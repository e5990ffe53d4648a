"""Gathering many windows or groups of one problem, to be solved together."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.problems.problem import Problem
from brojax.search import candidates
from brojax.sets import Box, Region, as_constraint
from brojax.simulation.estimators import as_estimator
from brojax.solve.batch import POOL, Batch, BatchOptions, Stack, stack_kernel

_MEMBERS, _KINDS = 128, 8


def batches(problems: Iterable[tuple[Any, Problem]]) -> Iterator[dict[Any, Problem]]:
    """Gather named problems that can share a program, holding only a few at a time."""
    waiting: dict[Any, dict[Any, Problem]] = {}
    for name, problem in problems:
        constraint, start = as_constraint(problem.constraint), trees.as_decision(problem.start)
        leaves, structure = jax.tree.flatten((as_estimator(problem.simulate), constraint, start))
        bounds = () if type(constraint) is Box else jax.tree.leaves(constraint)
        kind = structure, tuple(map(np.shape, leaves)), *(np.asarray(b).tobytes() for b in bounds)
        waiting.setdefault(kind, {})[name] = problem
        if len(waiting[kind]) == _MEMBERS:
            yield waiting.pop(kind)
        elif len(waiting) > _KINDS:  # As when each problem has a function of its own.
            yield waiting.pop(min(waiting, key=lambda own: len(waiting[own])))
    yield from waiting.values()


def batch_of(key: chex.PRNGKey, problems: Sequence[Problem], options: BatchOptions) -> Batch:
    """For problems that `batches` has gathered."""
    like = trees.as_decision(problems[0].start)
    constraint = as_constraint(problems[0].constraint).prepare(like)
    region = Region(NumPyBackend(), constraint, like)
    for own in problems[1:] if type(constraint) is Box else ():
        as_constraint(own.constraint).validate(like)
    ends = [as_constraint(own.constraint).bounds(like) for own in problems]
    bounds = np.array(ends, float).swapaxes(0, 1)
    simulators = [as_estimator(own.simulate).simulate for own in problems]
    simulators += simulators[:1] * (_MEMBERS - len(problems))
    draws = _stacked(
        [own.infer(key).draws if options.known else _few_draws(key, own) for own in problems]
    )
    fits = _stacked([own.best_fit(key).draws for own in problems])
    simulate = jax.tree_util.Partial(_member, jax.device_put(_stacked(simulators)))
    smooth = options.smooth and not region.integer.any()
    kernel = stack_kernel(key, simulate, like, trees.take(draws, (0, 0)), smooth)
    starts = np.array([trees.ravel(trees.as_decision(own.start), np) for own in problems], float)
    with NumPyBackend().context():
        for n, x in enumerate(starts):
            own_region = region if region.curved else region.within(*bounds[:, n])
            starts[n] = candidates.rounded(own_region, own_region.project(x))
    return Batch(Stack(kernel, region, bounds, starts, draws, fits), options)


def _few_draws(key: chex.PRNGKey, problem: Problem) -> Any:
    options = {"num_chains": 4, **problem.nuts_options}
    return dataclasses.replace(problem, nuts_options=options).infer(key).sample(key, POOL)


def _stacked(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(*leaves)), *parts)


def _member(simulators: Any, key: chex.PRNGKey, x: jax.Array, theta: tuple[jax.Array, Any]) -> Any:
    """θ says whose data to use."""
    return trees.take(simulators, theta[0])(key, x, theta[1])
