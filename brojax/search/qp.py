"""The subproblem of SQP: a convex quadratic program, with bounds and with elastic rows.

The face of one step is usually that of the last, so a few primal-dual active-set turns are tried
from there (Hintermüller, Ito and Kunisch, 2002). They can cycle, and a primal-dual interior-point
method then finishes the job (Nocedal and Wright, 2006, section 16.6).
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.search.hessian import LBFGS, System

SLACK, TIGHT, BROKEN = 0, 1, 2
_TURNS = 5  # Of the active set. One that has not settled by then is likely to cycle.
_ITERATIONS = 60  # Twice what the interior-point method usually needs.
_GAP = 1e-6  # The duality gap to reach, as a share of what the step gains.
_TO_BOUNDARY = 0.99  # The usual share of the way that an interior step may go.
# The range of Mehrotra's factor on the gap, so that it neither jams nor stalls.
_CENTRING = 1e-3, 0.5
_MISSED = 1e-4  # A tight row is off by this share only if its system was singular.
_AT_BOUND = 1 / 64  # Of half the box. A step further from a bound is not moved onto it.


class QuadraticProgram(NamedTuple):
    """Minimize `gradient @ p + p @ hessian @ p / 2`, for `low` ≤ p ≤ `high`.

    Each row wants `offsets + rows @ p` ≤ 0, and costs its penalty for each unit past that. Arrays
    may have leading axes of members.

    Attributes:
        penalties: Infinite for a row that must hold.
        equal: Rows that want zero. A miss costs its square over twice the `softness`.
    """

    hessian: LBFGS
    gradient: Array
    low: Array
    high: Array
    rows: Array
    offsets: Array
    penalties: Array
    equal: Array
    softness: Array


class Solution(NamedTuple):
    """The least point, and the face that it lies on."""

    step: Array
    multipliers: Array
    sides: Array  # −1 or 1 for a coordinate at its low or high bound, and otherwise 0.
    modes: Array  # For each row: SLACK, TIGHT or BROKEN.
    slope: Array  # The Lagrangian's there, which is what presses on the bounds.


class _Interior(NamedTuple):
    """An iterate of the interior-point method.

    `primal` holds the room to each low bound, to each high bound and to each row, and each row's
    breach. `dual` holds their multipliers, and a pair that does not exist has ones.
    """

    step: Array
    multipliers: Array
    primal: Array
    dual: Array
    unmet: Array  # The share of the first residuals that is left.
    active: Array  # The pairs whose room is closing.


def solve(xp: Backend, program: QuadraticProgram, sides: Array, modes: Array) -> Solution:
    """From a guess at the face."""
    sides = xp.where(program.low >= program.high, -1, sides)
    modes = xp.where(program.equal, TIGHT, modes)

    def turn(state: tuple[int, Solution, Array]) -> tuple[int, Solution, Array]:
        number, old, _ = state
        new, solved = _on_face(xp, program, old.sides, old.modes)
        return number + 1, new, solved

    blank = Solution(0 * program.gradient, 0 * program.offsets, sides, modes, program.gradient)
    start = 0, blank, xp.zeros(sides.shape[:-1], bool)
    _, found, solved = xp.loop(lambda s: (s[0] < _TURNS) & ~s[2].all(), turn, start)

    def finish(found: Solution, program: QuadraticProgram) -> Solution:
        return _interior(xp, program)

    if not solved.ndim:
        return xp.when(~solved, lambda found: finish(found, program), found)
    return xp.when(~solved.all(), lambda found: xp.among(~solved, finish, found, program), found)


def _slope(xp: Backend, program: QuadraticProgram, step: Array, multipliers: Array) -> Array:
    return program.gradient + program.hessian.times(xp, step) + xp.vecmat(multipliers, program.rows)


def _on_face(
    xp: Backend, program: QuadraticProgram, sides: Array, modes: Array
) -> tuple[Solution, Array]:
    """The least point of one face, with the face to try next, and whether that is the same."""
    hessian, _, low, high, rows, offsets, penalties, equal, softness = program
    tight, held = modes == TIGHT, xp.where(sides < 0, low, high) * (sides != 0)
    charges = xp.where(modes == BROKEN, xp.finite(penalties), 0)
    top, bottom = -_slope(xp, program, held, charges), -offsets - xp.matvec(rows, held)
    system = System(sides == 0, 0 * low, rows * tight[..., None], softness)
    moves, prices = system.solve(xp, hessian, top[..., None, :], bottom[..., None, :])
    step, multipliers = held + moves[..., 0, :], charges + prices[..., 0, :]
    slope, excess = _slope(xp, program, step, multipliers), offsets + xp.matvec(rows, step)

    passed = xp.as_int(step > high) - xp.as_int(step < low)
    stays = (sides * slope <= 0) | (low >= high)
    next_sides = xp.where(sides == 0, passed, sides * stays)
    size = xp.abs(offsets) + xp.matvec(xp.abs(rows), xp.abs(step))
    missed = xp.abs(excess - softness * multipliers) > _MISSED * size
    released = xp.where(multipliers > penalties, BROKEN, xp.where(multipliers < 0, SLACK, TIGHT))
    joined = xp.where(xp.where(modes == SLACK, excess > 0, excess < 0), TIGHT, modes)
    next_modes = xp.where(equal, TIGHT, xp.where(tight, released, joined))
    solved = ((next_sides == sides) & xp.isfinite(step)).all(-1)
    solved &= ((next_modes == modes) & ~(tight & missed)).all(-1)
    return Solution(step, multipliers, next_sides, next_modes, slope), solved


def _interior(xp: Backend, program: QuadraticProgram) -> Solution:
    """Follows the central path, with Mehrotra's choice of how fast."""
    hessian, gradient, low, high, rows, offsets, penalties, equal, softness = program
    half, free = (high - low) / 2, high > low
    spans = xp.matvec(xp.abs(rows), half)
    one_sided = (spans > 0) & ~equal
    elastic = one_sided & xp.isfinite(penalties)
    exists = xp.concatenate([free, free, one_sided, elastic], -1)
    cuts = np.cumsum([low.shape[-1], low.shape[-1], rows.shape[-2]])
    # A row that no step can reach, or mend, is the same at any distance.
    reach = 2 * xp.matvec(xp.abs(rows), xp.maximum(-low, high))
    offsets = xp.where(equal, offsets, xp.clip(offsets, -reach, reach))

    def turn(state: tuple[int, _Interior, Array]) -> tuple[int, _Interior, Array]:
        number, old, going = state
        step, multipliers, primal, dual, unmet, _ = old
        weights, inverse = (xp.split(v * exists, cuts, -1) for v in (dual / primal, 1 / primal))
        give = xp.split(exists * primal / dual, cuts, -1)
        pulls = xp.split(exists / dual, cuts, -1)
        top = xp.stack([-_slope(xp, program, step, multipliers), inverse[0] - inverse[1]], -2)
        excess = offsets + xp.matvec(rows, step) - softness * multipliers
        system = System(free, weights[0] + weights[1], rows, softness + give[2] + give[3])
        moves, prices = system.solve(xp, hessian, top, xp.stack([-excess, pulls[3] - pulls[2]], -2))

        def direction(target: Array) -> tuple[Array, ...]:
            move, price = (v[..., 0, :] + target * v[..., 1, :] for v in (moves, prices))
            known = xp.concatenate([move, -move, price, -price], -1)
            bounds = np.arange(known.shape[-1]) < cuts[1]
            paired, other = xp.where(bounds, primal, dual), xp.where(bounds, dual, primal)
            implied = (target - other * known) / paired - other
            up, down = (exists * xp.where(flag, known, implied) for flag in (bounds, ~bounds))
            worst = xp.maximum(-up / primal, -down / dual).max(-1, keepdims=True)
            return move, price, up, down, 1 / xp.maximum(worst / _TO_BOUNDARY, 1)

        gap = xp.dot(exists * primal, dual)[..., None]
        _, _, up, down, length = direction(0 * gap)
        closed = xp.dot(exists * (primal + length * up), dual + length * down)[..., None] / gap
        shrinking = exists & (up / primal < down / dual)  # Tapia's sign of an active pair.
        target = xp.clip(closed**2, *_CENTRING) * gap / exists.sum(-1, keepdims=True)
        move, price, up, down, length = direction(target)
        new = _Interior(
            step + length * move,
            multipliers + length * price,
            primal + length * up,
            dual + length * down,
            unmet * (1 - length[..., 0]),
            shrinking,
        )
        going &= xp.isfinite(move).all(-1) & xp.isfinite(length[..., 0] + price.sum(-1))
        new = xp.choose(going, new, old)
        gain = xp.dot(xp.abs(gradient), xp.abs(new.step))
        gain += xp.dot(xp.abs(new.multipliers), xp.abs(xp.matvec(rows, new.step)))
        going &= (gap[..., 0] > _GAP * (gain + _GAP * scale[..., 0])) | (new.unmet > _GAP**2)
        return number + 1, new, going

    scale = xp.dot(xp.abs(gradient) + hessian.diagonal(xp) * half, half)[..., None]
    prices = xp.minimum(xp.ratio(scale, spans), penalties / 2) * one_sided
    spare = xp.finite(penalties) - prices
    primal = xp.concatenate([half, half, spans, xp.ratio(scale, spare)], -1)
    dual = xp.concatenate([xp.ratio(scale, half)] * 2 + [prices, spare], -1)
    primal, dual = xp.where(exists, primal, 1), xp.where(exists, dual, 1)
    start = _Interior(low + half, prices, primal, dual, 1 + 0 * scale[..., 0], exists & False)
    first = 0, start, xp.any(free, -1)
    _, end, _ = xp.loop(lambda state: (state[0] < _ITERATIONS) & state[2].any(), turn, first)
    step, multipliers, *_, active = end
    at_low, at_high, tight, unbroken = xp.split(active, cuts, -1)
    sides = xp.where(free, xp.as_int(at_high & (high - step < half * _AT_BOUND)), 0)
    sides -= xp.as_int(~free | at_low & (step - low < half * _AT_BOUND))
    step = xp.where(sides == 0, step, xp.where(sides < 0, low, high))
    modes = xp.where(elastic & ~unbroken & tight, BROKEN, xp.where(tight | equal, TIGHT, SLACK))
    multipliers = multipliers * (modes != SLACK)
    return Solution(step, multipliers, sides, modes, _slope(xp, program, step, multipliers))
