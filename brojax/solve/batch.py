"""Many problems with one simulator, such as groups or windows, solved on one compilation.

Each is a member of one search, with its own bounds and a small fixed sample. No member's data reach
another's decision.
"""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.base.trees import PyTree
from brojax.estimation.errors import student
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
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solve.members import Members

PARTS = 4  # Independent parts of a sample, whose scatter gives the errors.
MEASUREMENTS = 64  # More than most solves make, which turns a budget into a sample's size.
_SCENARIOS = 256
POOL = 2048  # The most draws that a problem chooses its scenarios from.
MOST_RUNS = 2**19  # For each solve of an unknown simulator, by default: 256 scenarios by 32 runs.
NOISY_RUNS = 64  # For each scenario of a simulator whose noise is unknown.


class BatchOptions(NamedTuple):
    """How a kind of problem is solved.

    Attributes:
        runs: How many give one θ's expected cost well enough to rank it.
        smooth: Whether a small fixed sample has a gradient to follow.
        budget: Roughly the runs for each solve.
        known: Whether the start is near the answer, and the draws are few and of equal weight.
    """

    runs: int
    smooth: bool
    budget: int | None
    known: bool = True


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


def stack_kernel(
    key: chex.PRNGKey, simulate: Simulator, like: PyTree, theta: PyTree, gradient: bool | None
) -> Kernel:
    """For a `Stack`. By default it has a gradient if the simulator has no jump to mislead one."""
    theta = jax.eval_shape(lambda draw: (0, draw), theta)
    estimator = Pathwise(simulate).prepare(key, like, theta)
    if gradient is None:
        traits = estimator.traits(key, like, theta)
        gradient = traits.differentiable and traits.continuous
    kernel = Kernel(estimator, key, like, theta, gradient=gradient)
    kernel.differentiated = gradient
    return kernel


class Batch:
    """Decisions and estimates have a row for each problem.

    Attributes:
        spent, settled: The latest solve's mean runs, and for each problem, whether it ended.
    """

    def __init__(self, stack: Stack, options: BatchOptions) -> None:
        self.kernel, self.region, self.bounds, self.start, self.draws, self.fits = stack
        self.count, self.known, smooth = len(stack.starts), options.known, stack.kernel.gradient
        self._scale(self.start)
        self.budget = options.budget

        self.pool = jax.tree.leaves(self.draws)[0].shape[1]
        # A simulator with no noise is cheap, and its draws are the only source of error.
        runs = options.runs if self.kernel.traits.random else 1
        lanes = _SCENARIOS * (int(runs**0.5) if self.kernel.traits.random else 4)
        budget = options.budget or (0 if self.known else min(self.kernel.cheap, MOST_RUNS))
        lanes = budget // MEASUREMENTS if budget else lanes
        runs = runs if self.known else min(runs, int(lanes**0.5) + 1)
        self.scenarios = int(np.clip(2 ** int(np.log2(lanes / runs + 1)), 2 * PARTS, self.pool))
        self.runs = (
            2 ** int(np.log2(max(lanes // self.scenarios, 1))) if self.kernel.traits.random else 1
        )
        self.noisy = runs > 1
        if not self.known:  # A compass needs a good start, and strides on the scale of the answer.
            for _ in range(2 - smooth):
                self.start = self.plug_in()
                self._scale(self.start)
        everything = self._members(self.draws, 1 if self.known else min(runs, 8), 0)
        with NumPyBackend().context():
            table = Members(self.kernel, self.region, Mean(), shared=True).table(
                everything, self.start
            )
        parts = table[..., 0].reshape(self.count, PARTS, -1)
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
        members = self._best_fits(4, PARTS) if risk is None else self._sample(risk, PARTS, 4)
        members = members._replace(runs=max(members.runs // PARTS, 1))
        found = self._solve(members, risk or Mean(), x).reshape(self.count, PARTS, -1)
        error = np.sqrt(np.mean((found - x[:, None]) ** 2, 1) / (PARTS - 1))
        return np.where(self.region.integer, error.round(), error)

    def estimate(self, risk: Risk, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The risk on fresh runs, and the reach of its 95% interval."""
        members = self._sample(risk, PARTS, 5, min(2 * self.scenarios, self.pool))
        found = self._risks(members, risk, x).reshape(self.count, PARTS)
        return found.mean(1), student(PARTS - 1) * found.std(1, ddof=1) / PARTS**0.5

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
            size, runs = size * runs * (1 if self.budget else 4), 1  # Runs vary more than means.
        elif is_linear(risk):  # A mean gains nothing from a second run of the same draw.
            more = min(runs, max(self.pool // size, 1))
            size, runs = size * more, runs // more
        places = (np.arange(size // PARTS) + (np.arange(PARTS)[:, None] + 0.5) / PARTS) / size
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
        with NumPyBackend().context():
            sample, solver = self._posed(sample, risk, start)
            runs = self.budget and self.budget // (1 + has_term(risk, Regret))
            solved = self._descend(solver, sample, start, runs)
        self.spent, self.settled = int(solver.spent) // self.count, solved.settled
        return solved.x

    def _risks(self, sample: FixedSample, risk: Risk, x: np.ndarray) -> np.ndarray:
        with NumPyBackend().context():
            sample, solver = self._posed(sample, risk, x)
            return solver.score(sample, self._each(sample, x))
