"""A feasible set as the searches see it: over raveled decisions, with whole numbers relaxed."""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Bool, Float
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.sets.constraints import Constraint
from brojax.sets.polyhedron import Polyhedron

_CHUNK = 32  # Points that a compiled projection takes at once, so that it has only two shapes.


class Region:
    """A polyhedron, or else a curved set that is known only through its projection.

    Attributes:
        shape: The polyhedron. That of a curved set is the whole space. Its bounds may have a row
            for each member.
        integer: Which coordinates are whole numbers.
        separable: Whether the set is a box.
    """

    def __init__(self, xp: Backend, constraint: Constraint, like: PyTree) -> None:
        self.xp, self.constraint, self.like = xp, constraint, like
        self.dtype, self.integer = trees.dtype_of(like), constraint.integer_mask(like)
        shape, endless = constraint.polyhedron(like), np.full(self.integer.size, np.inf)
        self.curved = shape is None
        self.shape = Polyhedron.box(-endless, endless) if shape is None else shape
        self.separable = not (self.curved or len(self.shape.rows))

    def within(self, low: Array, high: Array) -> "Region":
        """With other bounds."""
        region = copy.copy(self)
        region.shape = self.shape._replace(low=low, high=high)
        return region

    def pinned(self, which: Bool, values: Float) -> "Region":
        """With some coordinates held at these values. Both may have a row for each point."""
        xp, (low, high, *_) = self.xp, self.shape
        return self.within(
            xp.where(which, xp.maximum(low, values), low),
            xp.where(which, xp.minimum(high, values), high),
        )

    def holding_integers(self, x: Array) -> "Region":
        """With the whole numbers held as they are in `x`, which is in the set.

        A linear limit that is left with one coordinate becomes its bound. It would otherwise often
        repeat that bound, and leave the subproblem no interior.
        """
        region = self.pinned(self.integer, x)
        low, high, rows, floor, ceiling = region.shape
        if self.xp.traced or not (self.integer.any() and len(rows)):
            return region
        moving, held = rows * (low < high), rows @ np.where(low < high, 0, low)
        alone = np.count_nonzero(moving, 1) <= 1
        ends = np.sort(np.stack([floor - held, ceiling - held])[:, alone, None] / moving[alone], 0)
        ends = np.where(moving[alone] != 0, ends, np.array([-np.inf, np.inf])[:, None, None])
        low = np.minimum(np.maximum(low, ends[0].max(0, initial=-np.inf)), x)
        high = np.maximum(np.minimum(high, ends[1].min(0, initial=np.inf)), x)
        region.shape = Polyhedron(low, high, rows[~alone], floor[~alone], ceiling[~alone])
        return region

    def inequalities(self) -> tuple[Array, Array, Array]:
        """The linear limits as `offsets + rows @ x` ≤ 0, and which of those are equalities."""
        xp, (_, _, rows, floor, ceiling) = self.xp, self.shape
        own = xp if trees.is_traced((floor, ceiling)) else np
        equal = own.concatenate([floor == ceiling, np.zeros(len(rows), bool)])
        offsets = own.concatenate([-ceiling, own.where(floor == ceiling, -np.inf, floor)])
        real = own.isfinite(offsets)
        kept = np.flatnonzero(real) if own is np else slice(None)
        rows = xp.concatenate([rows, -rows]) * real[:, None]
        return xp.real(rows[kept]), xp.real(own.where(real, offsets, 0)[kept]), equal[kept]

    def project(self, points: Array) -> Array:
        """The nearest points, on the last axis, that the decision's type can hold."""
        if self.curved:
            return self._each(_project, points)
        return self.xp.real(self.shape.project(self.xp, points, self.dtype).astype(self.dtype))

    def tangent(self, points: Array) -> Array:
        """The derivative of a curved set's projection at each point."""
        return self._each(_tangent, points)

    def resolution(self, x: Array, start: Array) -> Array:
        """The least change in each coordinate that counts. Zero borrows the start's scale."""
        xp = self.xp
        # Past ten digits, more steps would buy nothing that a simulation could show.
        share = max(2 * float(np.finfo(self.dtype).eps), 1e-10)
        return share * xp.maximum(xp.abs(x), 1e-3 * xp.abs(x - start) + 1e-12 * (x == 0))

    def _each(self, function: Callable[..., Array], points: Array) -> Array:
        rows = points.reshape(-1, points.shape[-1]).astype(self.dtype)
        if self.xp.traced or len(rows) == 1:
            found = function(self.constraint, self.like, rows)
        else:
            chunks = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, rows.shape[1]))
            parts = [function(self.constraint, self.like, chunk) for chunk in chunks]
            found = np.concatenate(parts)[: len(rows)]
        return self.xp.real(found).reshape(points.shape[:-1] + found.shape[1:])


@compiled
def _project(constraint: Constraint, like: PyTree, points: jax.Array) -> jax.Array:
    return jax.lax.map(lambda point: constraint.project_raveled(point, like), points)


@compiled
def _tangent(constraint: Constraint, like: PyTree, points: jax.Array) -> jax.Array:
    def one(point: jax.Array) -> jax.Array:
        try:
            return jnp.nan_to_num(jax.jacfwd(constraint.project_raveled)(point, like))
        except (NotImplementedError, TypeError, ValueError):  # Projected steps do without it.
            return jnp.eye(point.size, dtype=point.dtype)

    return jax.lax.map(one, points)
