"""Gathering many windows or groups of one problem, to be solved together.

A built-in problem is known to suit that. A user's own must first pass a trial on one of them.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import chex
import numpy as np

import brojax as bx
from brojax.base import trees
from brojax.problems.builtin import BuiltIn
from brojax.problems.problem import Problem
from brojax.records.patterns import MATERIAL
from brojax.solve import batching
from brojax.typing import PyTree

if TYPE_CHECKING:
    from brojax.solve.batch import Batch

Name = TypeVar("Name", bound=Hashable)

FEW = 8  # So many problems each get a full solve, which is still quick.
_WAITING = 8  # The most unfilled batches that are held at once. Each holds its problems' draws.


def together(
    key: chex.PRNGKey, named: Iterable[tuple[Name, Problem]], budget: int | None
) -> Iterator[tuple[dict[Name, Problem], "Batch | None"]]:
    """Problems that share a program, with their batch, or None if each needs a full solve."""
    for members in _gathered(_unchanging(key, named)):
        try:
            batch = _batch(key, list(members.values()), budget)
        except ValueError:  # A full solve will say whose fault it is.
            batch = None
        yield members, batch


def in_full(
    key: chex.PRNGKey, problem: Problem, posterior: bx.Posterior, risk: bx.Risk, budget: int | None
) -> bx.Result:
    """One full solve of many. `minimize` absorbs Ctrl-C, which here must stop them all."""
    settings = problem.simulate, problem.start, posterior, risk, problem.constraint
    result = bx.minimize(key, *settings, budget=budget, progress=False)
    if result.status == bx.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _gathered(named: Iterable[tuple[Name, Problem]]) -> Iterator[dict[Name, Problem]]:
    """Named problems that can share a program, with only a few held at a time."""
    waiting: dict[Hashable, dict[Name, Problem]] = {}
    for name, problem in named:
        signature = batching.signature(problem.simulate, problem.start, problem.constraint)
        waiting.setdefault(signature, {})[name] = problem
        if len(waiting[signature]) == batching.CAPACITY:
            yield waiting.pop(signature)
        elif len(waiting) > _WAITING:  # As when each problem has a function of its own.
            yield waiting.pop(min(waiting, key=lambda signature: len(waiting[signature])))
    yield from waiting.values()


def _unchanging(
    key: chex.PRNGKey, named: Iterable[tuple[Name, Problem]]
) -> Iterator[tuple[Name, Problem]]:
    """The same problems, with an error if making a later one changes what the first computes."""
    first, theta, before = None, None, None

    def fingerprint(problem: Problem) -> Hashable:
        parts = problem.simulate, problem.start, theta, problem.model, problem.data
        return batching.fingerprint(key, *parts)

    for number, (name, problem) in enumerate(named):
        is_checked = number.bit_count() == 1  # Only at powers of two, since checks are slow.
        if number == 0 and not isinstance(problem, BuiltIn):
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                theta = problem.infer(key).theta_shape()
                before = fingerprint(problem)
                first = problem if before == fingerprint(problem) else None
        elif first and is_checked and fingerprint(first) != before:
            raise ValueError(
                "Making one problem changed a value that another's simulator or model reads. Give "
                "each its own value, in a closure or with jax.tree_util.Partial."
            )
        yield name, problem


def _batch(key: chex.PRNGKey, problems: Sequence[Problem], budget: int | None) -> "Batch | None":
    first = problems[0]
    if isinstance(first, BuiltIn):
        options = batching.BatchOptions(budget, first.runs, tuned=True)
        cases = [_case(key, problem, problem.infer(key).draws) for problem in problems]
        return batching.of_cases(key, cases, options, first.smooth)
    if len(problems) <= FEW or not batching.is_batchable(first.simulate):
        return None
    # The trial: a full solve checks the gradient, and shows whether a small sample decides as well.
    posterior, tail = first.infer(key), bx.CVaR(0.9)
    full = in_full(key, first, posterior, tail, budget)
    if full.status not in (bx.Status.CONVERGED, bx.Status.OUT_OF_BUDGET):
        return None
    smooth = not (isinstance(first.simulate, bx.Differences) or full.switched)

    def batch_of(chosen: Sequence[Problem]) -> "Batch":
        cases = [_case(key, problem, _few_draws(key, problem)) for problem in chosen]
        return batching.of_cases(key, cases, batching.BatchOptions(budget), smooth)

    trial = batch_of([first])
    x = trial.decision(trial.minimize(tail, trial.plug_in().x).x[0])
    return batch_of(problems) if _is_as_good(key, first, posterior, tail, x, full.x) else None


def _is_as_good(
    key: chex.PRNGKey,
    problem: Problem,
    posterior: bx.Posterior,
    tail: bx.Risk,
    x: PyTree,
    best: PyTree,
) -> bool:
    """Whether `x` may give up only a `MATERIAL` share of the gap from mean cost to the tail's."""
    excess = bx.evaluate(key, problem.simulate, x, posterior, tail, baseline=best)
    risk = bx.evaluate(key, problem.simulate, best, posterior, tail).value
    mean = bx.evaluate(key, problem.simulate, best, posterior, bx.Mean()).value
    rounding = np.sqrt(np.finfo(trees.dtype_of(x)).eps) * abs(risk)
    return bool(excess.low <= MATERIAL * (risk - mean) + rounding)


def _case(key: chex.PRNGKey, problem: Problem, draws: PyTree) -> batching.Case:
    fit = problem.best_fit(key).draws
    return batching.Case(problem.simulate, problem.start, problem.constraint, draws, fit)


def _few_draws(key: chex.PRNGKey, problem: Problem) -> PyTree:
    options = {"num_chains": 4, **problem.nuts_options}
    return dataclasses.replace(problem, nuts_options=options).infer(key).sample(key, batching.POOL)
