"""The paper's Algorithm 1: an optimizer's steps, on sample sizes that are fixed in advance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Bool, Int
from brojax.base.status import Status
from brojax.estimation.measure import Request
from brojax.search.optimizer import Optimizer, OptimizerState
from brojax.search.protocol import Progress
from brojax.search.widths import Widths
from brojax.sets import Region

_MOST_STEPS = 10**6  # Sizes are listed in Python before any run, which takes about a second.
_MEMORY = 4  # Steps in the recent mean of x, around which its jitter is measured.
_EASING = 8  # Steps over which a width follows that jitter, which is noisy.


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Sample sizes for the paper's Algorithm 1, to pass to `minimize` with an optimizer.

    Scenarios are independent draws, the estimators are the paper's with no correction for bias,
    and the decision is the last iterate. All sizes share one compilation.

    Attributes:
        steps: The number of steps T.
        scenarios: n_t, a number or a Python function of t = 1, …, T. It is rounded down.
        inner: m_t, likewise.

    >>> bx.Schedule(1000, lambda t: 100 + t // 2, lambda t: 10 + t // 20).simulations
    14175250
    """

    steps: int
    scenarios: int | Callable[[int], float]
    inner: int | Callable[[int], float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", trees.as_count(self.steps, "steps", most=_MOST_STEPS))
        trees.as_count(self.simulations, "A schedule's number of simulations")

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """n_t and m_t, with a row for each step."""

        def sizes(rule: int | Callable[[int], float], name: str) -> np.ndarray:
            values = [rule(t) if callable(rule) else rule for t in range(1, self.steps + 1)]
            floored = np.floor(values)
            for extreme in (floored.argmin(), floored.argmax()):
                trees.as_count(floored[extreme].item(), f"{name} at step {extreme + 1}")
            return floored.astype(int)

        return np.stack([sizes(self.scenarios, "scenarios"), sizes(self.inner, "inner")], 1)

    @property
    def simulations(self) -> int:
        """The sum of n_t × m_t. A variance term doubles it, for its independent values."""
        return int(self.sizes.prod(1, dtype=float).sum())


class State(NamedTuple):
    """All that the search carries."""

    progress: Progress
    budget: Int
    stepper: OptimizerState
    widths: Widths
    centre: Array  # The recent mean of x.


class ScheduledOptimizer:
    """Takes one step for each measurement, which is the risk and then its gradient.

    Args:
        costs: The simulations of each step.
    """

    def __init__(
        self, region: Region, optimizer: Optimizer, costs: Array, differences: bool
    ) -> None:
        self.region, self.xp, self.optimizer = region, region.xp, optimizer
        self.costs, self.differences = self.xp.asarray(costs), differences

    def init(self, progress: Progress, budget: Int) -> State:
        """From `progress.x`, until the simulations reach `budget`."""
        x, progress = progress.x, self._ended(progress._replace(near=np.True_), budget)
        return State(
            progress,
            budget,
            OptimizerState.first(self.region, self.optimizer, x),
            Widths.first(self.xp, x),
            x,
        )

    def running(self, state: State) -> Bool:
        return state.progress.running

    def ask(self, state: State) -> Request:
        return Request(state.stepper.x, width=state.widths.width)

    def tell(self, state: State, estimate: Array) -> State:
        xp, (progress, budget, stepper, widths, centre) = self.xp, state
        progress = progress.spend(self.costs[progress.steps])
        progress, moved = stepper.follow(self.region, self.optimizer, progress, estimate)
        if self.differences:  # The iterates' jitter is their error.
            centre, still = centre + (moved.x - centre) / _MEMORY, moved.x == stepper.x
            resolution = self.region.resolution(moved.x, progress.path[0])
            new, _ = widths.after(
                xp, moved.x, xp.abs(moved.x - centre), estimate[1:], still, resolution
            )
            eased = widths.width + (new.width - widths.width) / xp.where(still, 1, _EASING)
            widths = new._replace(width=eased)
        # A fault at the iterate leaves the one before it as the last that was good.
        earlier = progress.path[xp.maximum(progress.steps - 1, 0) // progress.thinning]
        x = xp.where(xp.isfinite(estimate).all(), stepper.x, earlier)
        progress = progress._replace(x=xp.where(progress.running, moved.x, x))
        return State(self._ended(progress, budget), budget, moved, widths, centre)

    def _ended(self, progress: Progress, budget: Int) -> Progress:
        xp, steps = self.xp, len(self.costs)
        progress = progress.end(xp, progress.steps == steps, Status.SCHEDULE_FINISHED)
        cost = self.costs[xp.minimum(progress.steps, steps - 1)]
        return progress.end(xp, cost > budget - progress.simulations, Status.OUT_OF_BUDGET)
