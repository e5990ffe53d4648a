"""The default plan: grids that grow where the measured error is.

Each step spends a fixed share of the simulations used so far, so the bias of a step falls as
fast as the noise of the average. The growth goes to scenarios or to runs, whichever leaves the
larger error, and pauses while the decision is still on its way.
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
from brojax.simulation.jackknife import GROUPS, GROWTH, Design, Measurement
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
    size: jax.Array  # The grid's target size, in units of the first grid.
    since_move: jax.Array  # Rounds since the level changed.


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
            size=jnp.ones((), x.dtype),
            since_move=jnp.int32(0),
        )

    def simulations(self, problem: Problem, memory: Any, step: jax.Array) -> jax.Array:
        return self._first_cost(problem) * GROWTH**memory.level * _depth(memory)

    def sample(
        self, problem: Problem, memory: Any, step: jax.Array, key: jax.Array, x: PyTree
    ) -> tuple[Grid, Sample]:
        sizes = memory.level, _depth(memory), memory.order
        sample = jackknife.draw(self.design, problem.estimator, problem.posterior, key, x, *sizes)
        return self.design.grid, sample

    def gradient(
        self, problem: Problem, memory: Any, sample: Sample
    ) -> tuple[jax.Array, Measurement]:
        found = jackknife.measure(self.design, sample, problem.risk, memory.level, gradient=True)
        return found.contrasts[0], found

    def review(self, problem: Problem, memory: Any, done: Round) -> _Memory:
        design, size = self.design, problem.posterior.size
        count = design.scenarios * GROWTH**memory.level
        paths = design.inner * _depth(memory) * (1 if design.grid.shared_noise else count)
        row = history.summarize(done, self.simulations(problem, memory, done.steps), count, paths)
        past, summary = jnp.concatenate([memory.history[1:], row[None]]), Summary(*row)
        first = jnp.where(done.steps == done.count, summary.gradient, memory.first_gradient)
        # One draw is a known θ, and the worst case is defined by the draws at hand.
        complete = size in (None, 1) or has_term(problem.risk, WorstCase)
        verdict, drifting = history.judge(
            past,
            trees.ravel(problem.x0),
            first,
            done.latest,
            lambda point: problem.constraint._project(point, problem.x0),
            problem.constraint.separable,
            math.inf if complete else size,
        )

        cost = self._first_cost(problem)
        grown = memory.size * jnp.where(drifting, 1, math.exp(self.round_steps / _PATIENCE))
        target = jnp.minimum(grown, done.simulations / (_PATIENCE * cost))
        if not self.open_ended:  # Large enough to spend the budget in the steps that are left.
            left = jnp.maximum(self.max_steps - done.steps, _PATIENCE)
            target = jnp.maximum(target, (self.budget - done.simulations) / left / cost)
        target = jnp.maximum(target, memory.size).astype(memory.size.dtype)

        level = self._next_level(memory, past, target, summary.tail_share[0] * count)
        since_move = jnp.where(level == memory.level, memory.since_move + 1, 0)
        return _Memory(verdict, past, first, memory.order, level, target, since_move)

    def _next_level(
        self, memory: _Memory, past: jax.Array, size: jax.Array, support: jax.Array
    ) -> jax.Array:
        """Trade runs for scenarios, or back, when one of the two errors clearly dominates."""
        mean = history.average(past, history.recent(past, jnp.clip(memory.since_move + 1, 1, 8)))
        inner = mean.inner_variance + mean.inner_bias**2
        outer = mean.outer_variance + mean.outer_bias**2
        total = inner + outer
        share = jnp.nanmean(jnp.where(total > 0, outer / total, jnp.nan))
        ready = memory.since_move >= 2
        up = ready & (share > 0.75) & (size >= GROWTH ** (memory.level + 1))
        down = ready & (share < 0.15) & (support >= GROWTH * _MIN_SUPPORT * 1.25)
        level = memory.level + (up | (support < _MIN_SUPPORT)) - down.astype("int32")
        return jnp.clip(level, 0, self.design.levels - 1)

    def _first_cost(self, problem: Problem) -> int:
        per_run = self.design.runs_per_gradient(problem.estimator, trees.size(problem.x0))
        return self.design.scenarios * self.design.inner * per_run


def _depth(memory: _Memory) -> jax.Array:
    return jnp.maximum((memory.size / GROWTH**memory.level).astype("int32"), 1)
