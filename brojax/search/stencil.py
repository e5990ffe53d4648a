"""Probes on both sides of each coordinate, and the parabolas through them.

Values are tables whose last axis has an estimate and then its deviations, so that any sum or
difference carries its own error.
"""

from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.estimation.designs import DesignMeasurement
from brojax.estimation.errors import ROUNDING
from brojax.estimation.measure import MeasureInfo
from brojax.sets import Region

_CURVED = 1e-3  # The weight of squares in the fit, so that a lone probe gets a straight line.
_NOTHING = 1e-9  # Of the largest coefficient: what least squares leaves in place of a zero.
_CRAMPED = 1 / 4  # A side with less than this share of the other's room gets no probe.
_ONE_SIDED = 1 / 16  # A one-sided slope below this share of the fitted one has missed the limit.


def error(values: Array) -> Array:
    """The standard error of each estimate."""
    return np.sqrt(np.sum(values[..., 1:] ** 2, -1))


def rounding(info: MeasureInfo, values: Array) -> Array:
    """The least change in each output that counts."""
    return ROUNDING * info.eps * np.abs(values[..., 0] + info.bounds)


class DiagonalModel(NamedTuple):
    """A parabola for each coordinate. Slopes and curvatures are tables by coordinate and output."""

    slopes: Array
    curvatures: Array
    normals: Array  # The limits' slopes, by limit and coordinate.
    tried: Array  # Whether each coordinate was probed.
    probed: Array  # And whether that gave finite values.
    inflation: float  # Widens errors from few replicates, about as Student's t. Zero if none.

    def beyond(self, values: Array, errors: float) -> Array:
        """Whether each estimate is at least so many standard errors from zero."""
        return np.abs(values[..., 0]) >= errors * self.inflation * error(values)

    def convex(self, radius: Array) -> tuple[Array, Array]:
        """The cost's slopes, shrunk where they are noise (James and Stein), and its curvatures."""
        slopes, curvatures = self.slopes[:, 0, 0], self.curvatures[:, 0, 0]
        noise, curvature_error = error(self.slopes[:, 0]), error(self.curvatures[:, 0])
        # Where the cost bends down, the chord to the lower probe takes its place.
        chords = (
            slopes + np.sign(slopes) * np.maximum(-curvatures - curvature_error, 0) * radius / 2
        )
        least = np.maximum(curvature_error + np.minimum(curvatures, 0), 0)
        shares = trees.ratio(slopes**2, slopes**2 + noise**2, np)
        return chords * shares, np.maximum(curvatures, least)


class Stencil:
    """Places the probes within one set, and fits the model to them.

    Args:
        probes: The set that probes stay in.
    """

    def __init__(self, probes: Region, low: Array, high: Array, info: MeasureInfo) -> None:
        self.probes, self.low, self.high, self.info = probes, low, high, info

    def points(self, x: Array, radius: Array, chosen: Array) -> Array:
        """`x`, and then its probes. With no room on one side, both go to the other."""
        up, down = (np.minimum(radius, room) for room in (self.high - x, x - self.low))
        sides = (
            np.where(up < down * _CRAMPED, -2 * down, up),
            np.where(down < up * _CRAMPED, 2 * up, -down),
        )
        moves = np.vstack([np.diag(side)[chosen] for side in sides])
        return distinct(np.vstack([x, self.probes.project(x + moves)]))

    def fit(self, points: Array, radius: Array, measured: DesignMeasurement) -> DiagonalModel:
        """By least squares, since a set may have bent the probes."""
        x, table, sound = points[0], measured.table, np.isfinite(measured.table).all((1, 2))
        moves, changes = (points - x)[sound], (table - table[0])[sound]
        changes = changes * (np.abs(changes) > rounding(self.info, table[0])[:, None])
        basis = np.hstack([moves / radius, _CURVED * (moves / radius) ** 2])
        fit = np.tensordot(np.linalg.pinv(basis, _NOTHING), changes, 1)
        fit[len(x) :] *= _CURVED
        slopes, bends = np.split(fit * (np.abs(fit) > _NOTHING * np.abs(fit).max(0)), 2)
        slopes, curvatures = slopes / radius[:, None, None], 2 * bends / radius[:, None, None] ** 2

        # A limit that sees only a sum of whole numbers has the same slope in each only if all are
        # taken on the same side. That is the side on which more of them have room.
        normals = slopes[:, 1:, 0].T
        side = 1 if (self.high > x).sum() >= (self.low < x).sum() else -1
        steps = (moves == side) & self.probes.integer
        sided = np.where(steps.any(0), side * changes[:, 1:, 0].T @ steps, normals)
        seen = np.linalg.norm(sided, axis=1) > np.linalg.norm(normals, axis=1) * _ONE_SIDED
        inflation = (measured.replicates > 1) * np.sqrt(1 + 2 / max(measured.replicates - 1, 1))
        normals = np.where(seen[:, None], sided, normals)
        varied, moved = np.asarray([np.any(points != x, axis=0), moves.any(0)])
        return DiagonalModel(slopes, curvatures, normals, varied, moved, inflation)


def distinct(points: Array) -> Array:
    """Without repeats, in the same order."""
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
