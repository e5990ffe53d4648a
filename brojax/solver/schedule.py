"""The paper's Algorithm 1: sample sizes fixed in advance, and the plain nested estimators."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax import trees
from brojax.arrays import Array, digest
from brojax.compiled import compiled
from brojax.results import Status
from brojax.rewrites.spread import Place
from brojax.risks import MeanVariance, Risk, has_term
from brojax.sampling.scenarios import Source
from brojax.simulation.estimators import Differences
from brojax.simulation.kernel import Lanes
from brojax.solver.task import Method, State, Task
from brojax.solver.walk import Walker
from brojax.solver.widths import Widths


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
        object.__setattr__(self, "steps", trees.as_count(self.steps, "steps", most=10**6))
        trees.as_count(self.simulations, "A schedule's number of simulations")

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        def sizes(rule: Any, name: str) -> np.ndarray:
            values = [rule(t) if callable(rule) else rule for t in range(1, self.steps + 1)]
            whole = np.floor(values)
            for extreme in (whole.argmin(), whole.argmax()):
                trees.as_count(whole[extreme].item(), f"{name} at step {extreme + 1}")
            return whole.astype(int)

        return np.stack([sizes(self.scenarios, "scenarios"), sizes(self.inner, "inner")], 1)

    @property
    def simulations(self) -> int:
        """The sum of n_t × m_t. A variance term doubles it, for its independent values."""
        return int(self._sizes.prod(1, dtype=float).sum())


class _Memory(NamedTuple):
    walker: Walker
    widths: Widths
    centre: Array  # The recent mean of x.


class Scheduled(Method):
    """Follows a `Schedule`, one step at a time."""

    def __init__(self, task: Task, schedule: Schedule, optimizer: Any) -> None:
        super().__init__(task)
        self.optimizer, self.max_steps, self.source = (
            optimizer,
            schedule.steps,
            Source(self.kernel, task.posterior),
        )
        counts = schedule._sizes[:, 0]
        self.capacity, self.constant = int(counts.max()), bool(np.ptp(counts) == 0)
        self.sizes = self.xp.asarray(np.column_stack([schedule._sizes, counts.cumsum() - counts]))
        self.independent = has_term(task.risk, MeanVariance)  # As in the paper's equation 9.

    def first_memory(self) -> _Memory:
        return _Memory(Walker.first(self, self.optimizer), Widths.first(self.xp, self.x0), self.x0)

    def start(self, spent: Any = 0) -> State:
        return self._check(super().start(spent)._replace(ripe=np.True_))

    def advance(self, state: State) -> State:
        xp, (walker, widths, centre) = self.xp, state.memory
        count, inner, first = self.sizes[state.steps]
        thetas = self.source.independent(first, count, self.capacity)

        def grid(seed: Any, width: Array) -> Array:
            def lanes(lane: Array) -> Lanes:
                scenario, run = xp.divmod(lane, inner)
                stream = digest(xp, run, 0 if self.task.shared_noise else scenario)
                cell = 2 * scenario + (2 * run >= inner)
                return Lanes(
                    cell, walker.x, trees.take(thetas, scenario), Place(stream, 0, 1, 0, 1)
                )

            sums = self.kernel.sums(2 * self.capacity, count * inner, seed, lanes, width)
            return (
                self.kernel.halves(sums.reshape(self.capacity, 2, -1), inner)
                .mean(1)
                .astype(self.kernel.dtype)
            )

        rows = grid(2 * state.steps, widths.width)
        again = self.independent & xp.isfinite(rows).all()
        ranked = (
            xp.when(again, lambda _: grid(2 * state.steps + 1, widths.width), rows)
            if self.independent
            else rows
        )
        estimate = xp.real(
            _estimate(self.task.risk, ranked[:, 0], rows, None if self.constant else count)
        )
        state = state._replace(simulations=state.simulations + self._cost(state))
        gradient = estimate[1:]
        state, moved = walker.follow(self, self.optimizer, state, estimate, along_set=False)
        if isinstance(self.kernel.estimator, Differences):  # The iterates' jitter is their error.
            centre = centre + (moved.x - centre) / 4
            resolution = self.resolution(moved.x)
            new = widths.after(
                xp, moved.x, xp.abs(moved.x - centre), gradient, moved.x == walker.x, resolution
            )[0]
            eased = widths.width + (new.width - widths.width) / xp.where(moved.x == walker.x, 1, 8)
            widths = new._replace(width=eased)
        state = self._check(state._replace(memory=_Memory(moved, widths, centre)))
        failed = (state.status == Status.NOT_FINITE) | (state.status == Status.DIVERGING)
        return state._replace(
            x=xp.where(
                failed,
                xp.where(
                    xp.isfinite(gradient).all(),
                    walker.x,
                    state.path[xp.maximum(state.steps - 1, 0) // self.stride],
                ),
                moved.x,
            )
        )

    def _cost(self, state: State) -> Any:
        count, inner, _ = self.sizes[self.xp.minimum(state.steps, self.max_steps - 1)]
        return count * inner * self.kernel.cost * (1 + self.independent)

    def _check(self, state: State) -> State:
        state = self.end(state, state.steps == self.max_steps, Status.SCHEDULE_FINISHED)
        return self.end(
            state, self._cost(state) > self.task.limit - state.simulations, Status.OUT_OF_BUDGET
        )


@compiled
def _estimate(risk: Risk, values: jax.Array, rows: jax.Array, count: Any) -> jax.Array:
    value, weights = jax.value_and_grad(risk)(
        values, None if count is None else jnp.arange(len(values)) < count
    )
    both = jnp.append(value, jnp.matmul(weights, rows[:, 1:], precision="highest"))
    return jnp.where(jnp.isfinite(values).all() & jnp.isfinite(rows).all(), both, jnp.nan)
