"""Many problems with one simulator, such as groups or windows, solved on one compilation.

Each is a member of one search, with its own bounds and a small fixed sample. No member's data reach
another's decision. `batching` makes a `Batch` from plain simulators, starts and draws.
"""

from typing import NamedTuple

import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, NumPyBackend
from brojax.base.trees import PyTree
from brojax.estimation.errors import half_width
from brojax.estimation.plain import FixedSample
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
from brojax.search.members import Solved
from brojax.sets import Region
from brojax.simulation.kernel import Kernel
from brojax.solve.members import Members
from brojax.solve.results import Estimate

PARTS = 4  # Independent parts of a sample, whose scatter gives the errors.
MEASUREMENTS = 64  # More than most solves make, which turns a budget into a sample's size.
MOST_RUNS = 2**19  # For each solve of an unknown simulator, by default: 256 scenarios by 32 runs.
_NOISY_RUNS = 64  # For each scenario of a simulator whose noise is unknown.
_SCENARIOS = 256  # With `runs`, this sets the default sample. More are slower, and more exact.
_RANKING_RUNS = 8  # For each draw, to sort them by cost. A wrong order only spreads a sample worse.
# Each use of a sample has its own noise, so that no estimate favours the decision that it scores.
_RANKING, _PLUG_IN, _PLUG_IN_COST, _SOLVING, _ERROR, _SCORING = range(6)


class BatchOptions(NamedTuple):
    """How a kind of problem is solved. The defaults suit a simulator of which nothing is known.

    Attributes:
        budget: Roughly the runs for each solve.
        runs: How many give one θ's expected cost well enough to rank it.
        tuned: Whether the problems were made for a batch, so that each start is near its answer.
    """

    budget: int | None
    runs: int = _NOISY_RUNS
    tuned: bool = False


class Stack(NamedTuple):
    """Problems that share a program. The arrays have a row for each.

    Attributes:
        kernel: Its θ is a pair: the problem's number, and a draw.
        region: The set, apart from the `bounds`, which are the low ends and then the high ones.
        draws: In `PARTS` independent blocks, and of equal weight.
        fits: The best-fit θ, as one draw.
    """

    kernel: Kernel
    region: Region
    bounds: np.ndarray
    starts: np.ndarray
    draws: PyTree
    fits: PyTree


class Minima(NamedTuple):
    """The outcome of solving every problem of a batch.

    Attributes:
        x: A raveled decision for each problem.
        settled: For each problem, whether its search came to an end.
        spent: The mean runs for one problem.
    """

    x: np.ndarray
    settled: np.ndarray
    spent: int


class Batch:
    """Solves and scores a `Stack`. Decisions are raveled, and have a row for each problem.

    Attributes:
        start: Where searches start. Unless the batch is `tuned`, that is near the plug-in.
        pool: The draws that each problem has to choose its scenarios from.
        scenarios, runs: The size of each problem's sample, and the runs of each scenario.
    """

    def __init__(self, stack: Stack, options: BatchOptions) -> None:
        self.kernel, self.region, self.bounds, self.start, self.draws, self.fits = stack
        self.count, self.tuned, self.budget = len(stack.starts), options.tuned, options.budget
        self.pool = jax.tree.leaves(self.draws)[0].shape[1]
        self.scenarios, self.runs, needed = self._sample_size(options)
        self.noisy = needed > 1
        self.lengths = self._first_steps(self.start)
        if not self.tuned:  # A compass needs a good start, and strides on the scale of the answer.
            for _ in range(1 if self.kernel.gradient else 2):
                self.start = self.plug_in().x
                self.lengths = self._first_steps(self.start)
        self.order = self._ranked_draws(1 if self.tuned else min(needed, _RANKING_RUNS))

    def decision(self, row: np.ndarray) -> PyTree:
        """A raveled decision in the form of the start."""
        return trees.unravel(self.kernel.like, row)

    def plug_in(self) -> Minima:
        """The decision of least cost under each best fit."""
        return self._solve(self._best_fits(_PLUG_IN), Mean(), self.start)

    def plug_in_cost(self, x: np.ndarray) -> np.ndarray:
        """The cost that each best fit expects of its decision."""
        return self._risks(self._best_fits(_PLUG_IN_COST), Mean(), x)

    def minimize(self, risk: Risk, start: np.ndarray) -> Minima:
        """The decision of least risk over each posterior."""
        return self._solve(self._sample(risk, 1, _SOLVING, self.scenarios), risk, start)

    def error(self, risk: Risk | None, x: np.ndarray) -> np.ndarray:
        """The standard error of decisions from `minimize`, or with no risk, from `plug_in`."""
        if risk is None:
            sample = self._best_fits(_ERROR, PARTS)
        else:
            sample = self._sample(risk, PARTS, _ERROR, self.scenarios)
        sample = sample._replace(runs=max(sample.runs // PARTS, 1))
        by_part = self._solve(sample, risk or Mean(), x).x.reshape(self.count, PARTS, -1)
        error = np.sqrt(np.mean((by_part - x[:, None]) ** 2, 1) / (PARTS - 1))
        return np.where(self.region.integer, error.round(), error)

    def estimate(self, risk: Risk, x: np.ndarray) -> Estimate:
        """The risk of each decision on fresh runs, which are not counted in its `simulations`."""
        sample = self._sample(risk, PARTS, _SCORING, min(2 * self.scenarios, self.pool))
        by_part = self._risks(sample, risk, x).reshape(self.count, PARTS)
        value, reach = by_part.mean(1), half_width(by_part, 1)
        return Estimate(value, value - reach, value + reach, 0)

    def _sample_size(self, options: BatchOptions) -> tuple[int, int, int]:
        """The scenarios and the runs of each, in powers of two, and the runs that ranking needs."""
        random = self.kernel.traits.random
        needed = options.runs if random else 1
        # A simulator with no noise is cheap, and its draws are the only source of error.
        size = _SCENARIOS * (int(needed**0.5) if random else 4)
        budget = options.budget or (0 if self.tuned else min(self.kernel.cheap, MOST_RUNS))
        if budget:
            size = budget // MEASUREMENTS
        if not self.tuned:
            needed = min(needed, int(size**0.5) + 1)
        scenarios = int(np.clip(2 ** int(np.log2(size / needed + 1)), 2 * PARTS, self.pool))
        runs = 2 ** int(np.log2(max(size // scenarios, 1))) if random else 1
        return scenarios, runs, needed

    def _first_steps(self, x: np.ndarray) -> np.ndarray:
        """An eighth of the decision's size. A user's coordinates may each have their own unit."""
        sizes = np.abs(x).max(1, keepdims=True)
        if not self.tuned and self.region.separable:
            sizes = np.where(x != 0, np.abs(x), sizes)
        return np.where(sizes > 0, sizes / 8, 1)

    def _ranked_draws(self, runs: int) -> np.ndarray:
        """By problem and part, the draws' places in the order of their cost at the start."""
        everything = self._members(self.draws, runs, _RANKING)
        with NumPyBackend().context():
            solver = Members(self.kernel, self.region, Mean(), shared=True)
            costs = solver.table(everything, self.start)[..., 0].reshape(self.count, PARTS, -1)
        return np.argsort(costs) + np.arange(0, self.pool, costs.shape[-1])[:, None]

    def _members(self, draws: PyTree, runs: int, seed: int) -> FixedSample:
        """A member for each row of draws. Each problem owns an equal run of the rows."""
        rows, scenarios = jax.tree.leaves(draws)[0].shape[:2]
        owner = np.arange(rows, dtype=np.int32) // (rows // self.count)
        return FixedSample((np.broadcast_to(owner[:, None], (rows, scenarios)), draws), runs, seed)

    def _best_fits(self, seed: int, copies: int = 1) -> FixedSample:
        fits = jax.tree.map(lambda leaf: leaf.repeat(copies, 0), self.fits)
        runs = self.scenarios * self.runs // 2 if self.kernel.traits.random else 1
        return self._members(fits, runs, seed)

    def _sample(self, risk: Risk, parts: int, seed: int, size: int) -> FixedSample:
        """Draws at even ranks of their cost, as one member for each problem or for each part."""
        runs = self.runs
        if has_term(risk, Outcomes):
            size, runs = size * runs * (1 if self.budget else 4), 1  # Runs vary more than means.
        elif is_linear(risk):  # A mean gains nothing from a second run of the same draw.
            more = min(runs, max(self.pool // size, 1))
            size, runs = size * more, runs // more
        ranks = (np.arange(size // PARTS) + (np.arange(PARTS)[:, None] + 0.5) / PARTS) / size
        chosen = np.take_along_axis(self.order, (ranks * self.pool).astype(int)[None], 2)
        owner = np.arange(self.count).repeat(parts)[:, None]
        draws = trees.take(self.draws, (owner, chosen.reshape(len(owner), -1)))
        return self._members(draws, runs, seed)

    def _solver(self, sample: FixedSample, risk: Risk, shared: bool | None = None) -> Members:
        region = self.region
        if not region.curved:
            region = region.within(*self.bounds[:, sample.thetas[0][:, 0]])
        if shared is None and not self.noisy:
            shared = False
        solver = Members(self.kernel, region, risk, shared=shared)
        if self.noisy:  # Finer strides, and diagonal ones, would only follow the noise.
            solver.moves, solver.finest = solver.moves[: 2 * self.kernel.dimension], 1 / 4
        return solver

    def _per_member(self, sample: FixedSample, per_problem: np.ndarray) -> Array:
        return per_problem.repeat(sample.shape[0] // self.count, 0)

    def _descend(
        self, solver: Members, sample: FixedSample, x: np.ndarray, runs: int | None
    ) -> Solved:
        """Search from `x`, with at most so many runs for each member."""
        most = runs and max(runs // (sample.shape[1] * sample.runs), 1)
        starts, lengths = self._per_member(sample, x), self._per_member(sample, self.lengths)
        return solver.solve(sample, starts, lengths, np.inf, most)

    def _posed(self, sample: FixedSample, risk: Risk, x: np.ndarray) -> tuple[FixedSample, Members]:
        """Under `Regret`, each scenario's least cost is found first, on the same noise."""
        risk = current_risks(risk)
        if not has_term(risk, Regret):
            return sample, self._solver(sample, risk)
        members, scenarios = sample.shape
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, 1, *leaf.shape[2:]), sample.thetas[1])
        alone = self._members(draws, sample.runs, sample.seed)
        alone = alone._replace(streams=np.arange(members).repeat(scenarios))
        hindsight = self._solver(alone, Mean(), shared=True)
        solved = self._descend(hindsight, alone, x, self.budget and self.budget // 2 // scenarios)
        solver = self._solver(sample, without_regret(risk), shared=True)
        solver.spent = hindsight.spent
        return sample._replace(offsets=solved.values[:, 0].reshape(sample.shape)), solver

    def _solve(self, sample: FixedSample, risk: Risk, start: np.ndarray) -> Minima:
        runs = self.budget
        if runs and has_term(risk, Regret):
            runs //= 2  # The other half goes to each scenario's least cost.
        with NumPyBackend().context():
            sample, solver = self._posed(sample, risk, start)
            solved = self._descend(solver, sample, start, runs)
        spent = int(solver.spent) // self.count
        return Minima(np.asarray(solved.x), np.asarray(solved.settled), spent)

    def _risks(self, sample: FixedSample, risk: Risk, x: np.ndarray) -> np.ndarray:
        with NumPyBackend().context():
            sample, solver = self._posed(sample, risk, x)
            return np.asarray(solver.score(sample, self._per_member(sample, x)))
