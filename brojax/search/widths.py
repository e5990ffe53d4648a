"""How far `Differences` probes to each side, found as the solve goes.

A width w leaves a bias of about w² / 3|x| in the decision, where the curvature changes over about
half of |x|, and narrow differences are noisy. So the width is set to keep that bias at half the
decision's error. It grows no further than |x| / 4, so that a probe does not change a rate's sign.

A coordinate that stands still may do so only because its probes are too narrow to meet a jump.
Its width sweeps upwards through all scales, once.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend, Bool, Float
from brojax.search.step_rule import first_length

NARROWEST = 32  # In units of the least change in x, so that rounding moves a width by about 3%.
_FIRST = 2.5  # Of a first step, which makes a quarter of x.
_CHANGE = 4  # The most from one sample to the next, since the error that sets a width is noisy.
_SWEEP = 8  # The factor in a sweep, which then spans all scales in about a dozen samples.
_WIDEST_FROM_ZERO = 1e7  # Where a sweep ends. Past it, float32 cannot hold a step of one.
_NO_SLOPE = 1e30  # Marks a sweep that has begun, and has met no slope yet.


class Widths(NamedTuple):
    """Each is a vector over raveled coordinates."""

    width: Array
    gentlest: Array  # The least slope of the current sweep. Zero when a sweep has ended.

    @classmethod
    def first(cls, xp: Backend, x: Array) -> "Widths":
        return cls(_FIRST * first_length(xp, x), xp.full_like(x, np.inf))

    def after(
        self,
        xp: Backend,
        x: Array,
        error: Array,
        gradient: Array,
        still: Array,
        resolution: Array,
        start: Float = 0.0,
        room: Float = np.inf,
    ) -> tuple["Widths", Bool]:
        """The widths for the next sample, and whether the present ones were fit to use.

        Args:
            start: Lends its scale to a coordinate at zero.
            room: Between each coordinate's bounds.
        """
        width, slope = self.width, xp.abs(gradient)
        furthest = xp.where(xp.abs(x) < width, _WIDEST_FROM_ZERO, 0.9 * xp.abs(x))  # Short of zero.
        furthest = xp.minimum(furthest, room)
        size, begins = xp.abs(xp.where(x == 0, start, x)), xp.isinf(self.gentlest)
        scale = xp.where(start != 0, xp.maximum(size, xp.abs(start)), np.inf)
        widest = xp.maximum(size / 4, xp.minimum(2 * error, scale / 2))
        # The width w solves w² / 3|x| = error / 2, but is no narrower than the error's interval.
        wanted = xp.clip(xp.sqrt(1.5 * error * size), 2 * error, widest)
        following = xp.minimum(xp.clip(wanted, width / _CHANGE, _CHANGE * width), widest)

        # A steepening slope shows that the probes have reached the problem's scale.
        goes_on = (self.gentlest > 0) & (width < furthest) & (slope <= _CHANGE * self.gentlest)
        swept = xp.where(
            goes_on & ~begins, xp.minimum(_SWEEP * width, furthest), first_length(xp, x)
        )
        gentlest = xp.where(
            (slope > 0) & ~begins,
            xp.minimum(self.gentlest, slope),
            xp.minimum(self.gentlest, _NO_SLOPE),
        )
        gentlest = xp.where(still, gentlest * (begins | goes_on), np.inf)
        unfit = xp.where(still, begins | goes_on, width > 2 * (widest + NARROWEST * resolution))
        width = xp.maximum(xp.where(still, swept, following), NARROWEST * resolution)
        return Widths(width, gentlest), ~unfit.any()

    def bias(self, xp: Backend, x: Array) -> Array:
        """The error that the width leaves in `x`."""
        return self.width**2 / (3 * xp.maximum(xp.abs(x), self.width))
