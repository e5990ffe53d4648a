"""The search on one sample: checked steps, and probes of the curvature."""

from typing import Any, NamedTuple

import numpy as np

from brojax.arrays import Array
from brojax.results import Status
from brojax.sampling.finding import Finding
from brojax.sampling.survey import Sample, Surveyor
from brojax.simulation.estimators import Pathwise
from brojax.solver import curvature, stopping
from brojax.solver.curvature import Model
from brojax.solver.step import Face, newton_step
from brojax.solver.stopping import Point
from brojax.solver.task import RUNNING, Method, State

_LEAST_DOUBT = 0.025
_LONG = 2  # A step of this many standard errors is confirmed before it is trusted.
_FAULTS = 16  # Trial points with no finite cost, before the solve gives up.
_ARMIJO = 0.4  # A quadratic gains half of what its slope promises.


class Position(NamedTuple):
    """Where a search stands."""

    state: State
    model: Model
    point: Point


class Search:
    """All its measurements use one sample, so their differences have little noise."""

    def __init__(self, method: Method, surveyor: Surveyor, sample: Sample, width: Array) -> None:
        self.method, self.xp, self.region = method, method.xp, method.region
        self.surveyor, self.sample, self.width = surveyor, sample, width
        self.cost = sample.plan.size * method.kernel.cost

    def descend(self, state: State, model: Model, first: Any, most: Any) -> Position:
        """Measure x, and try up to `most` steps while their error would matter."""
        xp, method, count = self.xp, self.method, state.x.size
        probes = xp.real(self.cost) * 2 * count * (model.reach == 0)  # Without them, no error.
        limit = method.task.limit - xp.whole(xp.where(probes <= method.task.limit / 2, probes, 0))

        def more(search: tuple[Any, Position]) -> Any:
            tries, (state, _, point) = search
            going = (tries <= most) & ~point.arrived & (self.cost <= limit - state.simulations)
            return (state.status == RUNNING) & ((tries == 0) | going)

        def turn(search: tuple[Any, Position]) -> tuple[Any, Position]:
            tries, (state, model, point) = search
            trial = xp.where(tries > 0, self.region.project(state.x + point.step), state.x)
            found = self.measure(trial, point.found)
            state = state._replace(simulations=state.simulations + self.cost)
            state = method.end(state, (tries == 0) & xp.isnan(found.estimate[0]), Status.NOT_FINITE)
            model = xp.when(
                first & (tries == 0),
                lambda m: curvature.guess(self.region, m, trial, found.estimate[1:]),
                model,
            )
            position = Position(state, model, point._replace(found=found, doubt=model.doubt))
            state, model, point = xp.when(
                tries > 0, lambda p: self.judge(p, point, trial), position
            )
            return tries + 1, self.locate(state, model, point.found, point.doubt)

        return xp.loop(more, turn, (0, Position(state, model, self.blank(state.x))))[1]

    def measure(self, x: Array, before: Finding, count: Any = None) -> Finding:
        """A finding to be compared with `before`."""
        return self.surveyor.measure(self.sample, x, self.width, count)

    def blank(self, x: Array) -> Point:
        """Before anything is measured."""
        found = Finding.blank(self.xp, self.surveyor.planner.replicates, 1 + x.size)
        face, zero = Face(x, self.region.tangent(x)), self.xp.real(0)
        return Point(found, x, face, found.deviations[:, 1:], zero, zero)

    def blur(self, old: Finding, new: Finding) -> Array:
        """The change in a risk that noise or rounding could make."""
        xp, kernel = self.xp, self.method.kernel
        smooth = type(kernel.estimator) is Pathwise  # Costs with jumps say nothing of a short step.
        noise = xp.linalg.norm(old.deviations[..., 0] - smooth * new.deviations[..., 0], axis=-1)
        return 2 * noise + 16 * float(np.finfo(kernel.dtype).eps) * xp.abs(old.estimate[..., 0])

    def slopes_down(self, old: Finding, new: Finding, x: Array, step: Array) -> Any:
        """Whether the gradients say that it fell. Rounding alone moves x off a slanted edge."""
        xp, gradient = self.xp, (old.estimate + new.estimate)[1:] / 2
        rounding = xp.abs(gradient) @ self.method.resolution(x) * (not self.region.separable)
        return gradient @ step < rounding

    def verdict(self, old: Finding, new: Finding, x: Array, step: Array) -> tuple[Any, Any]:
        """Whether the risk fell, and if not, how many times shorter the next step must be."""
        xp, blur = self.xp, self.blur(old, new)
        rise, slope = xp.nan_to_num(new.estimate - old.estimate)[0], old.estimate[1:] @ step
        # Where costs cannot tell, gradients do.
        fell = xp.where(xp.abs(rise) > blur, rise < 0, self.slopes_down(old, new, x, step))
        # A long step onto a plateau may have passed the minimum, so it must gain what it promised.
        level = (new.estimate[1:] == 0) & (step != 0)
        fell &= ~level.any() | (rise < _ARMIJO * slope + blur)
        # A failed step must be halved, or cut to where a parabola through its rise is least.
        return fell, xp.maximum(2, xp.ratio(2 * (rise - slope), -slope) * (rise > blur))

    def judge(self, position: Position, before: Point, trial: Array) -> Position:
        """Take a step if the risk fell, and learn from it either way."""
        xp, (state, model, point) = self.xp, position
        old, new, step = before.found, point.found, trial - state.x
        change, slope = xp.nan_to_num(new.estimate - old.estimate)[1:], old.estimate[1:] @ step
        (fell, cut), finite = self.verdict(old, new, state.x, step), ~xp.isnan(new.estimate[0])
        fell, cut = fell & finite, xp.where(finite, cut, 8)
        doubt = model.misfit(xp, before.face, step, (change - model.times(step))[None])
        model = curvature.after_step(xp, model, step, slope, change, xp.where(fell, 0, cut))
        model = model._replace(faults=model.faults + ~finite)
        state = self.method.end(state, model.faults > _FAULTS, Status.NOT_FINITE)
        state = xp.when(fell, lambda state: self.method.step_to(state, trial), state)
        doubt = xp.where(fell, xp.maximum(doubt, model.doubt), 1)
        return Position(state, model, point._replace(found=xp.choose(fell, new, old), doubt=doubt))

    def confirm(self, position: Position) -> Position:
        """Check the curvature along a long step, on a quarter of the replicates."""
        xp, (state, model, point), plan = self.xp, position, self.sample.plan
        count = xp.maximum(plan.replicates // 4, 2)
        spent = state.simulations + self.cost // plan.replicates * count

        def check(_: Position) -> Position:
            part = self.measure(state.x + point.step, point.found, count)
            used = xp.arange(len(part.deviations))[:, None] < count
            changes = (part.replicates(count) - point.found.replicates(plan.replicates))[:, 1:]
            expected = model.times(point.step)
            surprises = xp.nan_to_num(changes - expected) * used
            surprise = surprises.sum(0) / count
            spread = (surprises - surprise) * used / xp.sqrt(count * (count - 1))
            missed, blur = (
                model.misfit(xp, point.face, point.step, rows) for rows in (surprise[None], spread)
            )
            blur = xp.maximum(blur, _LONG / point.lag)  # A short step may cross no kink.
            # The model and the check are weighed by their precisions.
            prior = xp.maximum(point.doubt**2, missed**2 - blur**2)
            weight, slope = prior / (prior + blur**2), point.found.estimate[1:] @ point.step
            doubt = xp.hypot(xp.sqrt(weight) * blur, weight * missed)
            doubt = xp.where(xp.isnan(part.estimate[0] + doubt), 1, doubt)
            change = expected + xp.nan_to_num(weight) * surprise
            better = curvature.after_step(xp, model, point.step, slope, change, 0)
            reach = xp.maximum(model.reach, 4 * xp.linalg.norm(point.step @ better.root))
            better = better._replace(doubt=xp.clip(doubt, model.doubt, 1), reach=reach)
            return self.locate(state._replace(simulations=spent), better, point.found, doubt)

        due = (point.lag > _LONG) & (model.reach > 0) & (spent <= self.method.task.limit)
        return xp.when(due & (state.status == RUNNING), check, position)

    def locate(self, state: State, model: Model, found: Finding, doubt: Any) -> Position:
        """The model's step from x."""
        xp, root = self.xp, model.root
        step, face = newton_step(self.region, root, state.x, xp.nan_to_num(found.estimate[1:]))
        noise = face.respond(xp, root, xp.nan_to_num(found.deviations[:, 1:]))
        # With no noise, as on a short list of draws, there is a point past which steps are idle.
        finest = xp.fmax(self.method.resolution(state.x), state.draws_error / 256)
        lag = stopping.lag(xp, root, face, step, noise, finest)
        doubt = self.doubt(model, state.x, step, doubt)
        return Position(state, model, Point(found, step, face, noise, lag, doubt))

    def doubt(self, model: Model, x: Array, step: Array, least: Any) -> Array:
        """A step's relative error, which grows as it leaves the probed range."""
        xp = self.xp
        beyond = xp.ratio(xp.linalg.norm(step @ model.root), 4 * model.reach)
        bent = model.bend * xp.linalg.norm((x + step - model.centre) @ model.root)
        return xp.clip(xp.maximum(least, xp.maximum(beyond, bent)), _LEAST_DOUBT, 1)

    def probe(self, position: Position) -> Position:
        """Measure the curvature, if it is in doubt and that is cheap."""
        xp, (state, model, point), task = self.xp, position, self.method.task
        free, left = point.face.free(xp).sum(), task.limit - state.simulations
        planned = xp.minimum(left, 16 * xp.real(state.simulations)) if task.open_ended else left
        allowed = xp.where(model.reach > 0, planned * xp.where(point.doubt > 0.5, 0.5, 0.125), left)
        stale = (point.doubt > 0.1) | (self.cost > 16 * model.cost) | model.flat.any()
        due = stale & (2 * free * xp.real(self.cost) <= allowed) & (state.status == RUNNING)
        return xp.when(due, lambda position: self._probe(position, free), position)

    def _probe(self, position: Position, free: Any) -> Position:
        xp, (state, model, point), x = self.xp, position, position.state.x
        noise, resolution = point.found.deviations[:, 1:], self.method.resolution(x)
        axes = curvature.probe_axes(xp, model, point.face, noise, point.step, x, resolution)
        count = xp.minimum(xp.sum(xp.any(axes != 0, 1)), free)
        moves = self.region.project(x + xp.stack([axes, -axes], 1)) - x
        moves *= (xp.arange(x.size) < count)[:, None, None]

        def side(table: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            number, changes, noises = table
            at = xp.divmod(number, 2)
            found = self.measure(x + moves[at], point.found)
            change, span = found.estimate - point.found.estimate, moves[at[0], 0] - moves[at[0], 1]
            return (
                number + 1,
                xp.put(changes, at, change[1:]),
                xp.put(noises, at, found.deviations[:, 1:] @ span),
            )

        empty = 0, xp.zeros_like(moves), xp.zeros((x.size, 2, len(noise)))
        _, changes, noises = xp.loop(lambda table: table[0] < 2 * count, side, empty)
        errors = xp.linalg.norm(noises[:, 0] - noises[:, 1], axis=1)
        model = curvature.after_probes(xp, model, point.face, point.found, moves, changes, errors)
        state = state._replace(simulations=state.simulations + 2 * count * self.cost)
        doubt = xp.maximum(model.doubt, self.sample.plan.size**-0.5)  # Few runs can agree by luck.
        return self.locate(
            state, model._replace(cost=self.cost, doubt=doubt, centre=x), point.found, doubt
        )
