"""An Optax optimizer as a search: stages of its steps, each step on a fresh sample.

The decision is the average of a stage's iterates (Polyak and Juditsky, 1992). Its error is what the
probed curvature makes of their average gradient, and of that gradient's noise.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax.base import trees
from brojax.base.arrays import Array, Bool, Float, Int, JaxBackend
from brojax.base.compiled import compiled
from brojax.base.status import Doubt, Status
from brojax.base.trees import PyTree
from brojax.estimation.errors import CHANGE_ROUNDING, LIKELY, SURE
from brojax.estimation.measure import MeasureInfo, Measurement, Request
from brojax.estimation.statistics import Statistics
from brojax.search import sizes
from brojax.search.protocol import Progress
from brojax.search.sandwich import Curvature, Probes, Sandwich
from brojax.search.sqp import SQP, Iterate, first_lengths
from brojax.search.step_rule import first_length
from brojax.search.widths import Widths
from brojax.sets import Constraint, Region

MOST_STEPS = 2**14  # Each is a call from Python, so these take some tens of seconds.
_STEPS = 64  # In a stage. Their average then outlasts the memory of the usual optimizers.
STEP, START, AVERAGE, PROBE, REVIEW = range(5)  # What a stage measures, in order.
_STAGES = 6  # The first samples are small enough that the budget pays for this many such stages.
_FIRST = 1024  # And they have at most this many runs, since early steps need only a direction.
_ANY_LENGTH = 2**10  # A radius of so many times the way come is no bound on a Newton step.
_FROZEN = 1 / 64  # Iterates that move by less than this share of their error have stopped.
_SHORT = 8  # And have stopped short if a Newton step is this many times that error.
_PROBE = 10  # A gradient is projected over a first step divided by this, to meet only near edges.


class Optimizer(NamedTuple):
    """An Optax optimizer, marked with what it computes now so that a change compiles again."""

    init: optax.TransformInitFn
    update: Callable[..., tuple[optax.Updates, optax.OptState]]
    version: Hashable


class OptimizerState(NamedTuple):
    """An optimizer's iterate and state."""

    x: Array
    state: optax.OptState

    @classmethod
    def first(cls, region: Region, optimizer: Optimizer, x: Array) -> "OptimizerState":
        return cls(x, _init(trees.unravel(region.like, x), optimizer=optimizer))

    def follow(
        self, region: Region, optimizer: Optimizer, progress: Progress, estimate: Array
    ) -> tuple[Progress, "OptimizerState"]:
        """A projected step, from the risk and its gradient. A fault keeps the last iterate."""
        xp, inputs = region.xp, (v.astype(region.dtype) for v in (self.x, estimate))
        end, moved = _update(
            region.constraint, region.like, *inputs, self.state, optimizer=optimizer
        )
        x, sound = xp.real(end), xp.isfinite(estimate).all()
        good = xp.where(sound, self.x, progress.x)
        progress = progress.end(xp, ~(sound & xp.isfinite(x).all()), Status.NOT_FINITE)
        return progress.step_to(xp, x, progress.running)._replace(x=good), OptimizerState(x, moved)


class Means(NamedTuple):
    """Over the stage's steps that count."""

    statistics: Statistics
    shift: Array  # From where the stage began.
    square: Array


class State(NamedTuple):
    """All that the search carries."""

    progress: Progress
    budget: Int
    stepper: OptimizerState
    request: Request
    phase: Int
    runs: Float  # For each step.
    steps: Int  # The steps left in the stage.
    counted: Int  # How many of its last steps count towards the average.
    before: Array  # The decision when the stage began.
    means: Means
    latest: Measurement
    worse: Bool  # Whether the average is above the start, beyond noise.
    iterate: Iterate  # The model at the average.
    probes: Probes
    curvature: Curvature
    widths: Widths


class AveragedOptimizer:
    """Serves `optimizer=`."""

    def __init__(
        self, region: Region, info: MeasureInfo, open_ended: bool, optimizer: Optimizer
    ) -> None:
        self.region, self.xp, self.info = region, region.xp, info
        self.open_ended, self.optimizer = open_ended, optimizer
        self.sqp = SQP(region, info.bounds, info.exact)
        self.sandwich = Sandwich(self.sqp, info)

    def init(self, progress: Progress, budget: Int) -> State:
        """From `progress.x`, until the simulations reach `budget`."""
        xp, x, blank = self.xp, progress.x, self.info.blank
        left = xp.real((budget - progress.simulations) // self.info.cost)
        runs = xp.maximum(xp.minimum(left / (_STAGES * _STEPS), _FIRST), self.info.least)
        iterate, widths = self.sqp.init(x, self.info.replicates), Widths.first(xp, x)
        probes, curvature = self.sandwich.blank()
        state = State(
            progress=progress.end(xp, left < sizes.FEWEST_STEPS * runs, Status.OUT_OF_BUDGET),
            budget=budget,
            stepper=OptimizerState.first(self.region, self.optimizer, x),
            request=Request(x, runs, blank, 0 * iterate.rows, widths.width),
            phase=STEP,
            runs=runs,
            steps=0,
            counted=0,
            before=x,
            means=Means(blank.statistics, 0 * x, 0 * x),
            latest=blank,
            worse=np.False_,
            iterate=iterate,
            probes=probes,
            curvature=curvature,
            widths=widths,
        )
        return self._begin(state, np.False_)

    def running(self, state: State) -> Bool:
        return state.progress.running

    def ask(self, state: State) -> Request:
        return state.request

    def tell(self, state: State, measured: Measurement) -> State:
        xp, phase = self.xp, state.phase
        state = state._replace(progress=state.progress.spend(measured.simulations))
        state = xp.when(phase == STEP, lambda state: self._step(state, measured), state)
        state = xp.when(phase == START, lambda state: self._keep(state, measured), state)
        state = xp.when(phase == AVERAGE, lambda state: self._compare(state, measured), state)
        if self.sandwich.possible:
            state = xp.when(phase == PROBE, lambda state: self._probe(state, measured), state)
        return xp.when((state.phase == REVIEW) & state.progress.running, self._review, state)

    def _left(self, state: State) -> Int:
        return (state.budget - state.progress.simulations) // self.info.cost

    def _begin(self, state: State, settled: Bool) -> State:
        """A stage. The first half of one that is still on its way is left out of the average."""
        xp = self.xp
        left = xp.as_int(xp.floor_divide(self._left(state), state.runs))
        # The start, the average and the probes' centre are measured, and then the probes.
        judging = 3 + xp.minimum(2 * state.before.size, left // 4)
        steps = xp.maximum(xp.where(left < 2 * _STEPS, left - judging, _STEPS), 1)
        return state._replace(
            request=state.request._replace(x=state.stepper.x, runs=state.runs),
            phase=STEP,
            steps=steps,
            counted=xp.where(settled, steps, steps - steps // 2),
            before=state.progress.x,
        )

    def _step(self, state: State, measured: Measurement) -> State:
        xp, shift, steps = self.xp, state.stepper.x - state.before, state.steps - 1
        weight = 1 / xp.maximum(state.counted - steps, 1)
        means = jax.tree.map(
            lambda old, new: xp.where(weight < 1, old + weight * (new - old), new),
            state.means,
            Means(measured.statistics, shift, shift**2),
        )
        progress, stepper = state.stepper.follow(
            self.region, self.optimizer, state.progress, measured.statistics.estimate[0]
        )
        point = xp.where(steps > 0, stepper.x, state.iterate.start)
        return state._replace(
            progress=progress,
            stepper=stepper,
            request=state.request._replace(x=point),
            phase=xp.where(steps > 0, STEP, START),
            steps=steps,
            means=means,
        )

    def _keep(self, state: State, start: Measurement) -> State:
        """Hold the measurement at the start, and ask for the average on the same sample."""
        x = self.region.project(state.before + state.means.shift)
        request = state.request._replace(x=x, runs=self.xp.real(0))
        progress = state.progress._replace(x=x)
        return state._replace(progress=progress, request=request, phase=AVERAGE, latest=start)

    def _compare(self, state: State, measured: Measurement) -> State:
        """The average against the start, on one sample."""
        xp, start, found = self.xp, state.latest.statistics, measured.statistics
        slack = SURE * xp.norm((found.deviations - start.deviations)[0, :, 0])
        slack += CHANGE_ROUNDING * self.sqp.eps * xp.abs(start.estimate[0, 0])
        worse = found.estimate[0, 0] - start.estimate[0, 0] > slack

        x, mean = state.progress.x, state.means.statistics
        lengths = first_lengths(xp, x, state.iterate.high - state.iterate.low)
        iterate = state.iterate._replace(trial=x, fresh=np.True_, radius=lengths)
        iterate = self.sqp.tell(iterate, mean.estimate, mean.deviations[..., 0])
        state = state._replace(iterate=iterate, worse=worse, latest=measured, phase=REVIEW)
        if not self.sandwich.possible:
            return state
        probes = self.sandwich.init(iterate._replace(trial=x), found.deviations)
        wanted = (2 * probes.directions + 1) * measured.plan.size
        due = self.sandwich.running(probes) & (wanted <= self._left(state))
        held = xp.choose(probes.directions > 0, state.curvature, self.sandwich.at_a_vertex(probes))
        return state._replace(probes=probes, curvature=held, phase=xp.where(due, PROBE, REVIEW))

    def _probe(self, state: State, measured: Measurement) -> State:
        xp, iterate, (found, plan, _) = self.xp, state.iterate, measured
        probes = self.sandwich.tell(state.probes, iterate, state.request.x, found)

        def finish(state: State) -> State:
            curvature = self.sandwich.curvature(probes, found, plan.size)
            # The Newton step is now the distance left, however long it is.
            radius = _ANY_LENGTH * xp.maximum(iterate.radius, xp.abs(iterate.x - iterate.start))
            model = iterate._replace(
                hessian=iterate.hessian.adopt(xp, curvature.hessian)[0], radius=radius
            )
            return state._replace(
                curvature=curvature, iterate=self.sqp.propose(model), phase=REVIEW
            )

        request = state.request._replace(x=self.sandwich.ask(probes, iterate))
        state = state._replace(probes=probes, request=request)
        return xp.when(~self.sandwich.running(probes), finish, state)

    def _review(self, state: State) -> State:
        """Estimate the average's error, and stop or begin another stage."""
        xp, info, iterate, (found, shift, square) = self.xp, self.info, state.iterate, state.means
        x, size, count = iterate.x, state.latest.plan.size, xp.real(state.counted)
        found = found._replace(scatter=found.scatter * xp.sqrt(count))
        jitter = xp.sqrt(xp.maximum(square - shift**2, 0))
        noise, bias, scatter, _ = self.sandwich.errors(iterate, found, state.curvature)
        # Without a Hessian, only the stage's own movement says how far there is to go.
        step = iterate.trial - x if self.sandwich.possible else shift / 2
        noise, bias = (part * self.sandwich.possible for part in (noise, bias))
        # Jitter biases an average as a width does, and a bound turns all of it into bias.
        error = xp.hypot(xp.hypot(noise, step), xp.ratio(jitter**2, xp.abs(x) + jitter))
        widths, fit, bias_of_width = self.sandwich.widths(state.widths, iterate, found, error)
        error = xp.hypot(error, xp.hypot(bias, bias_of_width))
        progress, relative = self.sandwich.record(
            state.progress, iterate, found, state.curvature, error, scatter, ~fit
        )
        settled = fit & (xp.rms(xp.ratio(step, jitter + noise)) < LIKELY)
        slack = noise + self.sqp.resolution(iterate)
        stalled = (square <= (slack * _FROZEN) ** 2).all() & (xp.abs(step) > _SHORT * slack).any()

        # An optimizer that is still on its way needs steps, and no larger samples than will last.
        left, steps = self._left(state), xp.maximum(MOST_STEPS - progress.steps, _STEPS)
        runs = xp.maximum(
            state.runs * xp.where(settled, 2, 1), 0 if self.open_ended else left / steps
        )
        runs = xp.minimum(  # A stage has many steps, so each is well below the largest sample.
            xp.minimum(runs, sizes.LARGEST / 8), xp.maximum(left / _STEPS, state.runs)
        )
        spent = (left < _STEPS / 2 * state.runs) | (progress.steps >= MOST_STEPS)
        close = relative <= sizes.tolerance(progress.simulations, info.cheap)
        converged = settled & close & (count * size >= sizes.FEWEST)
        progress = progress.end(xp, stalled, Status.UNCONFIRMED)
        progress = progress.end(
            xp, converged & (spent | self.open_ended | (relative == 0)), Status.CONVERGED
        )
        progress = progress.end(xp, spent, Status.OUT_OF_BUDGET)
        worse = state.worse & ~progress.running
        progress = xp.choose(worse, progress._replace(x=iterate.start, error=np.nan * x), progress)
        progress = progress.doubt(xp, stalled | worse, Doubt.STALLED)._replace(near=np.True_)

        guide = state.latest._replace(
            statistics=found._replace(deviations=found.deviations * xp.sqrt(count))
        )
        request = Request(x, runs, guide, self.sandwich.metric(iterate), widths.width)
        state = state._replace(progress=progress, request=request, runs=runs, widths=widths)
        return self._begin(state, settled)


def update(
    optimizer: Optimizer, gradient: PyTree, state: optax.OptState, x: PyTree, value: Array
) -> tuple[optax.Updates, optax.OptState]:
    """The optimizer's step. One that takes further arguments gets the risk's value too."""
    try:
        return optimizer.update(gradient, state, x, value=value)
    except TypeError:  # Its type does not tell: optax.contrib.sam takes some, and not this one.
        return optimizer.update(gradient, state, x)


@compiled
def _init(x: PyTree, *, optimizer: Optimizer) -> optax.OptState:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(x))


@compiled
def _update(
    constraint: Constraint,
    like: PyTree,
    x: jax.Array,
    estimate: jax.Array,
    state: optax.OptState,
    *,
    optimizer: Optimizer,
) -> tuple[jax.Array, optax.OptState]:
    value, gradient = estimate[0], estimate[1:]
    if not constraint.separable:
        # Optimizers such as Adam rescale each coordinate, and with the whole gradient they would
        # stop at the wrong point of a simplex or a ball.
        length = jnp.linalg.norm(first_length(JaxBackend(), x)) / _PROBE
        rate = length / jnp.maximum(jnp.linalg.norm(gradient), np.finfo(x.dtype).tiny ** 0.5)
        gradient = (x - constraint.project_raveled(x - rate * gradient, like)) / rate
    slopes, decision = trees.unravel(like, gradient), trees.unravel(like, x)
    step, state = update(optimizer, slopes, state, decision, value)
    target = x + trees.ravel(step).astype(x.dtype)
    return jnp.where(jnp.isfinite(target), constraint.project_raveled(target, like), jnp.nan), state
