"""The paper's Algorithm 1: sample sizes fixed in advance, and the plain nested estimators."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from brojax import trees
from brojax.risks import MeanVariance, has_term
from brojax.simulation import scenarios
from brojax.simulation.grid import Grid, Sample, even_tile, tile_limit
from brojax.simulation.program import Traits
from brojax.solver.problem import Plan, Problem, Round, Verdict
from brojax.trees import PyTree, static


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
    verdict: Verdict


class Scheduled(Plan):
    """The plan that follows a `Schedule`."""

    sizes: jax.Array
    grid: Grid = static()
    constant: bool = static()

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        shared_noise: bool,
        traits: Traits,
        dimension: int,
        mesh: Mesh | None,
    ) -> "Scheduled":
        sizes = schedule._sizes
        constant = bool(np.ptp(sizes[:, 0]) == 0)
        (count, inner), limit = sizes.max(0).tolist(), tile_limit(traits, dimension)
        # Sizes that vary leave part of the last tile empty, so tiles are kept small beside them.
        runs = even_tile(inner, min(limit // 16, inner if np.ptp(sizes[:, 1]) == 0 else inner // 8))
        share = count // (mesh.size if mesh else 1) + 1
        rows = even_tile(count, min(limit // runs, share if constant else max(share // 8, 16)))
        grid = Grid(rows, runs, count, shared_noise, traits.forward, mesh)
        return cls(
            min(16, schedule.steps), schedule.steps, jnp.asarray(sizes, "int32"), grid, constant
        )

    def identity(self) -> tuple[Any, ...]:
        return "schedule", self.grid.shared_noise

    def start(self, problem: Problem, x: jax.Array) -> _Memory:
        unknown, no = jnp.full_like(x, jnp.nan), jnp.array(False)
        return _Memory(Verdict(x, unknown, unknown, unknown[0], no, no))

    def simulations(self, problem: Problem, memory: Any, step: jax.Array) -> jax.Array:
        extra = has_term(problem.risk, MeanVariance) or not self.grid.forward
        runs = problem.estimator._simulations(trees.size(problem.x0)) + extra
        return self.sizes[step].prod(dtype="int32") * runs

    def sample(
        self, problem: Problem, memory: Any, step: jax.Array, key: jax.Array, x: PyTree
    ) -> tuple[Grid, Sample]:
        theta_key, run_key = jax.random.split(key)
        thetas = scenarios.independent(problem.posterior, theta_key)
        return self.grid, Sample(problem.estimator, run_key, x, thetas, *self.sizes[step])

    def gradient(self, problem: Problem, memory: Any, sample: Sample) -> tuple[jax.Array, None]:
        used = None if self.constant else jnp.arange(self.grid.capacity) < sample.scenarios
        independent = has_term(problem.risk, MeanVariance)  # As in the paper's equation 9.
        _, gradient = self.grid.risk_and_gradient(
            sample, lambda values: problem.risk(values, used), independent
        )
        return gradient, None

    def review(self, problem: Problem, memory: Any, done: Round) -> _Memory:
        return _Memory(memory.verdict._replace(decision=done.latest))
