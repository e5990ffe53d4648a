"""The trust region of the search with no gradient: a radius for each coordinate."""

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, NumPyBackend
from brojax.estimation.errors import LIKELY, SURE
from brojax.search.stencil import DiagonalModel, error
from brojax.sets import Region

WIDEST = 1 / 4  # Of a coordinate's range: the most for a first radius.
_NARROWEST = 1 / 64  # Of that range: the least for a first radius.
_FROM_ZERO = 1 / 8  # Of that range: the first radius where x is zero, and so has no size.
_FINEST = 1e-4  # Of a coordinate's scale. Differences of float32 show nothing below that.
_AFIELD = 4**6  # A flat start looks up to this many times its scale away, in six turns.
# Factors on a radius where the model is flat, clear or noise.
_FLAT, _CLEAR, _QUIET = 4, 1 / 2, 3 / 2
_RETREAT = 4  # The divisor of a radius whose probes were not finite.
_TIGHT = 1e-3  # Of a radius. A linear limit that is this near holds the decision.
_NNLS_STEPS = 10**4  # Far more than it needs. SciPy's default can be too few with repeated rows.


class Radii:
    """Sets and adapts the radii within one set.

    Attributes:
        low, high: Of a box around it.
        free: The coordinates that can move.
    """

    def __init__(self, region: Region) -> None:
        self.region, self.integer = region, region.integer
        self.low, self.high = map(NumPyBackend().real, region.constraint.bounds(region.like))
        self.free = np.flatnonzero(self.high > self.low)

    def allowed(self, radius: Array) -> Array:
        """Whole where it must be."""
        return np.where(self.integer, np.maximum(radius.round(), 1), radius)

    def first(self, x: Array, share: float = WIDEST) -> Array:
        """Half of each coordinate, within a `share` of its range. The range serves near zero."""
        room = self.high - self.low
        size = np.where(x != 0, np.abs(x) / 2, NumPyBackend().finite(room) * _FROM_ZERO)
        size = np.maximum(size, NumPyBackend().finite(room) * min(share, _NARROWEST))
        radius = np.minimum(np.where(size > 0, size, 1), share * room)
        return self.allowed(np.where(room > 0, radius, 1))

    def scale(self, x: Array, start: Array) -> Array:
        """A size for each coordinate, which is never zero."""
        return np.maximum(np.abs([x, start]).max(0), 2 * self.first(start))

    def finest(self, radius: Array, scale: Array) -> Array:
        """Where it can shrink no further."""
        return np.where(self.integer, radius == 1, radius <= _FINEST * scale)

    def next(
        self,
        radius: Array,
        model: DiagonalModel,
        prices: Array,
        step: Array,
        scale: Array,
        blind: bool,
    ) -> tuple[Array, Array, Array]:
        """The next radius, where the model was flat, and where it stood clear of its noise.

        It halves where that was clear, unless the step was long. It grows where nothing showed.

        Args:
            blind: Whether a broken limit shows no way to mend it.
        """
        slopes, curvatures = (np.append(1, prices) @ table for table in model[:2])
        still, limited = not step.any(), bool(len(prices))
        flat = model.probed & ~model.slopes.any((1, 2)) & ~model.curvatures.any((1, 2))
        flat |= blind and still
        # A curvature that is sure would still show over half of the radius.
        clear = model.beyond(curvatures, SURE) | model.beyond(slopes, SURE) & still
        clear |= prices.any() & model.beyond(prices @ model.slopes[:, 1:], 2 * SURE)
        clear |= self.integer & limited
        quiet = ~model.beyond(curvatures, 1) & ~model.beyond(slopes, 1) & (not limited)
        factors = np.select([flat, clear, quiet], [_FLAT, _CLEAR, _QUIET], 1)
        lost = flat[self.free].all()
        widest = np.minimum((self.high - self.low) / (2 - lost), scale * (_AFIELD if lost else 1))
        new = np.maximum(radius * factors, np.minimum(np.abs(step), 2 * radius))
        new = np.where(self.integer, np.floor(new + (factors > 1) / 2), new)
        new = np.clip(new, _FINEST * scale / 2, np.maximum(widest, _FINEST * scale))
        unsound = radius / np.where(model.tried, _RETREAT, 1)
        return self.allowed(np.where(model.probed, new, unsound)), flat, clear

    def errors(
        self, radius: Array, model: DiagonalModel, x: Array, step: Array, scale: Array
    ) -> Array:
        """From each coordinate's own parabola, with the bias of its width and the last step."""
        slopes, bends = model.slopes[:, 0], model.curvatures[:, 0]
        noise = trees.ratio(model.inflation * error(slopes), bends[:, 0], np)
        # The bias of a width is as in `widths.py`.
        found = np.hypot(
            noise, np.maximum(radius**2 / (3 * scale) * ~self.integer, np.abs(step) / 2)
        )
        curved = model.beyond(bends, LIKELY) & (bends[:, 0] > 0) & (found < self.high - self.low)
        pressed = np.where(slopes[:, 0] > 0, x == self.low, x == self.high) & (slopes[:, 0] != 0)
        held = pressed & (step == 0) & model.beyond(slopes, LIKELY) | (self.low == self.high)
        found = np.where(held, 0, np.where(curved, found, np.nan))
        return np.where(self.integer, found.round(), found)

    def prices(self, radius: Array, model: DiagonalModel, x: Array, excess: Array) -> Array:
        """Of the limits within reach, by least squares on the coordinates that are not held."""
        from scipy import optimize  # Slow to import.

        slopes, units = model.slopes[..., 0], (radius * ((x > self.low) & (x < self.high)))[:, None]
        rows = slopes[:, 1:] * units
        rows = rows * (excess + np.abs(rows).max(0, initial=0) / 2 > 0)
        if not rows.any():
            return np.zeros(len(excess))
        linear, offsets, equal = self.region.inequalities()
        tight = np.abs(offsets + linear @ x) <= _TIGHT * np.abs(linear) @ radius
        columns = np.hstack([rows, linear[tight].T * units, -linear[equal].T * units])
        lengths = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        found = optimize.nnls(columns / lengths, -slopes[:, 0] * units[:, 0], maxiter=_NNLS_STEPS)[
            0
        ]
        return (found / lengths)[: len(excess)]
