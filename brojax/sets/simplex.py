"""Coordinates with a fixed sum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Float
from brojax.base.trees import PyTree
from brojax.sets.constraints import Constraint
from brojax.sets.coordinates import as_floats, broadcast
from brojax.sets.polyhedron import Polyhedron

_SLACK = 1e-6  # As a share of the total. Caps of 1/n sum to just under one after rounding.


class Simplex(Constraint):
    """Coordinates from `floor` to `cap` that sum to `total`.

    `floor` and `cap` are numbers or pytrees, in the decision's units.

    >>> print(bx.Simplex(cap=0.5)(jnp.array([1.0, 0.0, 0.0])))
    [0.5  0.25 0.25]
    """

    cap: PyTree = None
    total: Float = dataclasses.field(default=1.0, kw_only=True)
    floor: PyTree = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        cap = as_floats(np.inf if self.cap is None else self.cap)
        self._set(cap=cap, total=as_floats(self.total), floor=as_floats(self.floor))
        if trees.is_traced(self):
            return
        caps, floors = broadcast(cap, cap), broadcast(self.floor, self.floor)
        if np.ndim(self.total) or not (np.isfinite(self.total) and np.isfinite(floors).all()):
            raise ValueError(
                "total must be one finite number, and floor must be finite. For a sum with no "
                "floor, use Linear(jnp.sum, total, total)."
            )
        shares = self.total == 1 and not floors.any()
        if shares and not np.all((caps >= 0) & (caps <= 1) | (caps == np.inf)):
            raise ValueError(f"cap must be from 0 to 1 (write 0.2 for 20%): got {self.cap}.")

    def validate(self, x: PyTree) -> None:
        floors, caps, total = broadcast(self.floor, x), broadcast(self.cap, x), self.total
        if trees.is_traced((floors, caps, total)):
            return
        if not (floors <= caps).all():
            raise ValueError(f"A floor is above its cap in {self}. Lower it, or raise the cap.")
        for name, ends, sign, remedy in (
            ("caps", caps, 1, "Raise cap to at least"),
            ("floors", floors, -1, "Lower floor to at most"),
        ):
            if sign * (ends.sum() - total) < -_SLACK * np.abs(total):
                raise ValueError(
                    f"The {name} on {ends.size} coordinates sum to {ends.sum():.4g}, so the "
                    f"coordinates cannot sum to {total:g}. {remedy} {total / ends.size:.4g}."
                )

    def bounds(self, like: PyTree) -> tuple[Array, Array]:
        xp, dtype = trees.module_for(self), trees.dtype_of(like)
        floors = broadcast(self.floor, like)
        rest = xp.maximum(self.total - floors.sum(), 0)
        caps = xp.minimum(broadcast(self.cap, like), floors + rest)
        return floors.astype(dtype), caps.astype(dtype)

    def polyhedron(self, like: PyTree) -> Polyhedron:
        total = self.total * np.ones(1)
        return Polyhedron(*self.bounds(like), np.ones((1, trees.size(like))), total, total)

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        floors, caps = self.bounds(like)
        rest = jnp.asarray(self.total - floors.sum(), point.dtype)
        unit, slack = jnp.where(rest > 0, rest, 1), _SLACK * jnp.abs(self.total)
        shares = _onto_shares((point - floors) / unit, (caps - floors) / unit)
        possible = (rest >= -slack) & (caps.sum() >= self.total - slack) & (floors <= caps).all()
        nearest = floors + unit * shares
        past = jax.lax.stop_gradient(jnp.maximum(nearest - caps, 0))  # By rounding alone.
        return jnp.where(possible, nearest - past, jnp.nan)


def _onto_shares(point: jax.Array, caps: jax.Array) -> jax.Array:
    """The nearest coordinates from zero to their caps that sum to one.

    `Polyhedron.project` finds the same point, and the searches use that. This one serves calls in
    JAX, as in an Optax chain: it compiles sooner, and its sum stays exact however far off the point
    is, where the general method's rounding grows with the distance.
    """
    # The projection lowers all coordinates by one shift, and clips. Fill the caps from the
    # largest coordinate down: the shift is within one of the coordinate that completes the sum.
    order = jnp.argsort(-point)
    last = jnp.minimum(jnp.sum(jnp.cumsum(caps[order]) < 1), point.size - 1)
    point = point - point[order[last]]

    def bisect(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shift, step = state
        over = jnp.clip(point - (shift + step), 0, caps).sum() > 1
        return jnp.where(over, shift + step, shift), step / 2

    start = jnp.array(-1, point.dtype), jnp.array(0.5, point.dtype)
    point = point - jax.lax.fori_loop(0, jnp.finfo(point.dtype).bits, bisect, start)[0]
    # Sharing out what is left removes rounding, and gives the projection its derivative.
    free = (point > 0) & (point < caps)
    point = jnp.where(free, point, jax.lax.stop_gradient(jnp.clip(point, 0, caps)))
    return jnp.clip(point - free * (point.sum() - 1) / jnp.maximum(free.sum(), 1), 0, caps)
