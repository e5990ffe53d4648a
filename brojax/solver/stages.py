"""The default method: Newton steps on a few samples of growing size.

This is retrospective approximation (Pasupathy, 2010). A stage draws a fresh sample, descends on it
until what is left of the step is lost in the sample's own noise, and probes the curvature if that
is cheap. Once the model is good, a stage is one measurement and one step.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from brojax.arrays import Array
from brojax.results import Doubt, Status
from brojax.risks import WorstCase, has_term
from brojax.sampling.finding import Finding
from brojax.sampling.plan import Plan, Planner
from brojax.sampling.survey import Surveyor
from brojax.simulation.estimators import Differences
from brojax.simulation.kernel import Kernel
from brojax.solver import stopping
from brojax.solver.curvature import Model
from brojax.solver.search import Position, Search
from brojax.solver.step import Region
from brojax.solver.task import RUNNING, Method, State, Task
from brojax.solver.widths import Widths

DENSE = 2048  # The most coordinates for which a Hessian is kept.
_MEASUREMENTS = 8  # The fewest that a budget must allow.
_STAIRCASE = 64  # Runs.
_REPEATS = 24  # The most stages of one size.


class Memory(NamedTuple):
    """What one stage hands to the next."""

    stage: Any
    repeats: Any
    runs: Any  # That the plan was given.
    plan: Plan
    pilot: Any  # The runs that a pilot would need.
    model: Model
    widths: Widths
    carried: Any  # The runs behind x, and its standard error from them.
    noise: Array
    extra: Any = None  # A subclass's own.


def surveyor_for(task: Task, kernel: Kernel, runs: int, replicates: int = 8) -> Surveyor:
    """For the cost and each side of each limit."""
    risks = [task.risk, *(side.risk for side in task.sides)]
    planner = Planner(kernel, task.posterior.size, risks, runs, task.shared_noise, replicates)
    return Surveyor(kernel, task.posterior, planner, [1, *(side.sign for side in task.sides)])


class Stages(Method):
    """Needs no settings."""

    max_steps = 511
    searcher = Search
    narrowing = 2  # Widths are set for an error this many times smaller than the last.

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.runs = task.limit // self.kernel.cost
        self.surveyor = surveyor_for(task, self.kernel, self.runs)
        self.planner, self.jumpy = self.surveyor.planner, type(self.kernel.estimator) is Differences
        if task.limit < (least := _MEASUREMENTS * self.planner.least * self.kernel.cost):
            raise ValueError(
                f"A budget of {task.limit:,} is too small here. Give at least {least:,}."
            )

    def aimed(self, x0: Array, region: Region, limit: Any) -> "Stages":
        """The same method from another start, within another set and budget."""
        method = copy.copy(self)
        method.task = self.task._replace(region=region, limit=limit)
        method.x0, method.region, method.runs = x0, region, limit // self.kernel.cost
        return method

    def start(self, spent: Any = 0) -> State:
        state = super().start(spent)
        poor = self.left(state) < 4 * (state.memory.plan.size + state.memory.plan.overhead)
        return self.end(state, poor, Status.OUT_OF_BUDGET)

    def first_runs(self) -> Any:
        """The first sample is simulated many times: for the search, and twice for each probe."""
        ample = self.xp.maximum(min(1024, 2**18 / self.x0.size), 16 / self.planner.share)
        runs = self.xp.minimum(self.runs / (128 + 16 * self.x0.size), ample)
        # A few runs of a cost with jumps are a staircase, with minima of its own.
        return self.xp.maximum(runs, self.jumpy * self.xp.minimum(_STAIRCASE, self.runs / 16))

    def first_memory(self) -> Memory:
        xp, count = self.xp, self.x0.size
        runs = xp.real(xp.maximum(self.first_runs(), self.planner.least))
        model, widths = Model.blank(xp, count * (count <= DENSE)), Widths.first(xp, self.x0)
        if self.region.whole.any():  # A coordinate that is pinned has nothing to sweep for.
            pinned = self.region.shape.low == self.region.shape.high
            width = xp.where(pinned, 0, xp.maximum(widths.width, self.region.whole))
            widths = Widths(width, xp.where(pinned, 0, widths.gentlest))
        return Memory(0, 0, runs, self.planner.first(runs), np.nan, model, widths, 0, 0 * self.x0)

    def advance(self, state: State) -> State:
        xp, memory = self.xp, state.memory
        size = memory.plan.size
        # A sample no larger than those behind x is only averaged with them.
        steps = xp.where(size > memory.carried, min(12 + 2 * self.x0.size, 48), 0)
        search, position = self.search(state, steps)
        position = xp.when(steps > 0, search.confirm, position)
        averaged = (position.state.steps == state.steps) & (size < 2 * memory.carried)
        carried = xp.where(averaged, memory.carried, 0)
        return xp.when(
            position.state.status == RUNNING,
            lambda _: self.review(position, carried),
            position.state,
        )

    def search(self, state: State, steps: Any) -> tuple[Search, Position]:
        """Draw the stage's sample, descend on it, and probe."""
        memory, width = state.memory, state.memory.widths.width
        sample = self.surveyor.draw(memory.plan, memory.stage, state.x, width)
        search = self.searcher(self, self.surveyor, sample, width)
        state = state._replace(
            simulations=state.simulations + memory.plan.overhead * self.kernel.cost
        )
        model = memory.model._replace(agreed=np.True_)
        return search, search.probe(search.descend(state, model, memory.stage == 0, steps))

    def review(self, position: Position, carried: Any) -> State:
        """Take the last step on trust, estimate the error, and plan the next stage."""
        xp, (state, model, point), memory = self.xp, position, position.state.memory
        size = memory.plan.size
        weight = size / xp.real(size + carried)
        lag = xp.where(carried > 0, weight * xp.rms(xp.ratio(point.step, memory.noise)), point.lag)
        x = self.region.project(state.x + weight * self.trusted(position))
        point = point._replace(step=weight * point.step, lag=lag)
        state = xp.when(xp.any(x != state.x), lambda state: self.step_to(state, x), state)
        noise = xp.hypot((1 - weight) * memory.noise, weight * xp.linalg.norm(point.noise, axis=0))
        noise = xp.hypot(noise, point.remaining(xp))
        state = state._replace(memory=memory._replace(noise=noise))
        state, relative, fit, metric = self.assess(Position(state, model, point))

        settled = point.arrived & fit & (model.agreed | (memory.repeats >= 3))
        settled |= memory.repeats >= _REPEATS
        left = self.left(state)
        # Sweeping widths must not use up a small budget on small samples.
        dear = self.jumpy & (16 * (memory.repeats + 1) * size > left)
        settled |= dear & point.arrived & (point.step != 0).any()
        uses = xp.where(point.doubt > 0.5, 4, 1.25)  # For checked steps, or for one confirmation.
        uses = xp.where(left / uses > carried + size, uses, 1)
        spent, cost = xp.real(state.simulations), memory.runs * self.kernel.cost
        factor = stopping.growth(xp, relative, spent, cost, self.kernel.cheap)
        factor = factor if self.task.open_ended else None
        grown = stopping.next_size(xp, memory.runs, left, uses, factor)
        runs = xp.where(settled, grown, xp.minimum(memory.runs, left))
        state = state._replace(memory=state.memory._replace(carried=(carried + size) * settled))
        spent = ~settled & (left < size)
        return self.plan(state, point.found, metric, runs, settled, relative, spent)

    def trusted(self, position: Position) -> Array:
        """The part of the step to take unchecked. Differences have seen as far as they probe."""
        xp, (state, _, point) = self.xp, position
        widths = xp.ratio(xp.abs(point.step), state.memory.widths.width).max()
        return point.step * xp.maximum(1 - point.doubt**2, self.jumpy / (2 * xp.maximum(widths, 1)))

    def assess(self, position: Position) -> tuple[State, Any, Any, Array]:
        """Record the errors. Give the relative one, whether the widths were fit, and the metric."""
        xp, (state, model, point), memory = self.xp, position, position.state.memory
        x, found, resolution = state.x, point.found, self.resolution(state.x)
        bias, scatter, held, metric = stopping.sensitivity(self.region, model.root, x, point)
        error = xp.hypot(memory.noise, bias)
        widths, fit = memory.widths, np.True_
        if self.jumpy:
            still = held | (found.estimate[1:] == 0) & (found.deviations[:, 1:] == 0).all(0)
            error = xp.hypot(error, ~still * widths.bias(xp, x))
            low, high = self.region.constraint._bounds(self.region.like)
            finest = xp.maximum(resolution, self.region.whole / 32)  # No width is then below one.
            seen = memory.noise / self.narrowing, found.estimate[1:], still, finest
            widths, fit = widths.after(xp, x, *seen, self.x0, xp.real(high - low))

        # Where nothing is known, a decision that nothing would move has still converged.
        matters = error > 4 * resolution
        lost = point.lost | (point.doubt >= 1) & (memory.plan.size < stopping.FEWEST)
        unknown = ~held & (model.flat | (model.reach == 0)) | lost & matters | ~fit
        unit = 0 if self.region.separable else xp.rms(x)  # Such a set gives all one unit.
        relative = stopping.relative_error(xp, x, error * matters, xp.maximum(scatter, unit))
        size = self.task.posterior.size
        level = (found.estimate[1:] == 0) & (found.deviations[:, 1:] == 0).all(0)
        state = self.doubt(state, (level & (model.flat | ~fit) & unknown).any(), Doubt.FLAT)
        state = self.doubt(state, self._blurred(found, x, scatter * ~held, metric), Doubt.ROUNDING)
        # One draw is a known θ, and the worst case is defined by the draws at hand.
        complete = size in (None, 1) or has_term(self.task.risk, WorstCase)
        share = 1.0 if self.planner.single else found.share  # Luck can put any draw in the tail.
        tail_draws = xp.real(
            share * (np.inf if complete else self.task.posterior._effective_size())
        )
        state = state._replace(
            error=xp.where(unknown, np.nan, xp.hypot(error, ~held * resolution)),
            draws_error=xp.where(unknown, np.nan, ~held * scatter / xp.sqrt(tail_draws)),
            tail_draws=tail_draws,
            memory=memory._replace(model=model, widths=widths),
        )
        return state, xp.where((unknown & matters).any() | ~fit, np.nan, relative), fit, metric

    def _blurred(self, found: Finding, x: Array, scatter: Array, inverse: Array) -> Any:
        """Whether rounding hides an order of scenarios, or a difference, that x depends on."""
        xp, size = self.xp, self.xp.maximum(self.xp.abs(x), self.xp.abs(x - self.x0))
        rounding = float(np.finfo(self.kernel.dtype).eps) * xp.abs(found.estimate[0])
        ranked = (scatter > 1e-3 * size).any() & (not self.planner.linear)
        blurred = ranked & (4 * rounding > xp.sqrt(found.between + found.reordering[0]))
        if self.jumpy:
            blurred |= ((rounding * inverse > 1e-3 * size**2) & (size > 0)).any()
        return blurred

    def plan(
        self,
        state: State,
        found: Finding,
        metric: Array,
        runs: Any,
        settled: Any,
        relative: Any,
        spent: Any,
    ) -> State:
        """Stop, or choose the next sample."""
        xp, memory = self.xp, state.memory
        found, metric = self.noisiest(found, metric)
        pilot = self.planner.pilot(memory.pilot, memory.plan, found)
        plan = self.planner.next(runs, memory.plan, found, metric, pilot)
        # What is too little for a sample of its own goes to more replicates of the last one.
        last, left = memory.plan, self.left(state)
        fitting = xp.maximum(left // ((last.size + last.overhead) // last.replicates), 2)
        plan = xp.choose(fitting < last.replicates, last._replace(replicates=fitting), plan)
        spent |= (left < last.size + last.overhead) & (fitting == last.replicates)
        spent |= plan.size + plan.overhead > self.left(state)
        close = relative <= stopping.tolerance(state.simulations, self.kernel.cheap)
        converged = settled & close & (memory.carried >= stopping.FEWEST)
        state = self.end(
            state, converged & (spent | self.task.open_ended | (relative == 0)), Status.CONVERGED
        )
        state = self.end(state, spent, Status.OUT_OF_BUDGET)
        repeats = xp.where(settled, 0, memory.repeats + 1)
        memory = memory._replace(
            stage=memory.stage + 1, repeats=repeats, runs=runs, plan=plan, pilot=pilot
        )
        return state._replace(
            memory=memory, ripe=settled | (state.simulations > self.task.limit // 2)
        )

    def noisiest(self, found: Finding, metric: Array) -> tuple[Finding, Array]:
        """The finding to plan for, and the weight of each of its columns in the error."""
        return found, self.xp.append(0, metric)

    def left(self, state: State) -> Any:
        """The gradients that the budget still allows."""
        return (self.task.limit - state.simulations) // self.kernel.cost
