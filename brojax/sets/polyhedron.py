"""The nearest point within bounds and linear limits, exactly, in NumPy or JAX.

Each limit has a multiplier λ, and the nearest point to y is clip(y − rowsᵀλ) at the λ that
maximizes the dual. That is piecewise quadratic with one variable for each limit, so Newton steps
with an exact line search end in a few turns, however many coordinates there are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Float, Int, JaxBackend

# Each of these is a number of roundings. Too few would take rounding error for a real quantity, and
# too many would overlook a real one.
_NO_MOVE = 8  # In a coordinate's move.
_NO_RISE = 16  # In the dual's slope along its straight directions.
_NO_CURVATURE = 64  # In an eigenvalue of the dual's Hessian, whose rows have unit length.
_DEPENDENT = 100  # In a singular value of the limits that hold.
_MET = 8  # In the breach of a limit, at the end.
_FINEST = 1e-13  # The least rounding assumed, which leaves float64 room for the solve's own error.
# Each turn meets a limit or a bound, or lets one go. This cap only ends a cycle that rounding made.
_TURNS, _TURNS_EACH = 64, 16  # In all, and for each limit and coordinate.


class _Ascent(NamedTuple):
    """The state of the dual ascent. Arrays have a row for each point."""

    turns: Int
    shifted: Array  # y − rowsᵀλ.
    multipliers: Array  # Positive where a ceiling holds, and negative where a floor does.
    going: Array


class Polyhedron(NamedTuple):
    """The x with `low` ≤ x ≤ `high` and `floor` ≤ `rows` @ x ≤ `ceiling`.

    `low` and `high` may have a row for each point to be projected.
    """

    low: Array
    high: Array
    rows: Array
    floor: Array
    ceiling: Array

    @classmethod
    def box(cls, low: Array, high: Array) -> "Polyhedron":
        """The polyhedron with these bounds, and no linear limits."""
        return cls(low, high, np.zeros((0, low.shape[-1])), np.zeros(0), np.zeros(0))

    @classmethod
    def common(cls, parts: Sequence["Polyhedron"]) -> "Polyhedron":
        """The intersection of several."""
        xp = trees.module_for(parts)
        lows, highs, *limits = zip(*parts, strict=True)
        bounds = functools.reduce(xp.maximum, lows), functools.reduce(xp.minimum, highs)
        return cls(*bounds, *map(xp.concatenate, limits))

    def steps_from(self, xp: Backend, x: Array, units: Float) -> "Polyhedron":
        """The steps, in these units, that stay in the set. `x` is in it, but for rounding."""
        values, equal = self.rows @ x, self.floor == self.ceiling
        floor, ceiling = xp.minimum(self.floor - values, 0), xp.maximum(self.ceiling - values, 0)
        bounds = (self.low - x) / units, (self.high - x) / units
        return Polyhedron(*bounds, self.rows * units, floor * ~equal, ceiling * ~equal)

    def project(self, xp: Backend, points: Array, dtype: DTypeLike) -> Array:
        """The nearest points, on the last axis. They are NaN if the set is empty.

        Args:
            dtype: The limits are met to within this type's rounding.
        """
        if not len(self.rows):
            return xp.where(self.low <= self.high, xp.clip(points, self.low, self.high), np.nan)
        nearest, _, _ = self._solve(xp, points.reshape(-1, points.shape[-1]), dtype)
        return nearest.reshape(points.shape)

    def project_differentiably(self, point: jax.Array) -> jax.Array:
        """`project` for one point in JAX, with `tangent` as its derivative in that point."""
        xp, dtype = JaxBackend(), point.dtype
        if not len(self.rows):
            return jnp.asarray(self.project(xp, point, dtype), dtype)
        fixed, shape = jax.lax.stop_gradient((point, self))
        with xp.context():
            slope = shape.tangent(xp, fixed, dtype) @ (point - fixed)
            return jnp.asarray(shape.project(xp, fixed, dtype) + slope, dtype)

    def tangent(self, xp: Backend, point: Array, dtype: DTypeLike) -> Array:
        """The projection's derivative: the projector onto the face that it lands on."""
        _, free, held = self._solve(xp, point[None], dtype)
        normals = xp.where(held[0][:, None] & free, self.rows, 0)
        normals = xp.ratio(normals, xp.linalg.norm(normals, axis=1, keepdims=True))
        basis = xp.linalg.pinv(normals, rtol=_DEPENDENT * xp.finfo(normals.dtype).eps)
        return xp.diag(xp.real(free[0])) - basis @ normals

    def _solve(self, xp: Backend, points: Array, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """The nearest points, which coordinates are free there, and which limits hold them."""
        points, low, high = xp.real(points), xp.real(self.low), xp.real(self.high)
        lengths = xp.real(xp.linalg.norm(self.rows, axis=1))
        lengths = xp.where(lengths > 0, lengths, 1)
        rows = xp.real(self.rows) / lengths[:, None]
        floor, ceiling = xp.real(self.floor) / lengths, xp.real(self.ceiling) / lengths
        equal = floor == ceiling
        eps = max(float(jnp.finfo(dtype).eps), _FINEST)
        least = eps * xp.abs(points).max(1, keepdims=True)  # For a nearest point at zero.

        def slopes(state: _Ascent) -> tuple[Array, Array]:
            """The dual's gradient, which is each limit's breach, and the rounding in it."""
            x = xp.clip(state.shifted, low, high)
            values = x @ rows.T
            aims = xp.where(state.multipliers > 0, ceiling, floor)
            aims = xp.where(state.multipliers == 0, xp.clip(values, floor, ceiling), aims)
            return values - aims, eps * ((xp.abs(x) + least) @ xp.abs(rows).T + xp.abs(aims))

        def turn(state: _Ascent) -> _Ascent:
            turns, shifted, multipliers, going = state
            slope, rounding = slopes(state)
            going = going & (xp.abs(slope) > rounding).any(1)
            free = rows * ((shifted > low) & (shifted < high))[:, None]

            # The most broken limit joins when those in play are met (Lawson and Hanson, 1974).
            working = (multipliers != 0) | equal
            broken = xp.abs(slope) * (xp.abs(slope) > rounding)
            ready = ~(working & (broken > 0)).any(1, keepdims=True)
            working |= ready & (xp.arange(len(rows)) == broken.argmax(1)[:, None])
            move = _direction(xp, free * working[..., None], slope * working, rounding) * working

            # The step ends at the dual's top, or where an inequality's multiplier reaches zero.
            shrinking = ~equal & (multipliers * move < 0)
            crossings = xp.where(shrinking, xp.ratio(xp.abs(multipliers), xp.abs(move)), np.inf)
            along = move @ rows
            real = xp.abs(along) > _NO_MOVE * xp.finfo(along.dtype).eps * (abs(move) @ abs(rows))
            along = along * real
            best, last = _line_search(xp, shifted, along, low, high, xp.sum(move * slope, 1))
            length = xp.minimum(best, crossings.min(1))
            # A dual with no top means an empty set. A top that rounding hid is at the last knot.
            length = xp.where(xp.isfinite(length), length, last)
            going &= length > 0
            length = xp.where(going, length, 0)[:, None]
            multipliers = xp.where(crossings <= length, 0, multipliers + length * move)
            return _Ascent(turns + 1, shifted - length * along, multipliers, going)

        start = _Ascent(0, points, xp.zeros((len(points), len(rows))), xp.isfinite(points).all(1))
        most = _TURNS + _TURNS_EACH * sum(rows.shape)
        end = xp.loop(lambda state: (state.turns < most) & state.going.any(), turn, start)
        slope, rounding = slopes(end)
        found = (xp.abs(slope) <= _MET * rounding).all(1, keepdims=True) & (low <= high)
        nearest = xp.where(found.all(1, keepdims=True), xp.clip(end.shifted, low, high), np.nan)
        return nearest, (end.shifted > low) & (end.shifted < high), (end.multipliers != 0) | equal


def _direction(xp: Backend, rows: Array, slope: Array, rounding: Array) -> Array:
    """Up the dual where it is straight, if it rises there, and otherwise Newton's step."""
    eps = xp.finfo(rows.dtype).eps
    curvatures, axes = xp.linalg.eigh(rows @ xp.swapaxes(rows, 1, 2))
    parts = (slope[:, None] @ axes)[:, 0]
    curved = curvatures > _NO_CURVATURE * eps
    straight = (axes @ (parts * ~curved)[..., None])[..., 0]
    newton = (axes @ xp.ratio(parts, curvatures * curved)[..., None])[..., 0]
    error = rounding + _NO_RISE * eps * xp.abs(slope).max(1, keepdims=True)
    move = xp.where((xp.abs(straight) > error).any(1, keepdims=True), straight, newton)
    return xp.ratio(move, xp.abs(move).max(1, keepdims=True))


def _line_search(
    xp: Backend, shifted: Array, along: Array, low: Array, high: Array, slope: Array
) -> tuple[Array, Array]:
    """The step at which the dual's slope reaches zero, and the last knot before it.

    The slope falls by `along`² for each coordinate that is within its bounds. So it is piecewise
    linear, with a knot wherever a coordinate enters or leaves them.
    """
    ends = xp.where(along == 0, 0, xp.stack([shifted - low, shifted - high]) / along)
    enter, leave = xp.maximum(ends.min(0), 0), xp.maximum(ends.max(0), 0)
    knots = xp.sort(xp.concatenate([0 * enter[:, :1], enter, leave], 1))
    rows = xp.arange(len(slope))

    def slope_at(step: Array) -> Array:
        return slope - xp.sum(along**2 * (xp.clip(step[:, None], enter, leave) - enter), 1)

    def bisect(state: tuple[Int, Array]) -> tuple[Int, Array]:
        stride, index = state
        further = xp.minimum(index + stride, knots.shape[1] - 1)
        return stride // 2, xp.where(slope_at(knots[rows, further]) > 0, further, index)

    first = 2 ** (knots.shape[1].bit_length() - 1), 0 * rows
    _, index = xp.loop(lambda state: state[0] > 0, bisect, first)
    last = knots[rows, index]
    curvature = xp.sum(along**2 * ((enter <= last[:, None]) & (last[:, None] < leave)), 1)
    return xp.where(curvature > 0, last + xp.ratio(slope_at(last), curvature), np.inf), last
