"""Which problems may be solved together. A user's own must first pass a trial on one of them."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import chex
import jax
import numpy as np

import brojax as bx
from brojax.base import trees
from brojax.posteriors import Model
from brojax.problems.batch import batch_of, batches
from brojax.problems.builtin import BuiltIn
from brojax.problems.problem import Problem
from brojax.records.patterns import MATERIAL
from brojax.simulation.estimators import Differences, Pathwise, as_estimator
from brojax.solve.batch import NOISY_RUNS, Batch, BatchOptions

FEW = 8  # So many problems each get a full solve, which is still quick.


def together(
    key: chex.PRNGKey, named: Iterable[tuple[Any, Any]], budget: int | None
) -> Iterator[tuple[dict[Any, Any], Batch | None]]:
    """Problems that share a program, with their batch, or None if each needs a full solve."""
    for members in batches(_unchanging(key, named)):
        first, *_ = problems = list(members.values())
        try:
            if isinstance(first, BuiltIn):
                options: BatchOptions | None = BatchOptions(first.runs, first.smooth, budget)
            else:
                options = _trial(key, first, budget) if len(problems) > FEW else None
            batch = options and batch_of(key, problems, options)
        except ValueError:  # A full solve will say whose fault it is.
            batch = None
        yield members, batch


def _unchanging(key: chex.PRNGKey, named: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """Problems are solved after later ones are made, which must then leave their functions be."""
    first, theta, versions = None, None, None

    def now(own: Problem) -> Any:
        simulator = as_estimator(own.simulate).prepare(key, trees.as_decision(own.start), theta)
        return jax.tree.structure((simulator, own.model and Model.bind(own.model, own.data, {})))

    for number, (name, problem) in enumerate(named):
        if not number and not isinstance(problem, BuiltIn):
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                theta = problem.infer(key).theta_shape()
                versions = now(problem)
                first = problem if versions == now(problem) else None
        elif first and number.bit_count() == 1 and now(first) != versions:  # Few, as they are slow.
            raise ValueError(
                "Making one problem changed a value that another's simulator or model reads. Give "
                "each its own value, in a closure or with jax.tree_util.Partial."
            )
        yield name, problem


def in_full(
    key: chex.PRNGKey, problem: Problem, posterior: Any, risk: Any, budget: int | None
) -> "bx.Result":
    """One solve of many. `minimize` absorbs Ctrl-C, which here must stop them all."""
    settings = problem.simulate, problem.start, posterior, risk, problem.constraint
    result = bx.minimize(key, *settings, budget=budget, progress=False)
    if result.status == bx.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _trial(key: chex.PRNGKey, problem: Problem, budget: int | None) -> BatchOptions | None:
    """A full solve checks the gradient, and shows whether a small sample decides as well.

    It may give up a twentieth of the distance from the mean cost to the tail's.
    """
    estimator = as_estimator(problem.simulate)
    outside = isinstance(estimator.simulate.partial.func, bx.External)
    if outside or type(estimator) not in (Pathwise, Differences):
        return None
    posterior, tail = problem.infer(key), bx.CVaR(0.9)
    full = in_full(key, problem, posterior, tail, budget)
    if full.status not in (bx.Status.CONVERGED, bx.Status.OUT_OF_BUDGET):
        return None
    smooth = type(estimator) is Pathwise and not full.switched
    options = BatchOptions(NOISY_RUNS, smooth, budget, known=False)
    batch = batch_of(key, [problem], options)
    found = batch.decision(batch.minimize(tail, batch.plug_in())[0])
    excess = bx.evaluate(key, estimator, found, posterior, tail, baseline=full.x)
    risk, mean = (
        bx.evaluate(key, estimator, full.x, posterior, r).value for r in (tail, bx.Mean())
    )
    rounding = np.sqrt(np.finfo(batch.kernel.dtype).eps) * abs(risk)
    return options if excess.low <= MATERIAL * (risk - mean) + rounding else None
