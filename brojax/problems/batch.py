"""Many windows or groups of one problem, solved together on one compilation.

Each is a member of a `Crowd`, with a small fixed sample of its own. No member's data reach
another's decision.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.arrays import Host, student
from brojax.constraints import Box, as_constraint
from brojax.learning.crowd import Crowd, Members
from brojax.problems.builtin import FEW_DRAWS
from brojax.problems.problem import Problem
from brojax.risks import Mean, Outcomes, Regret, Risk, has_term, without_regret
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.kernel import Kernel
from brojax.solver import candidates
from brojax.solver.step import Region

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
        bounds = () if _is_interval(constraint, start) else jax.tree.leaves(constraint)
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

    def __init__(self, key: jax.Array, problems: Sequence[Problem], manner: Manner) -> None:
        first, self.count, self.known = problems[0], len(problems), manner.known
        like, constraint = trees.as_decision(first.start), as_constraint(first.constraint)
        constraint._check(like)
        self.box = None
        if isinstance(constraint, Box) and _is_interval(constraint, like):
            boxes = [as_constraint(own.constraint)._bounds(like) for own in problems]
            self.box = np.array(boxes, float)
            constraint = Box(integer=constraint.integer)
        self.region = Region(Host(), constraint, like)
        simulators = [as_estimator(own.simulate).simulate for own in problems]
        simulators += simulators[:1] * (_MEMBERS - self.count)
        self.draws = _stacked(
            [own.infer(key).draws if self.known else _few_draws(key, own) for own in problems]
        )
        smooth = manner.smooth and not self.region.whole.any()
        self.fits = _stacked([own.best_fit(key).draws for own in problems])
        self.kernel = Kernel(
            Pathwise(jax.tree_util.Partial(_member, jax.device_put(_stacked(simulators)))),
            key,
            like,
            jax.eval_shape(lambda draws: (0, trees.take(draws, (0, 0))), self.draws),
            gradient=smooth,
        )
        self.kernel.differentiated = smooth
        starts = np.array(
            [trees.ravel(trees.as_decision(own.start), np) for own in problems], float
        )
        with Host().context():
            self.start = np.array(
                [candidates.rounded(self.region, self.region.project(x)) for x in starts]
            )
        self._scale(starts)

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
        if not self.known:  # A search stops at a share of its gain, so it needs a good start.
            for _ in range(2):
                self.start = self.plug_in()
                self._scale(self.start)
        everything = self._members(self.draws, 1 if self.known else min(runs, 8), 0)
        with Host().context():
            table = self._crowd(Mean()).table(everything, self.start, np.arange(self.count), True)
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

    def _members(self, draws: Any, runs: int, seed: int) -> Members:
        rows, scenarios = jax.tree.leaves(draws)[0].shape[:2]
        owner = np.arange(rows) // (rows // self.count)
        thetas = np.broadcast_to(owner[:, None].astype(np.int32), (rows, scenarios)), draws
        return Members(thetas, runs, seed, None if self.box is None else self.box[owner])

    def _best_fits(self, seed: int, copies: int = 1) -> Members:
        fits = jax.tree.map(lambda leaf: leaf.repeat(copies, 0), self.fits)
        return self._members(
            fits, self.scenarios * self.runs // 2 if self.kernel.traits.random else 1, seed
        )

    def _sample(self, risk: Risk, parts: int, seed: int, size: int = 0) -> Members:
        """Draws at even ranks of their cost, as one member for each problem or for each part."""
        size, runs = size or self.scenarios, self.runs
        if has_term(risk, Outcomes):
            size, runs = 4 * size * runs, 1
        places = (np.arange(size // _PARTS) + (np.arange(_PARTS)[:, None] + 0.5) / _PARTS) / size
        chosen = np.take_along_axis(self.order, (places * self.pool).astype(int)[None], 2)
        owner = np.arange(self.count).repeat(parts)[:, None]
        return self._members(
            trees.take(self.draws, (owner, chosen.reshape(len(owner), -1))), runs, seed
        )

    def _crowd(self, risk: Risk, shared: bool | None = None) -> Crowd:
        crowd = Crowd(self.kernel, self.region, risk, apart=True)
        crowd.shared = self.noisy and (crowd.shared if shared is None else shared)
        if self.noisy:  # Finer strides, and diagonal ones, would only follow the noise.
            crowd.moves, crowd.finest = crowd.moves[: 2 * self.kernel.dimension], 1 / 4
        return crowd

    def _each(self, members: Members, values: np.ndarray) -> np.ndarray:
        return values.repeat(members.shape[0] // self.count, 0)

    def _posed(self, members: Members, risk: Risk, x: np.ndarray) -> tuple[Members, Crowd]:
        """Under `Regret`, each scenario's least cost is found first, on the same noise."""
        if not has_term(risk, Regret):
            return members, self._crowd(risk)
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, 1, *leaf.shape[2:]), members.thetas[1])
        alone = self._members(draws, members.runs, members.seed)._replace(siblings=members.shape[1])
        crowd = self._crowd(Mean(), shared=True)
        best = crowd.solve(alone, self._each(alone, x), self._each(alone, self.lengths), np.inf).x
        least = crowd.score(alone, best)[:, 0].reshape(members.shape)
        posed = self._crowd(without_regret(risk), shared=True)
        posed.spent = crowd.spent
        return members._replace(offsets=least), posed

    def _solve(self, members: Members, risk: Risk, start: np.ndarray) -> np.ndarray:
        with Host().context():
            members, crowd = self._posed(members, risk, start)
            starts, lengths = (self._each(members, each) for each in (start, self.lengths))
            solved = crowd.solve(members, starts, lengths, np.inf)
        self.spent, self.settled = crowd.spent // self.count, solved.settled
        return solved.x

    def _risks(self, members: Members, risk: Risk, x: np.ndarray) -> np.ndarray:
        with Host().context():
            members, crowd = self._posed(members, risk, x)
            return crowd.score(members, self._each(members, x))[:, 0]


def _few_draws(key: jax.Array, problem: Problem) -> Any:
    options = {"num_chains": 4, **problem.nuts_options}
    return dataclasses.replace(problem, nuts_options=options).infer(key).sample(key, FEW_DRAWS)


def _is_interval(constraint: Any, start: Any) -> bool:
    """Only a single number may have other bounds in each member."""
    return type(constraint) is Box and trees.size(start) == 1


def _stacked(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(leaves[0])), *parts)


def _member(simulators: Any, key: jax.Array, x: jax.Array, theta: tuple[jax.Array, Any]) -> Any:
    """θ says whose data to use."""
    return trees.take(simulators, theta[0])(key, x, theta[1])
