"""The default search: SQP on a few samples of growing size.

This is retrospective approximation (Pasupathy, 2010). A *stage* steps on one sample for as long as
the step stands clear of that sample's noise, and hands its model on. Between stages, probes measure
the curvature if that is cheap. Where they find it well, a stage is one measurement and one Newton
step. Where they do not, the last stages are of one size, and the decision is the average of their
ends (Polyak and Juditsky, 1992).
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool, Float, Int
from brojax.base.status import Doubt, Status
from brojax.estimation.errors import LIKELY, ROUNDING, SURE, UNMISTAKABLE
from brojax.estimation.measure import MeasureInfo, Measurement, Request
from brojax.search import qp, sizes
from brojax.search.norm_test import norm_test, relative_step, step_over
from brojax.search.protocol import Progress
from brojax.search.sandwich import Curvature, Probes, Sandwich
from brojax.search.sqp import SQP, Iterate
from brojax.search.widths import Widths
from brojax.sets import Region

MOST_STEPS = 1023  # The most steps that the path shows one by one.
ROUGH = 0.01  # The relative error at which a rough search ends: two digits.

# When a stage ends.
_WINDOW = 8  # Measurements over which the gain must stand clear of its noise.
_AGREES = 3  # A sample whose first step is within so many standard errors agrees with those before.
_IDLE = 1 / 256  # A step below this share of the error from the draws is idle, even with no noise.

# How far a Newton step is trusted. An inexactness of one means not at all.
_TRUSTED = 0.3  # With less inexactness than this, one large sample beats two of half the size.
_REFUTED = 0.9  # The inexactness of a step that the last error ruled out. About half is then taken.
_UNCHECKED = 1 / 4  # The longest step to take without measuring its end, as a share of x.

# Between stages.
_NEGLIGIBLE = 16  # Work or runs are worth while only within this factor of what they add to.
_REOPENING = 64  # If a kink was real after all, about three failed steps undo this factor.
_REPEATS = 24  # The most stages of one size: twice a sweep of the widths of differences.
_MENDING = 4  # A broken limit is hopeless only if this many times the step would not mend it.


class Stage(NamedTuple):
    """The work on one sample."""

    runs: Float  # The runs that it was given.
    tries: Int  # Measurements so far.
    z_score: Array  # The next step's length in standard errors.
    length: Array  # And in the model's norm.
    inexactness: Array  # That step's relative error, as a step to the sample's minimum.
    gain: Array  # In this window of measurements, and then the replicates' deviations from that.
    settled: Bool  # Whether the sample has no more to say.


class Average(NamedTuple):
    """Of the ends of the latest stages."""

    x: Array
    noise: Array  # Its standard error.
    bias: Array
    runs: Int


class State(NamedTuple):
    """All that the search carries."""

    progress: Progress
    budget: Int  # The simulations at which to stop.
    iterate: Iterate
    measured: Measurement  # At the iterate.
    stage: Stage
    request: Request
    probing: Bool  # Whether the request is a probe of the curvature, and not a step.
    probes: Probes
    curvature: Curvature
    average: Average
    widths: Widths
    repeats: Int  # Stages of this size so far.
    infeasible: Int  # Stages in a row that left a limit surely broken, with no way to mend it.


class Retrospective:
    """Needs no settings.

    Args:
        open_ended: Whether to stop once converged, and not only when the budget is spent.
        rough: Whether two digits, or the nearest integer, will do.
    """

    def __init__(
        self, region: Region, info: MeasureInfo, open_ended: bool, rough: bool = False
    ) -> None:
        self.region, self.xp, self.info = region, region.xp, info
        self.open_ended, self.rough, self.dimension = open_ended, rough, region.integer.size
        self.sqp = SQP(region, info.bounds, info.exact)
        self.sandwich = Sandwich(self.sqp, info)

    def init(self, progress: Progress, budget: Int) -> State:
        """From `progress.x`, until the simulations reach `budget`."""
        xp, info, x = self.xp, self.info, progress.x
        left = xp.real((budget - progress.simulations) // info.cost)
        runs = sizes.first_size(xp, info, left, self.dimension)
        iterate, widths = self.sqp.init(x, info.replicates), Widths.first(xp, x)
        if self.region.integer.any():  # A coordinate that is pinned has nothing to sweep for.
            width, free = xp.maximum(widths.width, self.region.integer), iterate.face.free
            widths = Widths(width * free, xp.where(free, widths.gentlest, 0))
        probes, curvature = self.sandwich.blank()
        return State(
            progress=progress.end(xp, left < sizes.FEWEST_STEPS * runs, Status.OUT_OF_BUDGET),
            budget=budget,
            iterate=iterate,
            measured=info.blank,
            stage=self._stage(runs, 1),
            request=Request(x, runs, info.blank, 0 * iterate.rows, widths.width),
            probing=np.False_,
            probes=probes,
            curvature=curvature,
            average=Average(x, 0 * x, 0 * x, 0),
            widths=widths,
            repeats=0,
            infeasible=0,
        )

    def running(self, state: State) -> Bool:
        return state.progress.running

    def ask(self, state: State) -> Request:
        return state.request

    def tell(self, state: State, measured: Measurement) -> State:
        xp, probed = self.xp, state.probing
        progress = state.progress.spend(measured.simulations)
        near = progress.near | (progress.simulations > state.budget // 2)
        state = state._replace(progress=progress._replace(near=near))
        state = xp.when(~probed, lambda state: self._judge(state, measured), state)
        if self.sandwich.possible:
            state = xp.when(probed, lambda state: self._probe(state, measured), state)
        state = xp.when(~state.probing, self._propose, state)
        # BFGS that has not ended after ten steps for each coordinate is only following rounding.
        over = state.stage.settled | (state.stage.tries > 100 + 10 * self.dimension) | probed
        over |= self._left(state) < state.measured.plan.size
        over &= ~state.probing & state.progress.running
        if self.sandwich.possible:
            runs = self._probe_runs(state)
            due = over & ~probed & (runs >= self.info.least)
            state = xp.when(due, lambda state: self._begin_probes(state, runs), state)
            state = xp.when(state.probing, self._next_probe, state)
        return xp.when(over & ~state.probing, self._conclude, state)

    # Steps within a stage.

    def _stage(self, runs: Float, inexactness: Float) -> Stage:
        xp, zero = self.xp, self.xp.real(0)
        gain = xp.zeros(1 + self.info.replicates)
        return Stage(runs, xp.as_int(0), zero, zero, zero + inexactness, gain, np.False_)

    def _judge(self, state: State, measured: Measurement) -> State:
        """Keep the trial point or not."""
        xp, old, found = self.xp, state.iterate, measured.statistics
        new = self.sqp.judge(old, found.estimate, found.deviations[..., 0])
        stepped = xp.any(new.x != old.x) & ~old.fresh
        kept = stepped | old.fresh & ~new.failed
        # A step that fails within the sample's noise has met a kink of the sample, not of the risk.
        kinked = ~kept & ~new.failed & (state.stage.z_score <= 1)
        new = new._replace(hessian=xp.choose(kinked, old.hessian, new.hessian))
        measured = xp.choose(kept, measured, state.measured._replace(plan=measured.plan))
        # An unchecked step may meet a NaN, and is then taken back. Otherwise that is a fault.
        progress = state.progress.step_to(xp, new.x, stepped)
        progress = progress.end(xp, new.fresh & xp.all(old.trial == old.x), Status.NOT_FINITE)
        noise = self.sqp.lagrangian(old, old.deviations - new.deviations) * stepped
        stage = state.stage._replace(
            tries=state.stage.tries + 1,
            gain=state.stage.gain + xp.append(new.gain, noise),
            inexactness=xp.where(kept, state.stage.inexactness, 1),
            settled=kinked,
        )
        return state._replace(progress=progress, iterate=new, measured=measured, stage=stage)

    def _propose(self, state: State) -> State:
        """The next step, and whether the sample can still tell it from noise."""
        xp, stage, (found, plan, _) = self.xp, state.stage, state.measured
        iterate = self.sqp.propose(state.iterate)
        length, z_score = norm_test(self.sqp, iterate, found, self._resolution(state))
        # A step leaves about the share of itself that the last one did.
        inexactness = xp.clip(xp.ratio(length, stage.length), stage.inexactness, 1)
        inexactness = xp.clip(relative_step(xp, iterate), inexactness, 1)
        # A new sample that refutes the error of the last shows that the curvature was wrong.
        refuted = (step_over(xp, iterate, state.progress.error) > SURE) & (z_score > SURE)
        refuted &= stage.tries == 1
        damped = (iterate.face.damping > 0).any()
        inexactness = xp.where(damped, 1, xp.maximum(inexactness, _REFUTED * refuted))
        curvature = state.curvature
        curvature = curvature._replace(inexactness=xp.maximum(curvature.inexactness, refuted / 2))

        # A price is that of the last point measured, so with no budget a long step is measured.
        priced = (iterate.prices > 0).any() & self.open_ended
        left_over = xp.maximum(inexactness, _TRUSTED * priced) * z_score
        last_step = sizes.last_step(xp, plan.size, self._left(state), self.dimension)
        settled = stage.settled | (left_over <= xp.where(inexactness <= _TRUSTED, 1, last_step))
        # Among a sample's kinks the gradient never vanishes, but the steps stop gaining.
        closing = stage.tries % _WINDOW == 0
        idle = stage.gain[0] < LIKELY * xp.norm(stage.gain[1:])
        settled |= closing & idle & (z_score <= UNMISTAKABLE)
        stage = Stage(*stage[:2], z_score, length, inexactness, stage.gain * ~closing, settled)
        state = state._replace(iterate=iterate, stage=stage, curvature=curvature)
        settled = (settled | self._only_averages(state) | self._stuck(state)) & ~iterate.fresh
        walled_in = iterate.failed & ~iterate.fresh & (length == 0)
        return state._replace(
            progress=state.progress.end(xp, walled_in, Status.NOT_FINITE),
            stage=stage._replace(settled=settled),
            request=state.request._replace(x=iterate.trial, runs=xp.real(0)),
        )

    def _left(self, state: State) -> Int:
        """The runs that the budget still allows."""
        return (state.budget - state.progress.simulations) // self.info.cost

    def _resolution(self, state: State) -> Array:
        """The least step in each coordinate that counts."""
        return self.xp.fmax(self.sqp.resolution(state.iterate), state.progress.draws_error * _IDLE)

    def _only_averages(self, state: State) -> Bool:
        """Whether the stage only adds to the average: it is small, or no larger and agrees."""
        size, runs, stage = state.measured.plan.size, state.average.runs, state.stage
        agrees = (size < 2 * runs) & (stage.tries <= 2) & (stage.z_score <= _AGREES)
        return agrees | (2 * size < runs) & (self._left(state) < size)

    def _tolerances(self, state: State) -> tuple[Array, Array]:
        """How closely the sample, and the decision's type, can place each limit."""
        xp, found, iterate = self.xp, state.measured.statistics, state.iterate
        noise = xp.hypot(xp.norm(found.deviations[1:, :, 0]), found.bias[1:, 0])
        return noise, ROUNDING * xp.abs(iterate.rows[1:, 1:]) @ self.sqp.resolution(iterate)

    def _stuck(self, state: State) -> Bool:
        """Whether a limit is surely broken, with no slope to mend it by."""
        if not self.sqp.limits:
            return np.False_
        rows, (noise, _) = state.iterate.rows[1:], self._tolerances(state)
        return ((rows[:, 0] > SURE * noise) & (rows[:, 1:] == 0).all(1)).any()

    # Probes of the curvature, at the end of a stage.

    def _probe_runs(self, state: State) -> Array:
        """The runs for each probe, or zero if they would add little to the last ones."""
        xp, last, size = self.xp, state.curvature, state.measured.plan.size
        left = xp.real(self._left(state))
        if self.open_ended:
            spent = xp.real(state.progress.simulations)
            left = xp.minimum(left, _NEGLIGIBLE * spent / self.info.cost)
        runs = sizes.probe_size(xp, size, left, state.iterate.face.free.sum(), last.runs == 0)
        wanted = last.runs * xp.where(last.inexactness > _TRUSTED, 2, _NEGLIGIBLE)
        return runs * ((runs > wanted) & ~state.iterate.fresh)

    def _begin_probes(self, state: State, runs: Array) -> State:
        xp, measured = self.xp, state.measured
        deviations = measured.statistics.deviations * xp.sqrt(measured.plan.size / runs)
        probes = self.sandwich.init(state.iterate, deviations)
        probing, metric = self.sandwich.running(probes), self.sandwich.metric(state.iterate)
        request = state.request._replace(runs=runs, guide=measured, metric=metric)
        curvature = xp.choose(probing, state.curvature, self.sandwich.at_a_vertex(probes))
        return state._replace(probes=probes, probing=probing, request=request, curvature=curvature)

    def _next_probe(self, state: State) -> State:
        point = self.sandwich.ask(state.probes, state.iterate)
        return state._replace(request=state.request._replace(x=point))

    def _probe(self, state: State, measured: Measurement) -> State:
        """Take in one probe, and after the last, the curvature that they show."""
        xp, iterate, found = self.xp, state.iterate, measured.statistics
        probes = self.sandwich.tell(state.probes, iterate, state.request.x, found)
        probing, request = self.sandwich.running(probes), state.request._replace(runs=xp.real(0))

        def finish(state: State) -> State:
            curvature = self.sandwich.curvature(probes, found, measured.plan.size)
            adopted, missed = iterate.hessian.adopt(xp, curvature.hessian)
            hessian = xp.choose(curvature.inexactness < 1, adopted, iterate.hessian)
            return state._replace(
                curvature=curvature._replace(inexactness=xp.clip(curvature.inexactness, missed, 1)),
                iterate=iterate._replace(hessian=hessian),
                stage=state.stage._replace(length=xp.real(0)),
            )

        state = state._replace(probes=probes, probing=probing, request=request)
        return xp.when(~probing, finish, state)

    # From one stage to the next.

    def _conclude(self, state: State) -> State:
        """Take the last step unchecked, estimate the error, and stop or ask for another sample."""
        xp, iterate, stage, found = self.xp, state.iterate, state.stage, state.measured.statistics
        noise, bias, scatter, restoring = self.sandwich.errors(iterate, found, state.curvature)
        stuck = self._stuck(state)
        step = (iterate.trial - iterate.x) * ~stuck
        # A step within the error of the stages before is no surprise, however exact this sample is.
        surprising = step_over(xp, iterate, state.average.noise) > SURE
        unfinished = ~stage.settled & (stage.inexactness * stage.z_score > UNMISTAKABLE)
        unfinished &= surprising | (state.average.runs == 0)
        # What a lone Newton step leaves goes into the error instead.
        unfinished &= (stage.tries > 1) | (stage.inexactness >= 1)

        point, remaining = self._unchecked_step(state, step, restoring * ~stuck)
        average, weight = self._averaged(state, point, xp.hypot(noise, remaining), bias)
        widths, widths_fit, width_bias = self.sandwich.widths(
            state.widths, iterate, found, average.noise, stuck
        )
        error = xp.hypot(average.noise, xp.hypot(average.bias, width_bias))
        progress = state.progress.move_to(xp, average.x)
        progress = progress._replace(near=progress.near | stage.settled)
        progress, relative = self.sandwich.record(
            progress, iterate, found, state.curvature, error, scatter, unfinished | ~widths_fit
        )
        far = (xp.abs(step) > ROUGH * xp.maximum(xp.abs(point), scatter)).any()
        far = (far | (stage.z_score > UNMISTAKABLE**2)) & (progress.doubts & Doubt.ROUNDING == 0)
        state = state._replace(progress=progress.doubt(xp, unfinished & far, Doubt.UNFINISHED))
        if self.sqp.limits:
            state = self._review_limits(state, step, remaining, weight, unfinished, widths_fit)

        # Seeking the widths of differences must not use up a small budget on small samples.
        too_costly = _NEGLIGIBLE * (state.repeats + 1) * state.measured.plan.size > self._left(
            state
        )
        widths_fit |= (state.repeats >= _REPEATS) | too_costly & (step != 0).any()
        radius = xp.maximum(SURE * xp.finite(error), widths.width * self.info.differences)
        state = state._replace(
            iterate=self._reopened(state, point, radius),
            average=average._replace(runs=average.runs * (stage.settled & widths_fit)),
            widths=widths,
            repeats=xp.where(widths_fit, 0, state.repeats + 1),
        )
        return self._next_stage(state, xp.where(state.infeasible > 0, np.nan, relative), widths_fit)

    def _unchecked_step(self, state: State, step: Array, restoring: Array) -> tuple[Array, Array]:
        """The point after as much of the step as needs no check, and the error that this leaves.

        A step with relative error e is shrunk by 1 / (1 + e²), which leaves the least squared
        error. Its part that is `restoring` the limits is surer, and is taken in full.
        """
        xp, iterate, inexactness = self.xp, state.iterate, state.stage.inexactness
        taken = (inexactness < 1) | (state.stage.z_score <= SURE)
        restoring = xp.clip(restoring, -iterate.radius, iterate.radius)
        longest = 1 / (relative_step(xp, iterate) / _UNCHECKED + 1e-9)
        share = xp.minimum(1 / (1 + inexactness**2), longest)
        move = taken * xp.where(iterate.face.free, restoring + (step - restoring) * share, step)
        point = self.sqp.project(iterate, iterate.x + move)
        point = xp.where(xp.isfinite(point).all() & xp.any(move != 0), point, iterate.x)
        # A step that is not taken leaves its own length, and as much again for its error.
        return point, step * xp.where(taken, inexactness / (1 + inexactness**2), 2)

    def _averaged(
        self, state: State, point: Array, noise: Array, bias: Array
    ) -> tuple[Average, Array]:
        """The average with this stage's end in it, and that end's weight."""
        xp, old, stage, size = self.xp, state.average, state.stage, state.measured.plan.size
        runs = old.runs * self._only_averages(state)
        # Stratified noise makes a small sample worth less than its share of the runs. Where steps
        # are inexact, later ends count for more, having had more steps.
        worth = size * xp.sqrt(xp.minimum(size / stage.runs, 1)) * (1 + stage.inexactness)
        weight = worth / (worth + runs)
        x = xp.where(runs > 0, old.x + weight * (point - old.x), point).astype(self.region.dtype)
        x = xp.clip(x, state.iterate.low, state.iterate.high)
        noise = xp.hypot((1 - weight) * old.noise, weight * noise)
        bias = (1 - weight) * old.bias + weight * xp.abs(bias)
        return Average(x, noise, bias, runs + size), weight

    def _review_limits(
        self,
        state: State,
        step: Array,
        remaining: Array,
        weight: Array,
        unfinished: Bool,
        widths_fit: Bool,
    ) -> State:
        """Record the limits' prices, and give up if two samples show one to be beyond mending."""
        xp, iterate, progress = self.xp, state.iterate, state.progress
        (noise, rounding), rows = self._tolerances(state), iterate.rows[1:]
        mended = rows[:, 0] + _MENDING * xp.minimum(rows[:, 1:] @ step, 0)
        broken = (mended > SURE * (noise + rounding)).any()
        unmet = broken | (iterate.solution.modes == qp.BROKEN).any()
        noise = xp.hypot(noise, xp.abs(rows[:, 1:]) @ xp.abs(remaining))
        progress = progress._replace(
            prices=(progress.prices + weight * (iterate.prices - progress.prices)) * ~unmet,
            tolerances=rounding + noise * ~(unmet | unfinished),
        )
        infeasible = xp.where(broken, state.infeasible + widths_fit, 0)
        progress = progress.end(xp, infeasible >= 2, Status.INFEASIBLE)
        return state._replace(progress=progress, infeasible=infeasible)

    def _reopened(self, state: State, point: Array, radius: Array) -> Iterate:
        """For a new sample, whose kinks lie elsewhere: a model that closed in on one opens again.

        Otherwise its curvature would hide any gradient, and the search would never leave.
        """
        xp, iterate = self.xp, state.iterate
        still = xp.abs(iterate.trial - iterate.x) <= 2 * self._resolution(state)
        still &= iterate.face.free & (state.curvature.inexactness >= 1)
        still &= (state.stage.tries > 1) & (iterate.gain == 0)  # The last step failed.
        return iterate._replace(
            trial=point,
            fresh=np.True_,
            hessian=iterate.hessian.stretched(xp, xp.where(still, _REOPENING**0.5, 1)),
            radius=xp.maximum(xp.maximum(radius, iterate.radius), xp.abs(point) / _REOPENING),
            correction=0 * iterate.correction,
        )

    def _next_stage(self, state: State, relative: Array, widths_fit: Bool) -> State:
        """Stop, or choose the size of the next sample.

        Args:
            relative: The decision's relative error.
            widths_fit: Whether the widths of differences were right. If not, the size is repeated.
        """
        xp, info, stage, average = self.xp, self.info, state.stage, state.average
        left, spent = self._left(state), xp.real(state.progress.simulations)
        inexactness = state.curvature.inexactness
        most_uses = xp.where(inexactness <= _TRUSTED, 1, sizes.uses(self.dimension))
        uses = xp.clip(left / stage.runs, 1, most_uses)
        factor = sizes.growth(xp, relative, spent, stage.runs * info.cost * uses, info.cheap)
        runs = sizes.next_size(xp, stage.runs, left, uses, factor if self.open_ended else None)
        runs = xp.where(
            stage.settled, runs, xp.minimum(runs, 2 * stage.runs)
        )  # It needs steps first.
        runs = xp.maximum(xp.where(widths_fit, runs, xp.minimum(stage.runs, left)), info.least)
        exhausted = (left < runs) | (_NEGLIGIBLE * left < average.runs)
        exhausted |= (left < state.measured.plan.size) & ~stage.settled

        close = relative <= sizes.tolerance(spent, info.cheap)
        if self.rough:  # An integer is clear once it is two errors from the halfway point.
            enough = xp.maximum(ROUGH * xp.abs(average.x), self.region.integer / 4)
            close |= (average.noise <= enough).all()
        converged = close & (average.runs >= sizes.FEWEST)
        converged &= exhausted | self.open_ended | (relative == 0)
        progress = state.progress.end(xp, converged, Status.CONVERGED)
        metric = self.sandwich.metric(state.iterate)
        return state._replace(
            progress=progress.end(xp, exhausted, Status.OUT_OF_BUDGET),
            request=Request(state.iterate.trial, runs, state.measured, metric, state.widths.width),
            stage=self._stage(xp.maximum(runs, stage.runs), inexactness),
        )
