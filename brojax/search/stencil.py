"""Probes on both sides of each coordinate, and the parabolas through them.

Values are tables whose last axis has an estimate and then its deviations, so that any sum or
difference carries its own error.
"""

from typing import Any, NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.estimation.designs import DesignMeasurement
from brojax.estimation.measure import MeasureInfo
from brojax.sets import Region

SURE = 2  # Standard errors, for a gain, and for whole numbers' distance from a limit.


def error(values: Array) -> Array:
    """The standard error of each estimate."""
    return np.sqrt(np.sum(values[..., 1:] ** 2, -1))


def rounding(terms: MeasureInfo, values: Array) -> Array:
    """The least change in each output that counts."""
    return 4 * terms.eps * np.abs(values[..., 0] + terms.bounds)


class Model(NamedTuple):
    """Slopes and curvatures are tables by coordinate and output."""

    slopes: Array
    curvatures: Array
    normals: Array  # The limits' slopes, by limit and coordinate.
    tried: Array  # Whether each coordinate was probed.
    probed: Array  # And whether that gave finite values.
    doubt: Any  # Widens errors from few replicates, about as Student's t. Zero if there are none.

    def beyond(self, values: Array, errors: float) -> Array:
        """Whether each estimate is at least so many standard errors from zero."""
        return np.abs(values[..., 0]) >= errors * self.doubt * error(values)

    def convex(self, radius: Array) -> tuple[Array, Array]:
        """The cost's slopes, shrunk where they are noise (James and Stein), and its curvatures."""
        slopes, curvatures = self.slopes[:, 0, 0], self.curvatures[:, 0, 0]
        noise, blur = error(self.slopes[:, 0]), error(self.curvatures[:, 0])
        # Where the cost bends down, the chord to the lower probe takes its place.
        chords = slopes + np.sign(slopes) * np.maximum(-curvatures - blur, 0) * radius / 2
        least = np.maximum(blur + np.minimum(curvatures, 0), 0)
        shares = trees.ratio(slopes**2, slopes**2 + noise**2, np)
        return chords * shares, np.maximum(curvatures, least)


class Stencil:
    """For one set.

    Args:
        probes: The set that probes stay in.
    """

    def __init__(self, probes: Region, low: Array, high: Array, terms: MeasureInfo) -> None:
        self.probes, self.low, self.high, self.terms = probes, low, high, terms

    def points(self, x: Array, radius: Array, chosen: Array) -> Array:
        """`x`, and then its probes. With no room on one side, both go to the other."""
        up, down = (np.minimum(radius, room) for room in (self.high - x, x - self.low))
        sides = np.where(up < down / 4, -2 * down, up), np.where(down < up / 4, 2 * up, -down)
        moves = np.vstack([np.diag(side)[chosen] for side in sides])
        return distinct(np.vstack([x, self.probes.project(x + moves)]))

    def fit(self, points: Array, radius: Array, scored: DesignMeasurement) -> Model:
        """By least squares, since a set may have bent the probes."""
        x, table, sound = points[0], scored.table, np.isfinite(scored.table).all((1, 2))
        moves, changes = (points - x)[sound], (table - table[0])[sound]
        changes = changes * (np.abs(changes) > rounding(self.terms, table[0])[:, None])
        weight = 1e-3  # So that a coordinate with one probe gets a straight line.
        terms = np.hstack([moves / radius, weight * (moves / radius) ** 2])
        fit = np.tensordot(np.linalg.pinv(terms, 1e-9), changes, 1)
        fit[len(x) :] *= weight
        slopes, bends = np.split(fit * (np.abs(fit) > 1e-9 * np.abs(fit).max(0)), 2)
        slopes, curvatures = slopes / radius[:, None, None], 2 * bends / radius[:, None, None] ** 2

        # A limit that sees only a sum of whole numbers has the same slope in each only if all are
        # taken on the same side. That is the side on which more of them have room.
        normals = slopes[:, 1:, 0].T
        side = 1 if (self.high > x).sum() >= (self.low < x).sum() else -1
        steps = (moves == side) & self.probes.integer
        sided = np.where(steps.any(0), side * changes[:, 1:, 0].T @ steps, normals)
        seen = np.linalg.norm(sided, axis=1) > np.linalg.norm(normals, axis=1) / 16
        doubt = (scored.replicates > 1) * np.sqrt(1 + 2 / max(scored.replicates - 1, 1))
        normals = np.where(seen[:, None], sided, normals)
        return Model(slopes, curvatures, normals, (points != x).any(0), moves.any(0), doubt)


def distinct(points: Array) -> Array:
    """Without repeats, in the same order."""
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
