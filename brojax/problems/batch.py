"""Many windows or groups of one problem, solved together on one compilation.

Each is a member of one search, with its own bounds and a small fixed sample. No member's data reach
another's decision.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.arrays import Host, student
from brojax.constraints import Box, as_constraint
from brojax.estimation.plain import FixedSample
from brojax.problems.builtin import FEW_DRAWS
from brojax.problems.problem import Problem
from brojax.region import Region
from brojax.risks import (
    Mean,
    Outcomes,
    Regret,
    Risk,
    current_risks,
    has_term,
    is_linear,
    without_regret,
)
from brojax.search import candidates
from brojax.search.members import Solved
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.kernel import Kernel
from brojax.solve.members import Members

_MEMBERS, _KINDS = 128, 8
_PARTS = 4  # Independent parts of a sample, whose scatter gives the errors.
_MEASUREMENTS = 64  # More than most solves make, which turns a budget into a sample's size.
_SCENARIOS = 256


class Manner(NamedTuple):
    """How a kind of problem is solved.

    Attributes:
        runs, smooth: As for a `BuiltIn`.
        budget: Roughly the runs for each solve.
        known: Whether the start is near the answer, and the draws are few and of equal weight.
    """

    runs: int
    smooth: bool
    budget: int | None
    known: bool = True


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


class Batch:
    """Decisions and estimates have a row for each problem.

    Attributes:
        spent, settled: The latest solve's mean runs, and for each problem, whether it ended.
    """

    def __init__(self, key: chex.PRNGKey, problems: Sequence[Problem], manner: Manner) -> None:
        first, self.count, self.known = problems[0], len(problems), manner.known
        like = trees.as_decision(first.start)
        constraint = as_constraint(first.constraint)._on(like)
        self.region = Region(Host(), constraint, like)
        for own in problems[1:] if type(constraint) is Box else ():
            as_constraint(own.constraint)._check(like)
        ends = [as_constraint(own.constraint)._bounds(like) for own in problems]
        self.bounds = np.array(ends, float).swapaxes(0, 1)
        simulators = [as_estimator(own.simulate).simulate for own in problems]
        simulators += simulators[:1] * (_MEMBERS - self.count)
        self.draws = _stacked(
            [own.infer(key).draws if self.known else _few_draws(key, own) for own in problems]
        )
        smooth = manner.smooth and not self.region.whole.any()
        self.fits = _stacked([own.best_fit(key).draws for own in problems])
        theta = jax.eval_shape(lambda draws: (0, trees.take(draws, (0, 0))), self.draws)
        estimator = Pathwise(jax.tree_util.Partial(_member, jax.device_put(_stacked(simulators))))
        self.kernel = Kernel(estimator._on(key, like, theta), key, like, theta, gradient=smooth)
        self.kernel.differentiated = smooth
        starts = np.array(
            [trees.ravel(trees.as_decision(own.start), np) for own in problems], float
        )
        with Host().context():
            regions = (self._region(np.array(n)) for n in range(self.count))
            self.start = np.array(
                [
                    candidates.rounded(own, own.project(x))
                    for own, x in zip(regions, starts, strict=True)
                ]
            )
        self._scale(self.start)
        self.budget = manner.budget

        self.pool = jax.tree.leaves(self.draws)[0].shape[1]
        # A simulator with no noise is cheap, and its draws are the only source of error.
        runs = manner.runs if self.kernel.traits.random else 1
        lanes = _SCENARIOS * (int(runs**0.5) if self.kernel.traits.random else 4)
        budget = manner.budget or (0 if self.known else min(self.kernel.cheap, 2**19))
        lanes = budget // _MEASUREMENTS if budget else lanes
        runs = runs if self.known else min(runs, int(lanes**0.5) + 1)
        self.scenarios = int(np.clip(2 ** int(np.log2(lanes / runs + 1)), 2 * _PARTS, self.pool))
        self.runs = (
            2 ** int(np.log2(max(lanes // self.scenarios, 1))) if self.kernel.traits.random else 1
        )
        self.noisy = runs > 1
        if not self.known:  # A compass needs a good start, and strides on the scale of the answer.
            for _ in range(2 - smooth):
                self.start = self.plug_in()
                self._scale(self.start)
        everything = self._members(self.draws, 1 if self.known else min(runs, 8), 0)
        with Host().context():
            table = Members(self.kernel, self.region, Mean(), shared=True).table(
                everything, self.start
            )
        parts = table[..., 0].reshape(self.count, _PARTS, -1)
        self.order = np.argsort(parts) + np.arange(0, self.pool, parts.shape[-1])[:, None]

    def decision(self, row: np.ndarray) -> Any:
        """A row in the form of the start."""
        return trees.unravel(self.kernel.like, row)

    def plug_in(self) -> np.ndarray:
        """The least cost under each best fit."""
        return self._solve(self._best_fits(1), Mean(), self.start)

    def plug_in_cost(self, x: np.ndarray) -> np.ndarray:
        """What each best fit expects."""
        return self._risks(self._best_fits(2), Mean(), x)

    def minimize(self, risk: Risk, start: np.ndarray) -> np.ndarray:
        """The least risk over each posterior."""
        return self._solve(self._sample(risk, 1, 3), risk, start)

    def error(self, risk: Risk | None, x: np.ndarray) -> np.ndarray:
        """The standard error of such a decision, or with no risk, of the plug-in's."""
        members = self._best_fits(4, _PARTS) if risk is None else self._sample(risk, _PARTS, 4)
        members = members._replace(runs=max(members.runs // _PARTS, 1))
        found = self._solve(members, risk or Mean(), x).reshape(self.count, _PARTS, -1)
        error = np.sqrt(np.mean((found - x[:, None]) ** 2, 1) / (_PARTS - 1))
        return np.where(self.region.whole, error.round(), error)

    def estimate(self, risk: Risk, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risk on fresh runs, and the reach of its 95% interval."""
        members = self._sample(risk, _PARTS, 5, min(2 * self.scenarios, self.pool))
        found = self._risks(members, risk, x).reshape(self.count, _PARTS)
        return found.mean(1), student(_PARTS - 1) * found.std(1, ddof=1) / _PARTS**0.5

    def _scale(self, x: np.ndarray) -> None:
        """First steps. A user's coordinates may each have their own unit."""
        sizes = np.abs(x).max(1, keepdims=True)
        if not self.known and self.region.separable:
            sizes = np.where(x != 0, np.abs(x), sizes)
        self.lengths = np.where(sizes > 0, sizes / 8, 1)

    def _members(self, draws: Any, runs: int, seed: int) -> FixedSample:
        rows, scenarios = jax.tree.leaves(draws)[0].shape[:2]
        owner = np.arange(rows, dtype=np.int32) // (rows // self.count)
        return FixedSample((np.broadcast_to(owner[:, None], (rows, scenarios)), draws), runs, seed)

    def _region(self, owner: np.ndarray) -> Region:
        """With the bounds of each of these problems."""
        return self.region if self.region.curved else self.region.within(*self.bounds[:, owner])

    def _best_fits(self, seed: int, copies: int = 1) -> FixedSample:
        fits = jax.tree.map(lambda leaf: leaf.repeat(copies, 0), self.fits)
        return self._members(
            fits, self.scenarios * self.runs // 2 if self.kernel.traits.random else 1, seed
        )

    def _sample(self, risk: Risk, parts: int, seed: int, size: int = 0) -> FixedSample:
        """Draws at even ranks of their cost, as one member for each problem or for each part."""
        size, runs = size or self.scenarios, self.runs
        if has_term(risk, Outcomes):
            size, runs = 4 * size * runs, 1
        elif is_linear(risk):  # A mean gains nothing from a second run of the same draw.
            more = min(runs, max(self.pool // size, 1))
            size, runs = size * more, runs // more
        places = (np.arange(size // _PARTS) + (np.arange(_PARTS)[:, None] + 0.5) / _PARTS) / size
        chosen = np.take_along_axis(self.order, (places * self.pool).astype(int)[None], 2)
        owner = np.arange(self.count).repeat(parts)[:, None]
        return self._members(
            trees.take(self.draws, (owner, chosen.reshape(len(owner), -1))), runs, seed
        )

    def _solver(self, sample: FixedSample, risk: Risk, shared: bool | None = None) -> Members:
        region = self._region(sample.thetas[0][:, 0])
        solver = Members(
            self.kernel, region, risk, shared=shared if self.noisy or shared else False
        )
        if self.noisy:  # Finer strides, and diagonal ones, would only follow the noise.
            solver.moves, solver.finest = solver.moves[: 2 * self.kernel.dimension], 1 / 4
        return solver

    def _each(self, sample: FixedSample, values: np.ndarray) -> np.ndarray:
        return values.repeat(sample.shape[0] // self.count, 0)

    def _descend(self, solver: Members, sample: FixedSample, x: np.ndarray, runs: Any) -> Solved:
        """With at most so many runs for each member."""
        most = runs and max(runs // (sample.shape[1] * sample.runs), 1)
        return solver.solve(
            sample, self._each(sample, x), self._each(sample, self.lengths), np.inf, most
        )

    def _posed(self, sample: FixedSample, risk: Risk, x: np.ndarray) -> tuple[FixedSample, Members]:
        """Under `Regret`, each scenario's least cost is found first, on the same noise."""
        risk = current_risks(risk)
        if not has_term(risk, Regret):
            return sample, self._solver(sample, risk)
        members, scenarios = sample.shape
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, 1, *leaf.shape[2:]), sample.thetas[1])
        alone = self._members(draws, sample.runs, sample.seed)
        alone = alone._replace(streams=np.arange(members).repeat(scenarios))
        first = self._solver(alone, Mean(), shared=True)
        solved = self._descend(first, alone, x, self.budget and self.budget // 2 // scenarios)
        solver = self._solver(sample, without_regret(risk), shared=True)
        solver.spent = first.spent
        return sample._replace(offsets=solved.values[:, 0].reshape(sample.shape)), solver

    def _solve(self, sample: FixedSample, risk: Risk, start: np.ndarray) -> np.ndarray:
        with Host().context():
            sample, solver = self._posed(sample, risk, start)
            runs = self.budget and self.budget // (1 + has_term(risk, Regret))
            solved = self._descend(solver, sample, start, runs)
        self.spent, self.settled = int(solver.spent) // self.count, solved.settled
        return solved.x

    def _risks(self, sample: FixedSample, risk: Risk, x: np.ndarray) -> np.ndarray:
        with Host().context():
            sample, solver = self._posed(sample, risk, x)
            return solver.score(sample, self._each(sample, x))


def _few_draws(key: chex.PRNGKey, problem: Problem) -> Any:
    options = {"num_chains": 4, **problem.nuts_options}
    return dataclasses.replace(problem, nuts_options=options).infer(key).sample(key, FEW_DRAWS)


def _stacked(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(*leaves)), *parts)


def _member(simulators: Any, key: chex.PRNGKey, x: jax.Array, theta: tuple[jax.Array, Any]) -> Any:
    """θ says whose data to use."""
    return trees.take(simulators, theta[0])(key, x, theta[1])
