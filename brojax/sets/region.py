"""A feasible set as the searches see it: over raveled decisions, with integers relaxed."""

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
_FINEST = 1e-10  # Past ten digits, more steps would buy nothing that a simulation could show.
# A coordinate near zero has no size of its own. It takes this share of the way that it has come,
_OF_TRAVEL = 1e-3
_AT_ZERO = 1e-12  # and this much more if it is exactly zero, so that its resolution is positive.


class Region:
    """A polyhedron, or else a curved set that is known only through its projection.

    Attributes:
        shape: The polyhedron. That of a curved set is the whole space. Its bounds may have a row
            for each member.
        integer: Which coordinates are integers.
        curved: Whether the set is no polyhedron.
        separable: Whether the set is a box.
    """

    def __init__(self, xp: Backend, constraint: Constraint, like: PyTree) -> None:
        self.xp, self.constraint, self.like = xp, constraint, like
        self.dtype, self.integer = trees.dtype_of(like), constraint.integer_mask(like)
        shape = constraint.polyhedron(like)
        endless = np.full(self.integer.size, np.inf)
        self.curved = shape is None
        self.shape = Polyhedron.box(-endless, endless) if shape is None else shape
        self.separable = not (self.curved or len(self.shape.rows))

    def within(self, low: Array, high: Array) -> "Region":
        """The region with other bounds in place of its own."""
        region = copy.copy(self)
        region.shape = self.shape._replace(low=low, high=high)
        return region

    def pinned(self, which: Bool, values: Float) -> "Region":
        """The region with some coordinates held. Both arguments may have a row for each point."""
        xp, low, high = self.xp, self.shape.low, self.shape.high
        return self.within(
            xp.where(which, xp.maximum(low, values), low),
            xp.where(which, xp.minimum(high, values), high),
        )

    def holding_integers(self, x: Array) -> "Region":
        """The region with its integers held as they are in `x`, which is in the set.

        A linear limit that is left with one coordinate becomes its bound. It would otherwise often
        repeat that bound, and leave the subproblem no interior.
        """
        region = self.pinned(self.integer, x)
        low, high, rows, floor, ceiling = region.shape
        if self.xp.traced or not (self.integer.any() and len(rows)):
            return region
        moving = rows * (low < high)
        held = rows @ np.where(low < high, 0, low)
        alone = np.count_nonzero(moving, 1) <= 1
        # The low and high bound that each such limit puts on each coordinate.
        ends = np.sort(np.stack([floor - held, ceiling - held])[:, alone, None] / moving[alone], 0)
        ends = np.where(moving[alone] != 0, ends, np.array([-np.inf, np.inf])[:, None, None])
        low = np.minimum(np.maximum(low, ends[0].max(0, initial=-np.inf)), x)
        high = np.maximum(np.minimum(high, ends[1].min(0, initial=np.inf)), x)
        region.shape = Polyhedron(low, high, rows[~alone], floor[~alone], ceiling[~alone])
        return region

    def inequalities(self) -> tuple[Array, Array, Array]:
        """Rows and offsets with `rows @ x + offsets` ≤ 0, and which of those are equalities."""
        xp, (_, _, rows, floor, ceiling) = self.xp, self.shape
        module = trees.module_for(floor, ceiling)
        equal = module.concatenate([floor == ceiling, np.zeros(len(rows), bool)])
        offsets = module.concatenate([-ceiling, module.where(floor == ceiling, -np.inf, floor)])
        # An open end is dropped. If it is traced it cannot be, and becomes 0 ≤ 0.
        finite = module.isfinite(offsets)
        kept = np.flatnonzero(finite) if module is np else slice(None)
        rows = xp.concatenate([rows, -rows]) * finite[:, None]
        return xp.real(rows[kept]), xp.real(module.where(finite, offsets, 0)[kept]), equal[kept]

    def project(self, points: Array) -> Array:
        """The nearest points, on the last axis, that the decision's type can hold."""
        if self.curved:
            return self._each(_project, points)
        return self.xp.real(self.shape.project(self.xp, points, self.dtype).astype(self.dtype))

    def tangent(self, points: Array) -> Array:
        """The derivative of a curved set's projection at each point."""
        return self._each(_tangent, points)

    def resolution(self, x: Array, start: Array) -> Array:
        """The least change in each coordinate that counts as a move."""
        xp = self.xp
        share = max(2 * float(np.finfo(self.dtype).eps), _FINEST)
        return share * xp.maximum(xp.abs(x), _OF_TRAVEL * xp.abs(x - start) + _AT_ZERO * (x == 0))

    def _each(self, function: Callable[..., Array], points: Array) -> Array:
        """A compiled function of the constraint, at points with any leading axes."""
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
