"""How far `Differences` probes to each side, found as the solve goes.

The width follows the decision's own jitter. Narrow differences are noisy and raise the jitter, so
it finds its own level. Its bias is of order width² / |x|, which is kept below the jitter. It grows
no further than |x|, so that a probe does not change the sign of a rate.

A coordinate that stands still has no jitter, and may stand still only because its probes are too
narrow to meet a jump, or so wide that they span the minimum. Its width sweeps through all scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from brojax.step_rule import first_length

_WIDEST_FROM_ZERO = 1e7


class Widths(NamedTuple):
    """Each is a vector over raveled coordinates."""

    width: jax.Array
    centre: jax.Array  # The recent mean of x.
    gentlest: jax.Array  # The least slope of the current sweep.

    @classmethod
    def first(cls, x: jax.Array) -> "Widths":
        return cls(first_length(x), x, jnp.full_like(x, jnp.inf))

    def after(self, x: jax.Array, moved: jax.Array, gradient: jax.Array) -> "Widths":
        """The widths after a step from `x` to `moved`."""
        width, centre = self.width, self.centre + (moved - self.centre) / 4
        size, jitter, slope = jnp.abs(moved), jnp.abs(moved - centre), jnp.abs(gradient)
        wanted = jnp.clip(jnp.sqrt(jitter * size / 2), 2 * jitter, 8 * jitter)
        wanted = jnp.minimum(wanted, jnp.maximum(size / 4, width))
        following = width + (wanted - width) * jnp.where(wanted < width, 1 / 32, 1 / 8)

        # A sweep goes on while the probes reach past zero, and holds while x is getting away.
        sweeping = (moved == x) | (gradient == 0) | jnp.isfinite(self.gentlest) & (size < width)
        held = sweeping & (size > jnp.abs(x))
        widest = jnp.where(size < width, _WIDEST_FROM_ZERO, 0.9 * size)
        # A steepening slope shows that the probes have reached the problem's scale.
        ended = ~held & (gradient != 0) & ((width >= widest) | (slope > 4 * self.gentlest))
        swept = jnp.where(ended, first_length(moved) / 16, jnp.minimum(2 * width, widest))
        width = jnp.select([held, sweeping], [width, swept], following)
        gentlest = jnp.where(sweeping & ~ended, jnp.minimum(self.gentlest, slope), jnp.inf)
        return Widths(jnp.maximum(width, 64 * jnp.finfo(x.dtype).eps * size), centre, gentlest)

    def bias(self, x: jax.Array) -> jax.Array:
        """The error that the width leaves in `x`, where the curvature changes over about |x|/2."""
        return self.width**2 / (3 * jnp.maximum(jnp.abs(x), self.width)) * jnp.isinf(self.gentlest)
