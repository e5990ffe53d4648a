"""Trust-region SQP on one sample: Fletcher's Sℓ1QP, with damped BFGS.

Each step is the least point of a quadratic model within the set and a box around x, with the
simulated limits taken as straight and made elastic. It is kept if an exact penalty function falls.
See Nocedal and Wright (2006), sections 18.3 and 18.5. A measurement has a row for the cost and for
each limit, with its value and then its gradient. Arrays may have leading axes of members.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend, Bool, Float
from brojax.estimation.errors import CHANGE_ROUNDING, LIKELY
from brojax.search import qp
from brojax.search.hessian import LBFGS, Hessian, System
from brojax.sets import Region

_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75  # The usual shares of the predicted decrease.
_DAMPING = 0.2  # Powell's: a step lowers the curvature along it to no less than this share.
_STEEPEST = 100  # A step that hit a wall raises the curvature by no more than this factor.
_STRAIGHT = 1e-3  # Curvature that changes the predicted decrease by less is as good as none.
_ARMIJO = 0.4  # A quadratic gains half of what its slope promises.
_GROW, _KEEP, _SHRINK = 4, 2, 0.5  # The next radius over the step: after a good, fair or poor one.
_CUT, _CUT_AT_NAN = (0.1, 0.5), 1 / 8  # The usual range for backtracking, and its low end or so.
_BACKTRACK = 1, 1 / 2, 1 / 4, 1 / 16, 0  # Shares of the step to try along a curved edge.
# The most coordinates for which a projection's derivative, a dense matrix, is used.
_TANGENTS = 256
_EIGEN_ROUNDING = 64  # Machine epsilons in that derivative's eigenvalues.
_FROM_ZERO = 1 / 8  # The share of the others' size that a coordinate at zero borrows.
_OTHER_UNIT, _OTHER_GAIN = 100, 30  # Coordinates whose sizes, or gains, differ more are unlike.


class Iterate(NamedTuple):
    """The best point so far, the model there, and the point to try next."""

    x: Array
    rows: Array  # Its measurement.
    deviations: Array  # Of the values' replicates.
    start: Array
    low: Array
    high: Array
    hessian: LBFGS
    radius: Array  # For each coordinate.
    trial: Array
    fresh: Bool  # Whether the trial is to be taken whatever it measures, as on a new sample.
    solution: qp.Solution
    face: System  # On which the solution lies, with the trust region as damping.
    prices: Array  # The limits' Lagrange multipliers.
    penalties: Array  # Their weights in the penalty function.
    predicted: Array  # The decrease in the penalty function.
    correction: Array  # How far the limits bent away from straight on the last trial.
    gain: Array  # What the last trial gained, if it was accepted.
    failed: Array  # Whether it measured NaN or infinity.


class SQP:
    """Proposes and judges steps. When to stop is the caller's choice.

    Args:
        bounds: What was taken off each output, which counts towards its rounding.
        exact: Whether the gradients are the slopes of the values measured.
    """

    def __init__(self, region: Region, bounds: Array, exact: bool = True) -> None:
        self.region, self.xp, self.bounds, self.exact = region, region.xp, bounds, exact
        self.eps, self.limits = float(np.finfo(region.dtype).eps), len(bounds) - 1
        self.linear = region.inequalities()
        self.has_tangent = region.curved and region.integer.size <= _TANGENTS
        # A broken limit outweighs the cost by a third of the working precision's digits.
        self.weight = float(self.xp.finfo(self.xp.real(0).dtype).eps) ** -(1 / 3)

    def init(self, x: Array, replicates: int = 0, lengths: Array | None = None) -> Iterate:
        """`lengths` are those of the first step, if something is known of them."""
        xp, members, count = self.xp, x.shape[:-1], x.shape[-1]
        low, high = (xp.real(end) + 0 * x for end in self.region.shape[:2])
        radius = first_lengths(xp, x, high - low) if lengths is None else lengths + 0 * x
        zero, limits = xp.zeros(members), xp.zeros((*members, self.limits))
        rows = xp.zeros((*members, self.limits + len(self.linear[0]) + self.has_tangent * count))
        outputs = *members, 1 + self.limits
        return Iterate(
            x=x,
            rows=xp.zeros((*outputs, 1 + count)),
            deviations=xp.zeros((*outputs, replicates)),
            start=x,
            low=low,
            high=high,
            hessian=LBFGS.of(xp, 0 * x),
            radius=radius,
            trial=x,
            fresh=zero == 0,
            solution=qp.Solution(0 * x, rows, xp.as_int(0 * x), xp.as_int(rows), 0 * x),
            face=System(high > low, 0 * x, rows[..., None] * x[..., None, :], rows),
            prices=limits,
            penalties=limits,
            predicted=zero,
            correction=limits,
            gain=zero,
            failed=zero > 0,
        )

    def ask(self, state: Iterate) -> Array:
        """The point to measure."""
        return state.trial

    def tell(self, state: Iterate, rows: Array, deviations: Array | None = None) -> Iterate:
        """Judge the trial, and choose the next."""
        return self.propose(self.judge(state, rows, deviations))

    def resolution(self, state: Iterate) -> Array:
        """The least change in each coordinate that counts."""
        return self.region.resolution(state.x, state.start)

    def project(self, state: Iterate, points: Array) -> Array:
        """Onto the set, with each member's own bounds."""
        return self.region.within(state.low, state.high).project(points)

    def lagrangian(self, state: Iterate, rows: Array) -> Array:
        """The cost's row, plus each limit's at its price."""
        return rows[..., 0, :] + self.xp.vecmat(state.prices, rows[..., 1:, :])

    def judge(self, state: Iterate, rows: Array, deviations: Array | None = None) -> Iterate:
        """Accept the trial or not, and learn from it either way."""
        xp, old, step = self.xp, state.rows, state.trial - state.x
        failed, rows = ~xp.isfinite(rows).all((-2, -1)), xp.finite(rows)
        deviations = state.deviations if deviations is None else xp.finite(deviations)
        before, after = (xp.matvec(table[..., 1:], step) for table in (old, rows))

        # Where noise or rounding hides a change in a value, the slopes at both ends tell it.
        slack = LIKELY * xp.norm(state.deviations - self.exact * deviations) * (not self.exact)
        slack += CHANGE_ROUNDING * self.eps * xp.abs(old[..., 0] + self.bounds)
        measured = rows[..., 0] - old[..., 0]
        changes = xp.clip((before + after) / 2, measured - slack, measured + slack)
        gain = self._decrease(state, changes)
        # Rounding alone moves x off a slanted edge or a limit.
        pulls = xp.vecmat(state.penalties, xp.abs(old[..., 1:, 1:]))
        pulls += xp.abs(old[..., 0, 1:]) * (not self.region.separable)
        rounding = xp.dot(pulls, self.resolution(state))
        ratio = xp.where(failed, -1, xp.ratio(gain + rounding, state.predicted + rounding))
        # A long step onto a plateau may have passed the minimum, so it must gain what it promised.
        level = (rows[..., 1:] == 0).all(-2) & (old[..., 1:] != 0).any(-2) & (step != 0)
        passed = level.any(-1) & (gain < _ARMIJO * self._decrease(state, before))
        accepted = ~failed & (state.fresh | (ratio > _ACCEPTED) & ~passed)

        # A step that failed only because limits bend is tried again (a second-order correction).
        bending = (changes - before)[..., 1:]
        straight = self._decrease(state, xp.concatenate([changes[..., :1], before[..., 1:]], -1))
        again = ~accepted & ~failed & (straight > gain) & (state.correction == 0).all(-1)
        again &= straight + xp.dot(state.prices, -bending) > _POOR * state.predicted

        slope = self._decrease(state, before)
        # A failed step is cut to where a parabola through its rise is least.
        cut = xp.where(failed, _CUT_AT_NAN, xp.clip(xp.ratio(slope, 2 * (slope - gain)), *_CUT))
        factor = xp.where(ratio > _GOOD, _GROW, xp.where(ratio > _POOR, _KEEP, _SHRINK))
        hessian = self._learn(state, rows, step, ~failed & ~state.fresh)
        radius = self._resized(
            state._replace(hessian=hessian), step, xp.where(accepted, factor, cut)
        )
        radius = xp.choose(state.fresh | again, state.radius, radius)

        first = (state.hessian.base == 0).all(-1)
        guess = LBFGS.of(xp, _first_curvatures(xp, state, rows))
        new = state.trial, rows, deviations
        x, rows, deviations = xp.choose(accepted, new, state[:3])
        return state._replace(
            x=x,
            rows=rows,
            deviations=deviations,
            hessian=xp.choose(first, guess, hessian),
            radius=radius,
            fresh=state.fresh & failed,
            correction=bending * again[..., None],
            gain=xp.where(accepted & ~state.fresh, xp.maximum(gain, 0), 0),
            failed=failed,
        )

    def propose(self, state: Iterate) -> Iterate:
        """Solve the subproblem at x."""
        xp, x, radius, limits = self.xp, state.x, state.radius, self.limits
        if self.region.curved:  # Its projection has one unit for all coordinates.
            radius = radius.max(-1, keepdims=True) + 0 * radius
        gradient = state.rows[..., 0, 1:]
        values, normals = state.rows[..., 1:, 0], state.rows[..., 1:, 1:]
        low, high = xp.maximum(state.low - x, -radius), xp.minimum(state.high - x, radius)
        linear, spans = xp.dot(xp.abs(gradient), high - low), xp.matvec(xp.abs(normals), high - low)
        scale = linear + xp.dot(state.hessian.diagonal(xp), (high - low) ** 2)
        penalties = self.weight * xp.ratio(scale[..., None], spans)
        # Blocks of the program's rows, offsets, penalties, equalities and softness.
        parts: list[tuple[Float, ...]] = [
            (normals, (values + state.correction) * (spans > 0), penalties, False, 0)
        ]

        rows, offsets, equal = self.linear  # x meets these, but for rounding.
        room = xp.minimum(offsets + xp.matvec(rows, x), 0) * ~equal
        parts.append((rows + 0 * x[..., None, :], room, np.inf, equal, 0))
        if self.region.curved:
            nearest, face = self._gradient_projection(state, radius)
            parts += [face] * self.has_tangent
        blocks = [[part[0], *xp.broadcast_arrays(*part[1:])] for part in parts]
        joined = (xp.concatenate(field, x.ndim - 1) for field in zip(*blocks, strict=True))
        program = qp.QuadraticProgram(state.hessian, gradient, low, high, *joined)
        found = qp.solve(xp, program, state.solution.sides, state.solution.modes)
        step, multipliers = xp.finite(found.step), xp.finite(found.multipliers[..., :limits])

        # While a limit is out of reach, its multiplier is only the penalty, and no price.
        broken = (found.modes == qp.BROKEN).any(-1)
        prices = multipliers * xp.where(broken, linear / scale / self.weight, 1)[..., None]
        # Whatever its price, a limit may be broken by at most half its slack for all the gain.
        slack = xp.maximum(xp.abs(values), xp.matvec(xp.abs(normals), xp.abs(step)))
        floor = xp.ratio(2 * xp.maximum(-xp.dot(gradient, step), 0)[..., None], slack)
        penalties = xp.maximum(xp.minimum(2 * multipliers, penalties), floor)
        state = state._replace(prices=xp.finite(prices), penalties=penalties)

        bound = xp.where(found.sides < 0, state.low, state.high)
        held = (found.sides != 0) & (xp.abs(bound - x) <= radius)
        trial = xp.where(held, bound, x + step)
        if self.region.curved:  # A projected search, back to the Cauchy point at worst.
            trials = self.region.project(
                nearest + np.reshape(_BACKTRACK, (-1, *[1] * x.ndim)) * (trial - nearest)
            )
            best = xp.argmax(xp.finite(self._predicted(state, trials - x)), 0)
            trial = xp.take_along_axis(trials, best[None, ..., None], 0)[0]
        else:
            trial = self.project(state, trial)
        trial = xp.choose(xp.isfinite(trial).all(-1) & ~state.fresh, trial, x)
        damping = xp.abs(found.slope) * ((found.sides != 0) & ~held) / radius
        tight = program.rows * (found.modes == qp.TIGHT)[..., None]
        return state._replace(
            trial=trial,
            solution=found._replace(multipliers=xp.finite(found.multipliers)),
            face=System(~held, xp.finite(damping), tight, program.softness),
            predicted=self._predicted(state, trial - x),
        )

    def respond(self, state: Iterate, hessian: Hessian, errors: Array) -> Array:
        """How the step would move on its face, for errors in the rows on their axis before last."""
        xp, multipliers = self.xp, state.solution.multipliers
        slopes = errors[0, :, 1:] + xp.tensordot(multipliers[: self.limits], errors[1:, :, 1:], 1)
        others = xp.zeros((len(slopes), len(multipliers) - self.limits))
        return state.face.solve(xp, hessian, -slopes, xp.hstack([-errors[1:, :, 0].T, others]))[0]

    def _decrease(self, state: Iterate, changes: Array, shift: Float = 0.0) -> Array:
        """In the penalty function, for these changes in the outputs."""
        xp, values = self.xp, state.rows[..., 1:, 0]
        moved = changes[..., 1:] + shift
        # That is max(values + moved, 0) − max(values, 0), without losing a small move to rounding.
        worse = xp.maximum(moved + xp.minimum(values, 0), -xp.maximum(values, 0))
        return -changes[..., 0] - xp.dot(state.penalties, worse)

    def _predicted(self, state: Iterate, step: Array) -> Array:
        xp = self.xp
        linear = self._decrease(state, xp.matvec(state.rows[..., 1:], step), state.correction)
        bending = xp.dot(state.prices, state.correction)  # The Hessian counts this as well.
        return linear + bending - xp.dot(step, state.hessian.times(xp, step)) / 2

    def _learn(self, state: Iterate, rows: Array, step: Array, usable: Bool) -> LBFGS:
        """The damped BFGS update, where the step is `usable`."""
        xp, hessian = self.xp, state.hessian
        change = self.lagrangian(state, rows - state.rows)[..., 1:]
        expected = hessian.times(xp, step)
        seen, held = xp.dot(step, change), xp.dot(step, expected)
        most = _STEEPEST * xp.maximum(held, xp.abs(state.predicted))
        change = change * xp.where(seen > most, xp.ratio(most, seen), 1)[..., None]
        share = xp.where(seen < _DAMPING * held, xp.ratio((1 - _DAMPING) * held, held - seen), 1)
        change = expected + share[..., None] * (change - expected)
        slopes = self.lagrangian(state, xp.abs(state.rows))[..., 1:]
        straight = held < _STRAIGHT * xp.minimum(state.predicted, xp.dot(slopes, xp.abs(step)))
        usable &= (xp.dot(step, change) > 0) & ~(straight & (seen < held))
        learned = hessian.update(xp, step, change, _STRAIGHT * slopes / state.radius)
        return xp.choose(usable, learned, hessian)

    def _resized(self, state: Iterate, step: Array, factor: Array) -> Array:
        """The radius for `factor` times this step, in whichever direction the model takes next."""
        xp, factor = self.xp, factor[..., None]
        units = xp.sqrt(state.hessian.diagonal(xp))
        reach = xp.maximum(xp.abs(step), xp.ratio(xp.rms(step * units, -1)[..., None], units))
        grown = xp.clip(factor * reach, state.radius, factor * state.radius)
        radius = xp.where(factor > 1, grown, xp.minimum(factor * reach, state.radius))
        return xp.maximum(radius, self.resolution(state))

    def _gradient_projection(
        self, state: Iterate, radius: Array
    ) -> tuple[Array, tuple[Float, ...]]:
        """The Cauchy point in a curved set, and the set's shape there as soft equalities.

        The projection's derivative keeps all of a free direction, none of a normal, and less of a
        tangent the more the set curves along it.
        """
        xp, slope = self.xp, self.lagrangian(state, state.rows)[..., 1:]
        steepest = xp.maximum(state.hessian.diagonal(xp).max(-1), xp.norm(slope) / radius[..., 0])
        rate = xp.ratio(1, steepest)[..., None]
        nearest = self.region.project(state.x - rate * slope)
        if not self.has_tangent:
            return nearest, ()
        tangent = self.region.tangent(state.x - rate * slope)
        kept, axes = xp.linalg.eigh(xp.finite(tangent + tangent.mT) / 2)
        rounding = _EIGEN_ROUNDING * self.eps
        binds, kept = kept < 1 - rounding, xp.where(kept > rounding, kept, 0)
        rows = axes.mT * binds[..., None]
        offsets = xp.matvec(rows, state.x - nearest) * (kept == 0)
        return nearest, (rows, offsets, np.inf, True, binds * xp.ratio(rate * kept, 1 - kept))


def first_lengths(xp: Backend, x: Array, room: Array) -> Array:
    """Half of each coordinate. Zero has no scale, and borrows a small share of the others'."""
    borrowed = xp.minimum(_typical(xp, xp.abs(x)), room + (room == 0)) * _FROM_ZERO
    return xp.where(x != 0, xp.abs(x), borrowed) / 2


def _typical(xp: Backend, sizes: Array) -> Array:
    """The geometric mean of those that are not zero, or else one."""
    logs = xp.log(xp.where(sizes > 0, sizes, 1)).sum(-1, keepdims=True)
    return xp.exp(xp.ratio(logs, (sizes > 0).sum(-1, keepdims=True)))


def _first_curvatures(xp: Backend, state: Iterate, rows: Array) -> Array:
    """Such that a typical step reaches the radius.

    Coordinates are taken to have one unit unless their sizes, or what they would gain, differ
    greatly. BFGS soon corrects too little curvature, and is slow to correct too much.
    """
    lengths = xp.maximum(
        state.radius, xp.minimum(_typical(xp, state.radius), _OTHER_UNIT * state.radius)
    )
    gains = xp.abs(rows[..., 0, 1:]) * lengths
    typical = _typical(xp, gains)
    alike = xp.clip(typical, gains / _OTHER_GAIN, gains * _OTHER_GAIN)
    return xp.where(gains > 0, alike, typical) / lengths**2
