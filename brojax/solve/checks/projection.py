"""Testing that a user's function gives the nearest point of a convex set.

It does exactly when P(P(y)) is P(y), and the angle at P(y) between y and any P(z) is never acute.
"""

import numpy as np

from brojax.base.arrays import Array, Bool
from brojax.base.hashing import uniform
from brojax.sets import Region

# Points lie from near x to well outside the set, in multiples of x, and 16 at each distance.
_SCALES = np.repeat([0.03, 0.3, 3.0], 16)[:, None]
_ACUTE = 0.02  # The least cosine that counts.
_DRIFT = 1e-3  # Of the distance moved. An iterative solver is this inexact.
_NUDGE = 1 / 8  # Of that distance: how far a projected point's close neighbours are.
_ROUNDING = 256  # Machine epsilons, since a projection may sum over many coordinates.


def is_projection(region: Region, x: Array) -> Bool:
    """Judge by points around `x`, each against the others and against close neighbours."""
    xp, rows, columns = region.xp, np.arange(len(_SCALES))[:, None], np.arange(x.size)
    noise = [2 * uniform(xp, which, rows, columns) - 1 for which in (0, 1)]
    points = x + _SCALES * noise[0] * xp.where(x != 0, xp.abs(x), xp.where(x.any(), xp.rms(x), 1))
    nearest = region.project(points)
    outward = points - nearest
    nudges = noise[1] * xp.rms(outward, 1)[:, None] * _NUDGE
    others = xp.concatenate([region.project(nearest + side * nudges) for side in (-1, 0, 1)])
    rounding = _ROUNDING * float(np.finfo(region.dtype).eps) * xp.linalg.norm(points, axis=1).max()

    def acute(point: Array, away: Array) -> Bool:
        along, length = xp.linalg.norm(others - point, axis=1), xp.linalg.norm(away)
        slack = _ACUTE * along * length + rounding * (along + length)
        return xp.any((others - point) @ away > slack)

    moved = xp.linalg.norm(outward, axis=1)
    drift = xp.linalg.norm(others[len(points) : 2 * len(points)] - nearest, axis=1)
    return ~xp.each(acute, nearest, outward).any() & (drift <= rounding + _DRIFT * moved).all()
