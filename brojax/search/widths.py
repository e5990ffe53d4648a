"""How far `Differences` probes to each side, found as the solve goes.

A width w leaves a bias of about w² / 3|x| in the decision, where the curvature changes over about
half of |x|, and narrow differences are noisy. So the width is set to keep that bias at half the
decision's error. It grows no further than |x| / 4, so that a probe does not change a rate's sign.

A coordinate that stands still may do so only because its probes are too narrow to meet a jump.
Its width sweeps upwards through all scales, once.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.search.step_rule import first_length

_WIDEST_FROM_ZERO = 1e7


class Widths(NamedTuple):
    """Each is a vector over raveled coordinates."""

    width: Array
    gentlest: Array  # The least slope of the current sweep. Zero when a sweep has ended.

    @classmethod
    def first(cls, xp: Backend, x: Array) -> "Widths":
        return cls(2.5 * first_length(x, xp), xp.full_like(x, np.inf))

    def after(
        self,
        xp: Backend,
        x: Array,
        error: Array,
        gradient: Array,
        still: Array,
        resolution: Array,
        start: Array = 0.0,
        room: Array = np.inf,
    ) -> tuple["Widths", Array]:
        """The widths for the next sample, and whether the present ones were fit to use.

        Args:
            start: Lends its scale to a coordinate at zero.
            room: Between each coordinate's bounds.
        """
        width, slope = self.width, xp.abs(gradient)
        furthest = xp.minimum(xp.where(xp.abs(x) < width, _WIDEST_FROM_ZERO, 0.9 * xp.abs(x)), room)
        size, begins = xp.abs(xp.where(x == 0, start, x)), xp.isinf(self.gentlest)
        scale = xp.where(start != 0, xp.maximum(size, xp.abs(start)), np.inf)
        widest = xp.maximum(size / 4, xp.minimum(2 * error, scale / 2))
        wanted = xp.clip(xp.sqrt(1.5 * error * size), 2 * error, widest)
        following = xp.minimum(xp.clip(wanted, width / 4, 4 * width), widest)

        # A steepening slope shows that the probes have reached the problem's scale.
        goes_on = (self.gentlest > 0) & (width < furthest) & (slope <= 4 * self.gentlest)
        swept = xp.where(goes_on & ~begins, xp.minimum(8 * width, furthest), first_length(x, xp))
        gentlest = xp.where(
            (slope > 0) & ~begins, xp.minimum(self.gentlest, slope), xp.minimum(self.gentlest, 1e30)
        )
        gentlest = xp.where(still, gentlest * (begins | goes_on), np.inf)
        unfit = xp.where(still, begins | goes_on, width > 2 * widest + 64 * resolution)
        return Widths(
            xp.maximum(xp.where(still, swept, following), 32 * resolution), gentlest
        ), ~unfit.any()

    def bias(self, xp: Backend, x: Array) -> Array:
        """The error that the width leaves in `x`."""
        return self.width**2 / (3 * xp.maximum(xp.abs(x), self.width))
