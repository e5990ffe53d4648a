"""The nearest point within bounds and linear limits, exactly, in NumPy or JAX.

Each limit has a multiplier λ, and the nearest point to y is clip(y − rowsᵀλ) at the λ that
maximizes the dual. That is piecewise quadratic with one variable for each limit, so Newton steps
with an exact line search end in a few turns, however many coordinates there are.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from brojax.base.arrays import Array, Backend, Float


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
        """With no linear limits."""
        return cls(low, high, np.zeros((0, low.shape[-1])), np.zeros(0), np.zeros(0))

    @classmethod
    def common(cls, xp: Backend, parts: Sequence["Polyhedron"]) -> "Polyhedron":
        """The intersection."""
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

    def tangent(self, xp: Backend, point: Array, dtype: DTypeLike) -> Array:
        """The projection's derivative: the projector onto the face that it lands on."""
        _, free, held = self._solve(xp, point[None], dtype)
        normals = xp.where(held[0][:, None] & free, self.rows, 0)
        normals = xp.ratio(normals, xp.linalg.norm(normals, axis=1, keepdims=True))
        basis = xp.linalg.pinv(normals, rtol=100 * xp.finfo(normals.dtype).eps)
        return xp.diag(xp.real(free[0])) - basis @ normals

    def _solve(self, xp: Backend, points: Array, dtype: Any) -> tuple[Array, Array, Array]:
        """The nearest points, which coordinates are free there, and which limits hold them."""
        points, low, high = xp.real(points), xp.real(self.low), xp.real(self.high)
        lengths = xp.real(xp.linalg.norm(self.rows, axis=1))
        lengths = xp.where(lengths > 0, lengths, 1)
        rows = xp.real(self.rows) / lengths[:, None]
        floor, ceiling = xp.real(self.floor) / lengths, xp.real(self.ceiling) / lengths
        equal, eps = floor == ceiling, max(float(np.finfo(dtype).eps), 1e-13)
        least = eps * xp.abs(points).max(1, keepdims=True)  # For a nearest point at zero.

        def slopes(shifted: Array, prices: Array) -> tuple[Array, Array]:
            """The dual's gradient, and the rounding in it."""
            x = xp.clip(shifted, low, high)
            values = x @ rows.T
            aims = xp.where(prices > 0, ceiling, floor)
            aims = xp.where(prices == 0, xp.clip(values, floor, ceiling), aims)
            return values - aims, eps * ((xp.abs(x) + least) @ xp.abs(rows).T + xp.abs(aims))

        def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
            turns, shifted, prices, going = state
            slope, rounding = slopes(shifted, prices)
            going = going & (xp.abs(slope) > rounding).any(1)
            free = rows * ((shifted > low) & (shifted < high))[:, None]
            # The most broken limit joins when those in play are met (Lawson and Hanson, 1974).
            working, broken = (prices != 0) | equal, xp.abs(slope) * (xp.abs(slope) > rounding)
            ready = ~(working & (broken > 0)).any(1, keepdims=True)
            working |= ready & (xp.arange(len(rows)) == broken.argmax(1)[:, None])
            move = _direction(xp, free * working[..., None], slope * working, rounding) * working
            crossings = xp.where(
                ~equal & (prices * move < 0), xp.ratio(abs(prices), abs(move)), np.inf
            )
            along = move @ rows
            along = along * (
                xp.abs(along) > 8 * xp.finfo(along.dtype).eps * (abs(move) @ abs(rows))
            )
            best, last = _line_search(xp, shifted, along, low, high, xp.sum(move * slope, 1))
            length = xp.minimum(best, crossings.min(1))
            # A dual with no top means an empty set. A top that rounding hid is at the last knot.
            length = xp.where(xp.isfinite(length), length, last)
            going &= length > 0
            length = xp.where(going, length, 0)[:, None]
            prices = xp.where(crossings <= length, 0, prices + length * move)
            return turns + 1, shifted - length * along, prices, going

        start = 0, points, xp.zeros((len(points), len(rows))), xp.isfinite(points).all(1)
        most = 64 + 16 * sum(rows.shape)
        _, shifted, prices, _ = xp.loop(lambda s: (s[0] < most) & s[3].any(), turn, start)
        slope, rounding = slopes(shifted, prices)
        found = (xp.abs(slope) <= 8 * rounding).all(1, keepdims=True) & (low <= high)
        nearest = xp.where(found.all(1, keepdims=True), xp.clip(shifted, low, high), np.nan)
        return nearest, (shifted > low) & (shifted < high), (prices != 0) | equal


def _direction(xp: Backend, rows: Array, slope: Array, rounding: Array) -> Array:
    """Up the dual where it is straight, if it rises there, and otherwise Newton's step."""
    curvatures, axes = xp.linalg.eigh(rows @ xp.swapaxes(rows, 1, 2))
    parts, curved = (slope[:, None] @ axes)[:, 0], curvatures > 64 * xp.finfo(rows.dtype).eps
    straight, newton = (
        (axes @ part[..., None])[..., 0]
        for part in (parts * ~curved, xp.ratio(parts, curvatures * curved))
    )
    blur = rounding + 16 * xp.finfo(rows.dtype).eps * xp.abs(slope).max(1, keepdims=True)
    move = xp.where((xp.abs(straight) > blur).any(1, keepdims=True), straight, newton)
    return xp.ratio(move, xp.abs(move).max(1, keepdims=True))


def _line_search(
    xp: Backend, shifted: Array, along: Array, low: Array, high: Array, slope: Array
) -> tuple[Array, Array]:
    """Where the dual's slope reaches zero, and the knot before. Each free coordinate lowers it."""
    ends = xp.where(along == 0, 0, xp.stack([shifted - low, shifted - high]) / along)
    enter, leave = xp.maximum(ends.min(0), 0), xp.maximum(ends.max(0), 0)
    knots, rows = (
        xp.sort(xp.concatenate([0 * enter[:, :1], enter, leave], 1)),
        xp.arange(len(slope)),
    )

    def left(at: Array) -> Array:
        return slope - xp.sum(along**2 * (xp.clip(at[:, None], enter, leave) - enter), 1)

    def halve(state: tuple[Any, Array]) -> tuple[Any, Array]:
        stride, index = state
        further = xp.minimum(index + stride, knots.shape[1] - 1)
        return stride // 2, xp.where(left(knots[rows, further]) > 0, further, index)

    first = 2 ** (knots.shape[1].bit_length() - 1), 0 * rows
    last = knots[rows, xp.loop(lambda state: state[0] > 0, halve, first)[1]]
    curvature = xp.sum(along**2 * ((enter <= last[:, None]) & (last[:, None] < leave)), 1)
    return xp.where(curvature > 0, last + xp.ratio(left(last), curvature), np.inf), last
