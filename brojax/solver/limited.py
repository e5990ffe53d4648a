"""Stages under simulated limits: sequential quadratic programming (Han, 1977; Powell, 1978).

Each step goes to the model's least point within the limits, taken as straight. Its multipliers are
the limits' prices, and the model is of the Lagrangian: the risk, plus each limit times its price.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from brojax import trees
from brojax.arrays import Array, Host
from brojax.results import Status
from brojax.sampling.finding import Finding
from brojax.solver import stopping
from brojax.solver.curvature import Model
from brojax.solver.search import Position, Search
from brojax.solver.stages import Memory, Stages
from brojax.solver.step import Face, Region, newton_step
from brojax.solver.stopping import Point
from brojax.solver.task import State
from brojax.step_rule import first_length

_RADIUS = 0.5  # At first, a broken limit is mended by what this relative move would do.
_PENALTY = 1.5  # Above one, so that breaking a limit never pays.
_STRAIGHT = 1 / 3  # The relative error of a move back to the limits.
_SHORT = 1 / 16  # The longest step taken on trust, as a share of the decision or the start.
_SURE = 4  # Standard errors.
_DEAREST = 1e6  # A price is at most this many times the risk's scale over the limit's.


class Context(NamedTuple):
    """What a finding of the Lagrangian was made from."""

    parts: Finding  # For the cost and then each limit, whose values are less their bounds.
    prices: Array
    radius: Array
    stiffness: Array  # How much each limit's variance weighs in the decision's.
    doubt: Array  # The relative error of the step along the limits.


class Balance(NamedTuple):
    """Where the limits stood after a stage."""

    prices: Array
    excess: Array
    noise: Array  # How closely the search could place each.
    placed: Any  # Whether it met them all, as closely as that.
    strikes: Any  # Stages in a row that left one surely broken, and hardly less so.


def lagrangian(xp: Host, context: Context) -> Finding:
    """The outputs' findings, weighed by their prices."""
    parts, weights = context.parts, xp.append(1, context.prices)
    names = "estimate", "deviations", "bias", "scatter"
    sums = {name: xp.tensordot(weights, getattr(parts, name), 1) for name in names}
    share = xp.where(weights > 0, parts.share, 1).min()
    return trees.take(parts, 0)._replace(**sums, share=share, context=context)


def limited_step(
    region: Region, root: Array, x: Array, gradient: Array, excess: Array, rows: Array, size: Array
) -> tuple[Array, Face, Array]:
    """The step with `excess + rows @ step` ≤ 0, its face and its prices, by the multiplier method.

    Where the set does not allow that, the step comes as near as it can.
    """
    xp = region.xp
    curvatures = xp.maximum(xp.sum(root**2, 1), xp.abs(gradient) / size)
    unit = xp.ratio(1, rows**2 @ (1 / curvatures))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, step, _, prices, _ = state
        stiffness = unit * 10.0 ** xp.minimum(turn + 2, 3)
        binding = prices + stiffness * (excess + rows @ step) > 0
        stiff = xp.concatenate([root, rows.T * xp.sqrt(stiffness * binding)], 1)
        pushed = gradient + (binding * (prices + stiffness * excess)) @ rows
        step, face = newton_step(region, stiff, x, pushed)
        left, rounding = excess + rows @ step, 1e-6 * xp.abs(rows) @ (xp.abs(x) + xp.abs(step))
        unmet = (xp.where(binding, xp.abs(left), left) > rounding) & (unit > 0)
        return turn + 1, step, face, binding * xp.maximum(prices + stiffness * left, 0), unmet.any()

    start = 0, 0 * x, Face(x, region.tangent(x)), 0 * excess, np.True_
    _, step, face, prices, _ = xp.loop(lambda s: (s[0] < 12) & s[4], improve, start)
    return step, face._replace(cuts=rows * (prices > 0)[:, None]), prices


class LimitedSearch(Search):
    """Judges steps by an exact penalty, and accepts any that mend a broken limit."""

    def measure(self, x: Array, before: Finding, count: Any = None) -> Finding:
        xp, parts = self.xp, self.surveyor.measure_all(self.sample, x, self.width, count)
        bounds = xp.real(xp.stack([0, *(side.bound for side in self.method.task.sides)]))
        parts = parts._replace(
            estimate=xp.put(parts.estimate, np.s_[:, 0], parts.estimate[:, 0] - bounds)
        )
        return lagrangian(xp, before.context._replace(parts=parts))

    def blank(self, x: Array) -> Point:
        xp, point, zeros = self.xp, super().blank(x), self.xp.zeros(len(self.method.task.sides))
        parts = jax.tree.map(lambda leaf: xp.stack([leaf] * (1 + len(zeros))), point.found)
        return point._replace(
            found=lagrangian(xp, Context(parts, zeros, xp.real(_RADIUS), zeros, point.doubt)),
            face=point.face._replace(cuts=parts.estimate[1:, 1:]),
            noise=xp.concatenate([point.noise, point.noise[:1]]),
        )

    def verdict(self, old: Finding, new: Finding, x: Array, step: Array) -> tuple[Any, Any]:
        xp, (before, prices, *_), after = self.xp, old.context, new.context.parts
        was, now = before.estimate[:, 0], xp.nan_to_num(after.estimate[:, 0])
        rows, blur = before.estimate[:, 1:], self.blur(before, after)
        # Whatever its price, a limit may be broken by at most half its slack for all the gain.
        slack = xp.maximum(xp.abs(was[1:]), xp.abs(rows[1:]) @ xp.abs(step))
        weights = xp.maximum(_PENALTY * prices, xp.ratio(2 * xp.maximum(-rows[0] @ step, 0), slack))
        broken, promised = (
            weights @ (xp.maximum(value[1:], 0) - xp.maximum(was[1:], 0))
            for value in (now, was + rows @ step)
        )
        noise = weights @ (blur[1:] * (xp.maximum(was, now)[1:] > 0))
        rise, sloping = now[0] - was[0] + broken, self.slopes_down(old, new, x, step)
        mended = (promised < 0) & (broken < promised / 10)
        fell = mended | xp.where(xp.abs(rise) > blur[0] + noise, rise < 0, sloping)
        # Far outside a limit its slope, and so its price, says little of the harm done.
        worse = (now - was)[1:] > blur[1:] + xp.abs(rows[1:]) @ xp.abs(step) / 4
        return fell & ~(worse & (was[1:] > 0)).any(), xp.real(3)

    def judge(self, position: Position, before: Point, trial: Array) -> Position:
        state, model, point = super().judge(position, before, trial)
        factor = self.xp.where(state.steps > position.state.steps, 4, 1 / 4)
        context = point.found.context
        context = context._replace(radius=self.xp.minimum(context.radius * factor, 1e3))
        return Position(state, model, point._replace(found=point.found._replace(context=context)))

    def locate(self, state: State, model: Model, found: Finding, doubt: Any) -> Position:
        xp, x, root, (parts, _, radius, *_) = self.xp, state.x, model.root, found.context
        table, errors = xp.nan_to_num(parts.estimate), xp.nan_to_num(parts.deviations[1:, :, 0]).T
        gradient, excess, rows = table[0, 1:], table[1:, 0], table[1:, 1:]
        size = 10 * first_length(self.region.sizes(x), xp)
        span, scale = xp.abs(rows) @ size, xp.abs(gradient) @ size + 1e-3 * xp.abs(table[0, 0])
        wanted = xp.minimum(excess, radius * span)
        step, face, prices = limited_step(self.region, root, x, gradient, wanted, rows, size)
        dearest = xp.ratio(_DEAREST * xp.where(scale > 0, scale, 1), xp.maximum(excess, span))
        # With no way to mend a limit, there is no reason to move.
        step *= ~((excess > _SURE * xp.linalg.norm(errors, axis=0)) & (span == 0)).any()

        levers, resolution = face.levers(xp, root), self.method.resolution(x)
        back, stiffness = face.cuts @ step @ levers, xp.sum((levers @ root) ** 2, 1)
        doubt = self.doubt(model, x + back, step - back, doubt)
        found = lagrangian(
            xp, Context(parts, xp.minimum(prices, dearest), radius, stiffness, doubt)
        )
        noise = face.respond(xp, root, xp.nan_to_num(found.deviations[:, 1:])) + errors @ levers
        noise = xp.concatenate([noise, xp.nan_to_num(parts.bias[None, 1:, 0]) @ levers])
        lag, along, across = (
            stopping.lag(xp, root, face, move, noise[:-1], 4 * resolution)
            for move in (step, step - back, back)
        )
        doubt = xp.minimum(xp.ratio(xp.hypot(doubt * along, _STRAIGHT * across), lag), 1)
        # Beside a rare event's slope, any step seems lost in noise. A long one is tried anyway.
        length = xp.ratio(xp.abs(step), _SHORT * xp.maximum(size, xp.abs(self.method.x0))).max()
        doubt, lag = xp.where(length > 1, 1, doubt), xp.maximum(lag, 3 * (length > 1))
        return Position(state, model, Point(found, step, face, noise, lag, doubt))


class Limited(Stages):
    """Serves `limits=`."""

    searcher = LimitedSearch
    narrowing = 8  # A limit is often on a tail, which bends over a shorter span than a cost does.

    def first_memory(self) -> Memory:
        zeros = self.xp.zeros(len(self.task.sides))
        return (
            super()
            .first_memory()
            ._replace(extra=Balance(zeros, zeros + np.inf, zeros, np.False_, 0))
        )

    def trusted(self, position: Position) -> Array:
        """The move back to the limits is surer than the move along them."""
        state, model, point = position
        back = point.face.cuts @ point.step @ point.face.levers(self.xp, model.root)
        along = point._replace(step=point.step - back, doubt=point.found.context.doubt)
        return point.arrived * (back + super().trusted(Position(state, model, along)))

    def assess(self, position: Position) -> tuple[State, Any, Any, Array]:
        xp, (_, model, point), before = self.xp, position, position.state.memory.extra
        state, relative, fit, metric = super().assess(position)
        parts, prices, *_ = point.found.context
        excess, rows = parts.estimate[1:, 0], parts.estimate[1:, 1:]
        noise = xp.hypot(xp.linalg.norm(parts.deviations[1:, :, 0], axis=1), parts.bias[1:, 0])
        noise += 4 * xp.abs(rows) @ self.resolution(state.x)
        broken = xp.minimum(excess, excess + rows @ point.step) > _SURE * noise
        broken |= (excess > _SURE * noise) & ~point.arrived & (state.memory.repeats > 2)
        stuck = broken.any() & ~(broken & (excess < 0.9 * before.excess)).any()
        # A sample that only adds to those behind x counts by its share.
        size, carried = state.memory.plan.size, state.memory.carried
        weight = xp.where(size < 2 * carried, size / xp.real(size + carried), 1)
        prices = before.prices + weight * (prices - before.prices)
        placed = (excess + rows @ point.step <= _SURE * noise + xp.abs(excess) / 8).all()
        noise = xp.hypot(noise, rows @ point.remaining(xp))
        balance = Balance(prices, excess, noise, placed, (before.strikes + 1) * stuck)
        scatter = xp.linalg.norm(
            parts.scatter[1:, :, 0].T @ point.face.levers(xp, model.root), axis=0
        )
        state = state._replace(
            draws_error=xp.hypot(state.draws_error, scatter / xp.sqrt(state.tail_draws)),
            memory=state.memory._replace(extra=balance),
        )
        state = self.end(state, (balance.strikes >= 3) & fit, Status.INFEASIBLE)
        return state, xp.where(broken.any(), np.nan, relative), fit, metric

    def _blurred(self, found: Finding, x: Array, scatter: Array, inverse: Array) -> Any:
        return super()._blurred(trees.take(found.context.parts, 0), x, 0 * scatter, inverse)

    def noisiest(self, found: Finding, metric: Array) -> tuple[Finding, Array]:
        xp, (parts, prices, _, stiffness, _) = self.xp, found.context
        slopes = xp.append(1, prices)[:, None] ** 2 * metric
        metrics = xp.concatenate([xp.append(0, stiffness)[:, None], slopes], 1)
        worst = xp.argmax(xp.nan_to_num(xp.sum(xp.sum(parts.deviations**2, 1) * metrics, 1)))
        return trees.take(parts, worst)._replace(lumpy=parts.lumpy.any()), metrics[worst]
