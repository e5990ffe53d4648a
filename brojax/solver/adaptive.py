"""The default plan: steps that grow where the measured error is.

Each step spends a fixed share of the simulations used so far, and less while the decision is still
on its way. It averages many small grids, since those bring the most fresh scenarios and fresh noise
for their cost. A grid gets more scenarios or more runs when their bias begins to matter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from brojax import trees
from brojax.posterior import Posterior
from brojax.risks import Risk, WorstCase, has_term, is_linear
from brojax.simulation import jackknife, scenarios
from brojax.simulation.estimators import Pathwise
from brojax.simulation.grid import Grid, Sample
from brojax.simulation.jackknife import GROUPS, GROWTH, Design
from brojax.simulation.program import Traits
from brojax.solver import history
from brojax.solver.history import Summary
from brojax.solver.problem import Plan, Problem, Round, Verdict
from brojax.trees import PyTree, static

_PATIENCE = 96  # A step costs at most this fraction of the simulations so far, inverted.
_FIRST_GRID = 1024  # Runs. Smaller grids spend their time on overhead.
_LEVELS = 4
_MIN_STEPS, _MAX_STEPS = 8, 2**14
_MIN_SUPPORT = 6  # With fewer scenarios in the tail, the jackknife over scenarios is unreliable.


class _Memory(NamedTuple):
    verdict: Verdict
    history: jax.Array
    first_gradient: jax.Array
    order: jax.Array | None
    level: jax.Array
    depth: jax.Array
    size: jax.Array  # The step's target size, in units of the first grid.
    since_move: jax.Array  # Rounds since the grid changed.


class Adaptive(Plan):
    """The plan that needs no settings."""

    budget: jax.Array
    design: Design = static()
    open_ended: bool = static()

    @classmethod
    def of(
        cls,
        estimator: Pathwise,
        posterior: Posterior,
        risk: Risk,
        budget: int,
        open_ended: bool,
        shared_noise: bool,
        traits: Traits,
        dimension: int,
        mesh: Mesh | None,
    ) -> "Adaptive":
        per_run = estimator._simulations(dimension) + (not traits.forward)
        runs = budget // per_run
        first = min(2 ** int(math.log2(max(runs // 256, 1))), _FIRST_GRID)
        census = jackknife.takes_census(posterior, risk, first // GROUPS, runs // (48 * GROUPS))
        if census:
            count = posterior.size or 1
            inner = GROUPS * max(first // (GROUPS * count), 1)
        else:
            first = max(first, 8 if is_linear(risk) else 32)
            inner = 2 * GROUPS if first >= 512 and shared_noise else GROUPS
            count = first // inner
        steps = runs // (count * inner)
        if steps < _MIN_STEPS:
            least = _MIN_STEPS * count * inner * per_run
            raise ValueError(f"A budget of {budget:,} is too small here. Give at least {least:,}.")
        room = min(steps / 48, 2**22 / (count * dimension if traits.forward else 1))
        levels = 1 if census else min(1 + int(math.log(max(room, 1), GROWTH)), _LEVELS)
        design = Design.of((count, inner, levels), census, shared_noise, traits, dimension, mesh)
        round_steps = min(max(steps // history.ROUNDS, 2), 16)
        return cls(round_steps, min(budget // 4, _MAX_STEPS), jnp.int32(budget), design, open_ended)

    def identity(self) -> tuple[Any, ...]:
        return "adaptive", self.design.grid.shared_noise, self.open_ended

    def start(self, problem: Problem, x: jax.Array) -> _Memory:
        unknown, no = jnp.full_like(x, jnp.nan), jnp.array(False)
        ordered = problem.posterior.size is not None
        return _Memory(
            verdict=Verdict(x, unknown, unknown, unknown[0], no, no),
            history=jnp.zeros((history.ROUNDS, len(Summary._fields), x.size), x.dtype),
            first_gradient=jnp.zeros_like(x),
            order=scenarios.neighbour_order(problem.posterior) if ordered else None,
            level=jnp.int32(0),
            depth=jnp.int32(1),
            size=jnp.ones((), x.dtype),
            since_move=jnp.int32(0),
        )

    def simulations(self, problem: Problem, memory: Any, step: jax.Array) -> jax.Array:
        return self._first_cost(problem) * GROWTH**memory.level * memory.depth * self.grids(memory)

    def grids(self, memory: Any) -> jax.Array:
        return jnp.maximum((memory.size / (GROWTH**memory.level * memory.depth)).astype("int32"), 1)

    def sample(
        self, problem: Problem, memory: Any, step: jax.Array, key: jax.Array, x: PyTree
    ) -> tuple[Grid, Sample]:
        sizes = memory.level, memory.depth, memory.order
        sample = jackknife.draw(self.design, problem.estimator, problem.posterior, key, x, *sizes)
        return self.design.grid, sample

    def gradient(self, problem: Problem, memory: Any, sample: Sample) -> tuple[jax.Array, Any]:
        found = jackknife.measure(self.design, sample, problem.risk, memory.level, gradient=True)
        return found.contrasts[0], (found, found.contrasts**2)

    def review(self, problem: Problem, memory: Any, done: Round) -> _Memory:
        design, size = self.design, problem.posterior.size
        count = design.scenarios * GROWTH**memory.level
        paths = design.inner * memory.depth * (1 if design.grid.shared_noise else count)
        row = history.summarize(
            done, self.simulations(problem, memory, done.steps), self.grids(memory), count, paths
        )
        past, summary = jnp.concatenate([memory.history[1:], row[None]]), Summary(*row)
        first = jnp.where(done.steps == done.taken, summary.gradient, memory.first_gradient)
        # One draw is a known θ, and the worst case is defined by the draws at hand.
        complete = size == 1 or has_term(problem.risk, WorstCase)
        verdict, drifting = history.judge(
            past,
            trees.ravel(problem.x0),
            first,
            done.latest,
            lambda point: problem.constraint._project(point, problem.x0),
            problem.constraint.separable,
            math.inf if complete or size is None else size,
        )

        cost = self._first_cost(problem)
        grown = memory.size * jnp.exp(jnp.where(drifting, 0.25, 1) * self.round_steps / _PATIENCE)
        target = jnp.minimum(grown, done.simulations / (_PATIENCE * cost))
        if not self.open_ended:  # Large enough to spend the budget in the steps that are left.
            left = jnp.maximum(self.max_steps - done.steps, _PATIENCE)
            target = jnp.maximum(target, (self.budget - done.simulations) / left / cost)
        target = jnp.maximum(target, memory.size).astype(memory.size.dtype)

        more_scenarios, more_runs = _wants(past, memory.since_move + 1)
        spare = target / (GROWTH**memory.level * memory.depth) * (memory.since_move >= 2)
        more_scenarios = more_scenarios & (spare >= GROWTH) | (
            summary.tail_share[0] * count < _MIN_SUPPORT
        )
        level = jnp.minimum(memory.level + more_scenarios, design.levels - 1)
        depth = memory.depth * jnp.where(more_runs & (spare >= 2) & (level == memory.level), 2, 1)
        since_move = jnp.where(
            (level == memory.level) & (depth == memory.depth), memory.since_move + 1, 0
        )
        return _Memory(verdict, past, first, memory.order, level, depth, target, since_move)

    def _first_cost(self, problem: Problem) -> int:
        per_run = self.design.runs_per_gradient(problem.estimator, trees.size(problem.x0))
        return self.design.scenarios * self.design.inner * per_run


def _wants(past: jax.Array, rounds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether the newest rounds call for more scenarios in a grid, and for more runs.

    Either is called for when its bias nears the noise of the whole average, or when it is the
    source of nearly all the variance, so that a larger grid wastes nothing.
    """
    mean = history.average(past, history.recent(past, jnp.minimum(rounds, 8)))
    whole = history.average(past, history.recent(past, history.ROUNDS)).variance
    variance = mean.inner_variance + mean.outer_variance
    tops = jnp.stack([mean.outer_bias**2, mean.inner_bias**2, mean.outer_variance])
    bottoms = jnp.stack([whole, whole, variance])
    outer, inner, share = jnp.nanmean(jnp.where(bottoms > 0, tops / bottoms, jnp.nan), 1)
    more_scenarios = (outer > 0.25) | (share > 0.75)
    return more_scenarios, ((inner > 0.25) | (share < 0.1)) & ~(outer > jnp.maximum(inner, 1))
