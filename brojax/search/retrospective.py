"""The default search: SQP on a few samples of growing size.

This is retrospective approximation (Pasupathy, 2010). A stage steps on one sample for as long as
the step stands clear of that sample's noise, which is the norm test of Byrd, Chin, Nocedal and Wu
(2012), and hands its model on. Between stages, probes measure the curvature if that is cheap. Where
they find it well, a stage is one measurement and one Newton step. Where they do not, the last
stages are of one size, and the decision is the average of their ends (Polyak and Juditsky, 1992).
"""

from typing import Any, NamedTuple

import numpy as np

from brojax.base.arrays import Array
from brojax.base.status import Doubt, Status
from brojax.estimation.measure import MeasureInfo, Measurement, Request
from brojax.search import qp, sizes
from brojax.search.protocol import Progress
from brojax.search.sandwich import Curvature, Probes, Sandwich
from brojax.search.sqp import SQP, Iterate
from brojax.search.widths import Widths
from brojax.sets import Region

MOST_STEPS = 1023  # That the path shows one by one.
ROUGH = 0.01  # The relative error at which a rough search ends.
_WINDOW = 8  # Measurements over which a gain must stand clear of its noise.
_TRUSTED = 0.3  # With less doubt in a step than this, one large sample beats two of half the size.
_BELIED = 0.9  # The doubt in a step that the last error ruled out. About half of it is taken.
_SURE = 4  # Standard errors. It is high because a few replicates estimate them.
_LOST = 10  # A search that ends this many standard errors short has not finished.
_AGREES = 3  # A sample whose first step is within so many standard errors agrees with those before.
_REOPENING = 64  # If the kink was real after all, about three failed steps undo this factor.
_REPEATS = 24  # The most stages of one size, while the widths of differences are sought.


class Stage(NamedTuple):
    """The work on one sample."""

    runs: Any  # That it was given.
    tries: Any
    lag: Any  # The next step's length in standard errors.
    length: Any  # And in the model's norm.
    doubt: Any  # Its relative error.
    gain: Array  # In this window of measurements, and then the replicates' deviations from that.
    settled: Any  # Whether the sample has no more to say.


class Average(NamedTuple):
    """Of the ends of the latest stages."""

    x: Array
    noise: Array  # Its standard error.
    runs: Any


class State(NamedTuple):
    """All that the search carries."""

    progress: Progress
    limit: Any  # The simulations at which to stop.
    iterate: Iterate
    measured: Measurement  # At the iterate.
    stage: Stage
    request: Request
    probing: Any
    probes: Probes
    curvature: Curvature
    average: Average
    widths: Widths
    repeats: Any  # Stages of this size so far.
    strikes: Any  # Stages in a row that left a limit surely broken, with no way to mend it.


class Retrospective:
    """Needs no settings.

    Args:
        open_ended: Whether to stop once converged, and not only when the budget is spent.
        rough: Whether two digits, or the nearest whole number, will do.
    """

    def __init__(
        self, region: Region, terms: MeasureInfo, open_ended: bool, rough: bool = False
    ) -> None:
        self.region, self.xp, self.terms = region, region.xp, terms
        self.open_ended, self.rough, self.size = open_ended, rough, region.integer.size
        self.replicates = terms.blank.statistics.deviations.shape[1]
        self.sqp = SQP(region, terms.bounds, terms.exact)
        self.sandwich = Sandwich(self.sqp, terms)

    def init(self, progress: Progress, limit: Any) -> State:
        """From `progress.x`, until the simulations reach `limit`."""
        xp, terms, x = self.xp, self.terms, progress.x
        left = xp.real((limit - progress.simulations) // terms.cost)
        runs = sizes.first_size(xp, terms, left, self.size)
        iterate, widths = self.sqp.init(x, self.replicates), Widths.first(xp, x)
        if self.region.integer.any():  # A coordinate that is pinned has nothing to sweep for.
            width, moves = xp.maximum(widths.width, self.region.integer), iterate.face.free
            widths = Widths(width * moves, xp.where(moves, widths.gentlest, 0))
        request = Request(x, runs, terms.blank, 0 * iterate.rows, widths.width)
        progress = progress.end(xp, left < 4 * runs, Status.OUT_OF_BUDGET)
        head = progress, limit, iterate, terms.blank, self._stage(runs, 1), request, np.False_
        return State(*head, *self.sandwich.blank(), Average(x, 0 * x, 0), widths, 0, 0)

    def running(self, state: State) -> Array:
        return state.progress.running

    def ask(self, state: State) -> Request:
        return state.request

    def tell(self, state: State, measured: Measurement) -> State:
        xp, probed = self.xp, state.probing
        progress = state.progress.spend(measured.simulations)
        near = progress.near | (progress.simulations > state.limit // 2)
        state = state._replace(progress=progress._replace(near=near))
        state = xp.when(~probed, lambda state: self._judge(state, measured), state)
        if self.sandwich.possible:
            state = xp.when(probed, lambda state: self._probe(state, measured), state)
        state = xp.when(~state.probing, self._propose, state)

        # BFGS that has not ended after ten steps for each coordinate is only following rounding.
        over = state.stage.settled | (state.stage.tries > 100 + 10 * self.size) | probed
        over |= self._left(state) < state.measured.plan.size
        over &= ~state.probing & state.progress.running
        if self.sandwich.possible:
            runs = self._probe_runs(state)
            due = over & ~probed & (runs >= self.terms.least)
            state = xp.when(due, lambda state: self._begin_probes(state, runs), state)
            state = xp.when(state.probing, self._next_probe, state)
        return xp.when(over & ~state.probing, self._conclude, state)

    def _left(self, state: State) -> Any:
        """The runs that the budget still allows."""
        return (state.limit - state.progress.simulations) // self.terms.cost

    def _stage(self, runs: Any, doubt: Any) -> Stage:
        xp, zero = self.xp, self.xp.real(0)
        gain = xp.zeros(1 + self.replicates)
        return Stage(runs, xp.as_int(0), zero, zero, zero + doubt, gain, np.False_)

    def _judge(self, state: State, measured: Measurement) -> State:
        xp, old, found = self.xp, state.iterate, measured.statistics
        new = self.sqp.judge(old, found.estimate, found.deviations[..., 0])
        stepped = xp.any(new.x != old.x) & ~old.fresh
        kept = stepped | old.fresh & ~new.failed
        # A step that fails within the sample's noise has met a kink of the sample, not of the risk.
        snagged = ~kept & ~new.failed & (state.stage.lag <= 1)
        new = new._replace(hessian=xp.choose(snagged, old.hessian, new.hessian))
        measured = xp.choose(kept, measured, state.measured._replace(plan=measured.plan))
        # A step taken on trust may meet a NaN, and is then taken back. Otherwise that is a fault.
        progress = state.progress.step_to(xp, new.x, stepped)
        progress = progress.end(xp, new.fresh & xp.all(old.trial == old.x), Status.NOT_FINITE)
        noise = self.sqp.lagrangian(old, old.deviations - new.deviations) * stepped
        stage = state.stage._replace(
            tries=state.stage.tries + 1,
            gain=state.stage.gain + xp.append(new.gain, noise),
            doubt=xp.where(kept, state.stage.doubt, 1),
            settled=snagged,
        )
        return state._replace(progress=progress, iterate=new, measured=measured, stage=stage)

    def _propose(self, state: State) -> State:
        """The next step, and whether the sample can still tell it from noise."""
        xp, stage, size = self.xp, state.stage, state.measured.plan.size
        iterate = self.sqp.propose(state.iterate)
        length, lag = self._norm_test(state._replace(iterate=iterate))
        # A step leaves about the share of itself that the last one did.
        doubt = xp.clip(xp.ratio(length, stage.length), stage.doubt, 1)
        doubt = xp.clip(self._stride(iterate), doubt, 1)
        # A new sample that belies the error of the last shows that the curvature was wrong.
        belied = (
            (stage.tries == 1) & self._surprising(iterate, state.progress.error) & (lag > _SURE)
        )
        doubt = xp.where((iterate.face.damping > 0).any(), 1, xp.maximum(doubt, _BELIED * belied))
        curvature = state.curvature._replace(doubt=xp.maximum(state.curvature.doubt, belied / 2))
        patience = sizes.patience(xp, size, self._left(state), self.size)
        # A price is that of the last point measured, so with no budget a long step is measured.
        unchecked = xp.maximum(doubt, _TRUSTED * ((iterate.prices > 0).any() & self.open_ended))
        settled = stage.settled | (unchecked * lag <= xp.where(doubt <= _TRUSTED, 1, patience))
        # Among a sample's kinks the gradient never vanishes, but the steps stop gaining.
        closing = stage.tries % _WINDOW == 0
        settled |= closing & (stage.gain[0] < 2 * xp.norm(stage.gain[1:])) & (lag <= _LOST)
        stage = Stage(*stage[:2], lag, length, doubt, stage.gain * ~closing, settled)
        state = state._replace(iterate=iterate, stage=stage, curvature=curvature)
        settled = (settled | self._averaged(state) | self._stuck(state)) & ~iterate.fresh
        walled = iterate.failed & ~iterate.fresh & (length == 0)
        return state._replace(
            progress=state.progress.end(xp, walled, Status.NOT_FINITE),
            stage=stage._replace(settled=settled),
            request=state.request._replace(x=iterate.trial, runs=xp.real(0)),
        )

    def _norm_test(self, state: State) -> tuple[Array, Array]:
        """The step's length in the model's norm, and in standard errors.

        The model can hide a coordinate that is far from done, so the moves and the slopes that
        cause them are also taken coordinate by coordinate, and the longest of the three counts.
        """
        xp, iterate, found = self.xp, state.iterate, state.measured.statistics
        deviations = xp.concatenate([found.deviations, found.bias[:, None]], 1)
        hessian, face, step = iterate.hessian, iterate.face, iterate.trial - iterate.x
        resolution = self._resolution(state)
        step = xp.where(xp.abs(step) > 2 * resolution, step, 0)
        moves = xp.vstack([step, xp.finite(self.sqp.respond(iterate, hessian, deviations))])
        slopes = hessian.times(xp, moves) + face.damping * moves
        rounding = resolution * (hessian.diagonal(xp) + face.damping)
        squares = xp.abs(xp.dot(moves, slopes))
        lag = xp.ratio(squares[0], squares[1:].sum() + xp.dot(resolution, rounding))
        for own, least in ((moves, resolution), (slopes, rounding)):
            scores = xp.ratio(own[0], xp.norm(own[1:], 0) + least) * (face.free & (step != 0))
            lag = xp.maximum(lag, xp.ratio(xp.dot(scores, scores), (scores != 0).sum()))
        return xp.sqrt(squares[0]), xp.sqrt(lag)

    def _resolution(self, state: State) -> Array:
        """Steps shorter than this are idle, even with no noise, as on a short list of draws."""
        return self.xp.fmax(self.sqp.resolution(state.iterate), state.progress.draws_error / 256)

    def _stride(self, iterate: Iterate) -> Array:
        """The next step as a share of x, or of the way come. Curvature changes by about as much."""
        xp, units = self.xp, self.xp.sqrt(iterate.hessian.diagonal(self.xp))
        size = xp.maximum(xp.abs(iterate.x), xp.abs(iterate.x - iterate.start))
        return xp.ratio(xp.norm(units * (iterate.trial - iterate.x)), xp.norm(units * size))

    def _surprising(self, iterate: Iterate, error: Array) -> Any:
        """Whether the next step is surely longer than this error."""
        return self.xp.rms(self.xp.ratio(iterate.trial - iterate.x, error)) > _SURE

    def _averaged(self, state: State) -> Any:
        """Whether the stage only adds to the average: it is small, or no larger and agrees."""
        size, runs, stage = state.measured.plan.size, state.average.runs, state.stage
        agrees = (size < 2 * runs) & (stage.tries <= 2) & (stage.lag <= _AGREES)
        return agrees | (2 * size < runs) & (self._left(state) < size)

    def _tolerances(self, state: State) -> tuple[Array, Array]:
        """How closely the sample, and the decision's type, can place each limit."""
        xp, found, iterate = self.xp, state.measured.statistics, state.iterate
        noise = xp.hypot(xp.norm(found.deviations[1:, :, 0]), found.bias[1:, 0])
        return noise, 4 * xp.abs(iterate.rows[1:, 1:]) @ self.sqp.resolution(iterate)

    def _stuck(self, state: State) -> Any:
        """Whether a limit is surely broken, with no slope to mend it by."""
        if not self.sqp.limits:
            return np.False_
        rows, (noise, _) = state.iterate.rows[1:], self._tolerances(state)
        return ((rows[:, 0] > _SURE * noise) & (rows[:, 1:] == 0).all(1)).any()

    def _probe_runs(self, state: State) -> Array:
        """The runs for each probe, or zero if they would add little to the last."""
        xp, last, size = self.xp, state.curvature, state.measured.plan.size
        left = xp.real(self._left(state))
        if self.open_ended:
            left = xp.minimum(left, 16 * xp.real(state.progress.simulations) / self.terms.cost)
        runs = sizes.probe_size(xp, size, left, state.iterate.face.free.sum(), last.runs == 0)
        return runs * (
            (runs > last.runs * xp.where(last.doubt > _TRUSTED, 2, 16)) & ~state.iterate.fresh
        )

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
        xp, iterate, found = self.xp, state.iterate, measured.statistics
        probes = self.sandwich.tell(state.probes, iterate, state.request.x, found)
        probing, request = self.sandwich.running(probes), state.request._replace(runs=xp.real(0))

        def finish(state: State) -> State:
            curvature = self.sandwich.curvature(probes, found.deviations, measured.plan.size)
            adopted, missed = iterate.hessian.adopt(xp, curvature.hessian)
            hessian = xp.choose(curvature.doubt < 1, adopted, iterate.hessian)
            return state._replace(
                curvature=curvature._replace(doubt=xp.clip(curvature.doubt, missed, 1)),
                iterate=iterate._replace(hessian=hessian),
                stage=state.stage._replace(length=xp.real(0)),
            )

        state = state._replace(probes=probes, probing=probing, request=request)
        return xp.when(~probing, finish, state)

    def _conclude(self, state: State) -> State:
        """Take the last step on trust, estimate the error, and stop or ask for another sample."""
        xp, iterate, stage, found = self.xp, state.iterate, state.stage, state.measured.statistics
        noise, bias, scatter, back = self.sandwich.errors(iterate, found, state.curvature)
        stuck = self._stuck(state)
        step = (iterate.trial - iterate.x) * ~stuck
        # A step within the error of the stages before is no surprise, however exact this sample is.
        surprising = self._surprising(iterate, state.average.noise) | (state.average.runs == 0)
        lost = ~stage.settled & (stage.doubt * stage.lag > _LOST) & surprising
        lost &= (stage.tries > 1) | (stage.doubt >= 1)  # A Newton step's doubt goes into the error.
        point, remaining = self._trusted(state, step, back * ~stuck)
        average, weight = self._added(state, point, xp.hypot(noise, remaining))

        widths, fit, blur = self.sandwich.widths(state.widths, iterate, found, average.noise, stuck)
        error, progress = xp.hypot(average.noise, xp.hypot(bias, blur)), state.progress
        progress = progress.move_to(xp, average.x)._replace(near=progress.near | stage.settled)
        progress, relative = self.sandwich.record(
            progress, iterate, found, state.curvature, error, scatter, lost | ~fit
        )
        far = (xp.abs(step) > ROUGH * xp.maximum(xp.abs(point), scatter)).any()
        far = (far | (stage.lag > _LOST**2)) & (progress.doubts & Doubt.ROUNDING == 0)
        progress = progress.doubt(xp, lost & far, Doubt.UNFINISHED)
        state = state._replace(progress=progress)
        if self.sqp.limits:
            state = self._balance(state, step, remaining, weight, lost, fit)

        # Seeking the widths of differences must not use up a small budget on small samples.
        dear = 16 * (state.repeats + 1) * state.measured.plan.size > self._left(state)
        fit |= (state.repeats >= _REPEATS) | dear & (step != 0).any()
        radius = xp.maximum(_SURE * xp.finite(error), widths.width * self.terms.differences)
        state = state._replace(
            iterate=self._reopened(state, point, radius),
            average=average._replace(runs=average.runs * (stage.settled & fit)),
            widths=widths,
            repeats=xp.where(fit, 0, state.repeats + 1),
        )
        return self._plan(state, xp.where(state.strikes > 0, np.nan, relative), fit)

    def _reopened(self, state: State, point: Array, radius: Array) -> Iterate:
        """For a new sample, whose kinks lie elsewhere: a model that closed in on one opens again.

        Otherwise its curvature would hide any gradient, and the search would never leave.
        """
        xp, iterate = self.xp, state.iterate
        still = xp.abs(iterate.trial - iterate.x) <= 2 * self._resolution(state)
        still &= iterate.face.free & (state.curvature.doubt >= 1)
        still &= (state.stage.tries > 1) & (iterate.gain == 0)  # The last step failed.
        return iterate._replace(
            trial=point,
            fresh=np.True_,
            hessian=iterate.hessian.stretched(xp, xp.where(still, _REOPENING**0.5, 1)),
            radius=xp.maximum(xp.maximum(radius, iterate.radius), xp.abs(point) / _REOPENING),
            correction=0 * iterate.correction,
        )

    def _trusted(self, state: State, step: Array, back: Array) -> tuple[Array, Array]:
        """The point after as much of the step as needs no check, and the error that this leaves."""
        xp, iterate, doubt = self.xp, state.iterate, state.stage.doubt
        taken = (doubt < 1) | (state.stage.lag <= _SURE)
        # The move back onto the limits is surer than the move along them.
        back = xp.clip(back, -iterate.radius, iterate.radius)
        share = xp.minimum(1 / (1 + doubt**2), 1 / (4 * self._stride(iterate) + 1e-9))
        move = taken * xp.where(iterate.face.free, back + (step - back) * share, step)
        point = self.sqp.project(iterate, iterate.x + move)
        point = xp.where(xp.isfinite(point).all() & xp.any(move != 0), point, iterate.x)
        return point, step * xp.where(taken, doubt / (1 + doubt**2), 2)

    def _added(self, state: State, point: Array, noise: Array) -> tuple[Average, Array]:
        """The average with this stage's end in it, and that one's weight."""
        xp, old, size = self.xp, state.average, state.measured.plan.size
        runs = old.runs * self._averaged(state)
        # Evenly spread noise makes a small sample worth less than its share of the runs. Where
        # steps are in doubt, later ends count for more, having had more steps.
        worth = size * xp.sqrt(xp.minimum(size / state.stage.runs, 1)) * (1 + state.stage.doubt)
        weight = worth / (worth + runs)
        x = xp.where(runs > 0, old.x + weight * (point - old.x), point).astype(self.region.dtype)
        noise = xp.hypot((1 - weight) * old.noise, weight * noise)
        return Average(
            xp.clip(x, state.iterate.low, state.iterate.high), noise, runs + size
        ), weight

    def _balance(
        self, state: State, step: Array, remaining: Array, weight: Any, lost: Any, fit: Any
    ) -> State:
        """Record the limits' prices, and give up if one stays broken with no way to mend it."""
        xp, iterate, progress = self.xp, state.iterate, state.progress
        (noise, rounding), rows = self._tolerances(state), iterate.rows[1:]
        mended = rows[:, 0] + 4 * xp.minimum(rows[:, 1:] @ step, 0)
        broken = (mended > _SURE * (noise + rounding)).any()
        unmet = broken | (iterate.solution.modes == qp.BROKEN).any()
        noise = xp.hypot(noise, xp.abs(rows[:, 1:]) @ xp.abs(remaining))
        progress = progress._replace(
            prices=(progress.prices + weight * (iterate.prices - progress.prices)) * ~unmet,
            tolerances=rounding + noise * ~(unmet | lost),
        )
        strikes = xp.where(broken, state.strikes + fit, 0)
        return state._replace(
            progress=progress.end(xp, strikes >= 2, Status.INFEASIBLE), strikes=strikes
        )

    def _plan(self, state: State, relative: Array, fit: Any) -> State:
        """Stop, or choose the size of the next sample."""
        xp, terms, stage, average = self.xp, self.terms, state.stage, state.average
        left, spent = self._left(state), xp.real(state.progress.simulations)
        doubt = state.curvature.doubt
        uses = xp.clip(left / stage.runs, 1, xp.where(doubt <= _TRUSTED, 1, sizes.uses(self.size)))
        factor = sizes.growth(xp, relative, spent, stage.runs * terms.cost * uses, terms.cheap)
        runs = sizes.next_size(xp, stage.runs, left, uses, factor if self.open_ended else None)
        runs = xp.where(stage.settled, runs, xp.minimum(runs, 2 * stage.runs))
        runs = xp.maximum(xp.where(fit, runs, xp.minimum(stage.runs, left)), terms.least)

        exhausted = (left < runs) | (16 * left < average.runs)
        exhausted |= (left < state.measured.plan.size) & ~stage.settled
        close = relative <= sizes.tolerance(spent, terms.cheap)
        if self.rough:
            close |= (
                average.noise <= xp.maximum(ROUGH * xp.abs(average.x), self.region.integer / 4)
            ).all()
        ended = exhausted | self.open_ended | (relative == 0)
        progress = state.progress.end(
            xp, close & (average.runs >= sizes.FEWEST) & ended, Status.CONVERGED
        )
        metric = self.sandwich.metric(state.iterate)
        return state._replace(
            progress=progress.end(xp, exhausted, Status.OUT_OF_BUDGET),
            request=Request(state.iterate.trial, runs, state.measured, metric, state.widths.width),
            stage=self._stage(xp.maximum(runs, stage.runs), doubt),
        )
