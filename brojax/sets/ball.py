"""Points within a distance of a centre."""

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Float
from brojax.base.trees import PyTree
from brojax.sets.constraints import Constraint
from brojax.sets.coordinates import as_floats, broadcast


class Ball(Constraint):
    """Points within Euclidean distance `radius` of `center`.

    >>> print(bx.Ball(5.0)(jnp.array([6.0, 8.0])))
    [3. 4.]
    """

    radius: Float = 1.0
    center: PyTree = 0.0

    def __post_init__(self) -> None:
        self._set(radius=as_floats(self.radius), center=as_floats(self.center))
        if np.ndim(self.radius) or not (trees.is_traced(self.radius) or self.radius >= 0):
            raise ValueError(f"radius must be one number, zero or more: got {self.radius}.")

    def validate(self, x: PyTree) -> None:
        broadcast(self.center, x)

    def bounds(self, like: PyTree) -> tuple[Array, Array]:
        low, high = (broadcast(self.center, like) + side * self.radius for side in (-1, 1))
        return low.astype(trees.dtype_of(like)), high.astype(trees.dtype_of(like))

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        center = broadcast(self.center, like).astype(point.dtype)
        radius, offset = jnp.asarray(self.radius, point.dtype), point - center
        unit = jnp.maximum(jnp.abs(offset).max(), jnp.finfo(point.dtype).tiny)
        direction = offset / jax.lax.stop_gradient(unit)  # Its square cannot overflow or vanish.
        # Its square is at least one, except at the centre. There the floor keeps the slope finite.
        length = jnp.sqrt(jnp.maximum(jnp.sum(direction**2), 0.25))
        inside = length * unit <= radius
        nearest = jnp.where(inside, point, center + direction * (radius / length))
        return jnp.where(radius >= 0, nearest, jnp.nan)
