"""Stages in which an Optax optimizer takes the steps, each on a fresh sample.

The decision is the average of a stage's iterates (Polyak and Juditsky, 1992). Its error is what the
probed curvature makes of their average gradient, and of that gradient's noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax import trees
from brojax.arrays import Array
from brojax.compiled import compiled
from brojax.constraints import Constraint
from brojax.results import Doubt, Status
from brojax.sampling.finding import Finding
from brojax.solver import stopping
from brojax.solver.search import Position
from brojax.solver.stages import DENSE, Memory, Stages
from brojax.solver.task import RUNNING, Method, State, Task
from brojax.step_rule import first_length
from brojax.trees import PyTree

_STEPS = 64  # In a stage.


class Walker(NamedTuple):
    """An optimizer's iterate and state."""

    x: Array
    state: Any

    @classmethod
    def first(cls, method: Method, optimizer: Any) -> "Walker":
        start = trees.unravel(method.kernel.like, method.x0)
        return cls(method.x0, _init(start, optimizer=optimizer))

    def follow(
        self, method: Method, optimizer: Any, state: State, estimate: Array, along_set: bool
    ) -> tuple[State, "Walker"]:
        """One projected step. A fault keeps the last good iterate. `estimate` is as a finding's."""
        xp, region = method.xp, method.region
        x, estimate = (v.astype(region.dtype) for v in (self.x, estimate))
        x, moved = _update(
            region.constraint,
            region.like,
            x,
            estimate,
            self.state,
            optimizer=optimizer,
            along_set=along_set,
        )
        x, sound = xp.real(x), xp.isfinite(estimate).all()
        state = state._replace(x=xp.where(sound, self.x, state.x))
        state = method.end(state, ~(sound & xp.isfinite(x).all()), Status.NOT_FINITE)
        state = xp.when(
            state.status == RUNNING, lambda s: method.step_to(s, x)._replace(x=s.x), state
        )
        return state, Walker(x, moved)


class Walk(Stages):
    """Serves `optimizer=`, and decisions too large for a Hessian."""

    max_steps = 2**14

    def __init__(self, task: Task, optimizer: Any, along_set: bool) -> None:
        super().__init__(task)
        self.optimizer, self.along_set = optimizer, along_set

    def first_runs(self) -> Any:
        return min(self.runs / (6 * _STEPS), 1024)

    def first_memory(self) -> Memory:
        return super().first_memory()._replace(extra=Walker.first(self, self.optimizer))

    def advance(self, state: State) -> State:
        xp, memory, before = self.xp, state.memory, state.x
        plan, width = memory.plan, memory.widths.width
        each = plan.size + plan.overhead
        left = self.left(state) // each
        judging = 4 + xp.minimum(2 * before.size, left // 4)  # Measurements, and probes.
        count = xp.where(left < 2 * _STEPS, left - judging, _STEPS)
        skipped = xp.where((memory.repeats > 0) | (memory.stage == 0), count // 2, 0)

        def step(walk: tuple[Any, ...]) -> tuple[Any, ...]:
            taken, state, walker, means = walk
            sample = self.surveyor.draw(plan, 2**20 + state.steps, walker.x, width)
            found = self.surveyor.measure(sample, walker.x, width)
            latest = (
                found._replace(lumpy=xp.real(found.lumpy)),
                walker.x - before,
                (walker.x - before) ** 2,
            )
            weight = 1 / xp.maximum(taken + 1 - skipped, 1)
            means = (
                jax.tree.map(lambda m, new: new + (1 - weight) * (m - new), means, latest)
                if xp.traced or taken
                else latest
            )
            state, walker = walker.follow(
                self,
                self.optimizer,
                state._replace(simulations=state.simulations + each * self.kernel.cost),
                found.estimate,
                self.along_set,
            )
            return taken + 1, state, walker, means

        nothing = Finding.blank(xp, self.planner.replicates, 1 + before.size)
        blank = nothing._replace(lumpy=xp.real(0)), 0 * before, 0 * before
        start = 0, state, memory.extra, blank
        _, state, walker, means = xp.loop(
            lambda w: (w[0] < xp.maximum(count, 1)) & (w[1].status == RUNNING), step, start
        )
        state = state._replace(
            memory=state.memory._replace(extra=walker, carried=(count - skipped) * plan.size)
        )
        return xp.when(
            state.status == RUNNING,
            lambda s: self.conclude(s, before, count - skipped, *means),
            state,
        )

    def conclude(
        self, state: State, before: Array, count: Any, found: Finding, shift: Array, square: Array
    ) -> State:
        """Judge the average of `count` iterates, and plan the next stage."""
        xp, memory = self.xp, state.memory
        state = state._replace(x=self.region.project(before + shift))
        found = found._replace(scatter=found.scatter * xp.sqrt(count), lumpy=found.lumpy > 0.5)
        jitter, x = xp.maximum(square - shift**2, 0), state.x
        state, worse = self._against_the_start(state)
        stalled = np.False_
        if x.size <= DENSE:
            search, (state, model, _) = self.search(state, 0)
            point = search.locate(state, model, found, model.doubt).point._replace(lag=0.0)
            # Jitter biases an average as a width does, and a bound turns all of it into bias.
            noise = xp.linalg.norm(point.noise, axis=0)
            remaining = xp.hypot(point.step, xp.ratio(jitter, xp.abs(x) + xp.sqrt(jitter)))
            state = state._replace(memory=memory._replace(noise=xp.hypot(noise, remaining)))
            state, relative, fit, metric = self.assess(Position(state, model, point))
            settled = fit & (xp.rms(xp.ratio(point.step, xp.sqrt(jitter) + noise)) < 2)
            blur = noise + self.resolution(x)
            stalled = (square <= (blur / 64) ** 2).all() & (xp.abs(point.step) > 8 * blur).any()
        else:
            metric = xp.ratio(1, xp.sum(found.deviations[:, 1:] ** 2, 0))
            relative = stopping.relative_error(xp, x, xp.abs(shift) / 2, xp.sqrt(jitter))
            settled = xp.rms(xp.ratio(shift, xp.sqrt(jitter))) < 2
        left = self.left(state)
        # An optimizer that is still on its way needs steps, and no larger samples than will last.
        steps = xp.maximum(self.max_steps - state.steps, _STEPS)
        size = xp.maximum(
            memory.runs * xp.where(settled, 2, 1), 0 if self.task.open_ended else left / steps
        )
        size = xp.minimum(
            xp.minimum(size, stopping.LARGEST / 8), xp.maximum(left / _STEPS, memory.plan.size)
        )
        spent = (left < _STEPS / 2 * memory.plan.size) | (state.steps >= self.max_steps)
        found = found._replace(deviations=found.deviations * xp.sqrt(count))
        state = self.end(state, stalled, Status.UNCONFIRMED)
        state = self.plan(state, found, metric, size, settled, relative, spent)
        worse &= state.status != RUNNING
        state = xp.choose(worse, state._replace(x=self.x0, error=np.nan * x), state)
        return self.doubt(state, stalled | worse, Doubt.STALLED)

    def _against_the_start(self, state: State) -> tuple[State, Any]:
        """Whether the risk is above the start's, beyond noise, on one sample."""
        xp, plan, width = self.xp, state.memory.plan, state.memory.widths.width
        sample = self.surveyor.draw(plan, 2**19 + state.memory.stage, state.x, width)
        both = xp.each(
            lambda x: self.surveyor.measure(sample, x, width), xp.stack([self.x0, state.x])
        )
        (before, after), noise = both.estimate[:, 0], xp.diff(both.deviations[..., 0], axis=0)
        blur = 4 * xp.linalg.norm(noise) + 16 * float(np.finfo(self.kernel.dtype).eps) * xp.abs(
            before
        )
        spent = (2 * plan.size + plan.overhead) * self.kernel.cost
        return state._replace(simulations=state.simulations + spent), after - before > blur


def update(optimizer: Any, gradient: PyTree, state: Any, x: PyTree, value: Any) -> tuple[Any, Any]:
    """The optimizer's step. One that takes further arguments gets the risk's value too."""
    try:
        return optimizer.update(gradient, state, x, value=value)
    except TypeError:  # Its type does not tell: optax.contrib.sam takes some, and not this one.
        return optimizer.update(gradient, state, x)


@compiled
def _init(x: PyTree, *, optimizer: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(x))


@compiled
def _update(
    constraint: Constraint,
    like: PyTree,
    x: jax.Array,
    estimate: jax.Array,
    state: Any,
    *,
    optimizer: optax.GradientTransformation,
    along_set: bool,
) -> tuple[jax.Array, Any]:
    value, gradient = estimate[0], estimate[1:]
    if along_set and not constraint.separable:
        # Optimizers such as Adam rescale each coordinate, and with the whole gradient they would
        # stop at the wrong point of a simplex or a ball.
        length = jnp.linalg.norm(first_length(x)) / 10
        rate = length / jnp.maximum(jnp.linalg.norm(gradient), np.finfo(x.dtype).tiny ** 0.5)
        gradient = (x - constraint._project(x - rate * gradient, like)) / rate
    slopes, decision = trees.unravel(like, gradient), trees.unravel(like, x)
    step, state = update(optimizer, slopes, state, decision, value)
    target = x + trees.ravel(step).astype(x.dtype)
    return jnp.where(jnp.isfinite(target), constraint._project(target, like), jnp.nan), state
