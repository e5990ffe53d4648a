"""What a feasible set is, and the sets that `&` and `as_constraint` make of others."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array, NumPyBackend, backend_for
from brojax.base.compiled import compiled
from brojax.base.functions import Function, as_function, current
from brojax.base.trees import Node, PyTree, static
from brojax.sets.coordinates import IntegerFlags, as_floats, broadcast, require_ordered
from brojax.sets.dykstra import dykstra
from brojax.sets.polyhedron import Polyhedron


class Constraint(Node):
    """A closed convex set. Calling it returns the nearest point of the set, and `&` joins two.

    A subclass must define `project_raveled`. In its methods, `like` is shaped like a decision, and
    each array has an entry for each coordinate, in the order of `trees.ravel`.
    """

    # A separable set bounds each coordinate on its own, so each may have its own step size.
    separable: ClassVar[bool] = False
    # A slanted set is only linear limits, which an intersection checks together with its bounds.
    slanted: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> PyTree:
        x = labels.adopt(x)
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), x)
        point = self.prepare(x).project_raveled(trees.ravel(x), x)
        if not self.separable:  # Rounding could leave such a set.
            refuse_integers(self, x, "Calling an intersection")
        integer = self.integer_mask(x)
        if integer.any():
            point = jnp.where(integer, point.round(), point)
        return trees.unravel(x, point)

    def __and__(self, other: "ConstraintLike") -> "Constraint":
        return Intersection((*self.components(), *as_constraint(other).components()))

    def __rand__(self, other: "ConstraintLike") -> "Constraint":
        return as_constraint(other) & self

    def prepare(self, x: PyTree) -> "Constraint":
        """The set with users' functions as they are now, after checking that it fits `x`."""
        now = current(self, x)
        now.validate(x)
        return now

    def components(self) -> tuple["Constraint", ...]:
        """The sets that were joined to make this one, or else itself alone."""
        return (self,)

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        """The nearest point of the set, or NaN if it is empty. Integers are not rounded."""
        raise NotImplementedError

    def validate(self, x: PyTree) -> None:
        """Raise if the set cannot hold a decision of this shape."""

    def bounds(self, like: PyTree) -> tuple[Array, Array]:
        """The low and high corners of a box that holds the set."""
        return Box().bounds(like)

    def fixed_mask(self, like: PyTree) -> Array:
        """Which coordinates have only one value to take."""
        low, high = self.bounds(like)
        return low == high

    def integer_mask(self, like: PyTree) -> np.ndarray:
        """Which coordinates are integers."""
        return np.zeros(trees.size(like), bool)

    def polyhedron(self, like: PyTree) -> Polyhedron | None:
        """The set as bounds and linear limits, or None if it is curved."""
        return None

    def probe_set(self) -> "Constraint":
        """The set that probes of `Differences` stay in. A slanted limit would bend them."""
        return self


class Box(Constraint):
    """Bounds on each coordinate: numbers or pytrees like the decision. They may be infinite.

    Args:
        integer: Which coordinates are whole numbers: a flag, or a pytree of flags. In `minimize`
            the simulator sees only whole values there, of the decision's floating-point type.

    >>> print(bx.Box(0.0, {"a": 1.0, "b": jnp.inf})({"a": 3.0, "b": 3.0})["a"])
    1.0
    """

    separable: ClassVar[bool] = True
    low: PyTree = -np.inf
    high: PyTree = np.inf
    integer: PyTree = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        low, high = as_floats(low), as_floats(high)
        if labels.is_labelled(low) and labels.is_labelled(high):
            high = labels.alike(high, low)
        flags = (
            self.integer if isinstance(self.integer, IntegerFlags) else IntegerFlags(self.integer)
        )
        self._set(low=low, high=high, integer=flags or False)
        for like in (self.low, self.high):
            try:
                bounds = broadcast(self.low, like), broadcast(self.high, like)
            except ValueError:
                continue  # The decision's shape settles how the two line up.
            require_ordered(*bounds)

    def __repr__(self) -> str:
        return super().__repr__().replace(", integer=False", "")

    def validate(self, x: PyTree) -> None:
        require_ordered(broadcast(self.low, x), broadcast(self.high, x))
        low, high = self.bounds(x)
        if not trees.is_traced((low, high)) and (low > high).any():
            name = list(trees.coordinates(trees.unravel(x, low)))[np.argmax(low > high)]
            raise ValueError(f"There is no whole number between the bounds of {name}. Widen them.")

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        low, high = self.bounds(like)
        return jnp.where(low <= high, jnp.clip(point, low, high), jnp.nan)

    def bounds(self, like: PyTree) -> tuple[Array, Array]:
        dtype = trees.dtype_of(like)
        low, high = (
            broadcast(self.low, like).astype(dtype),
            broadcast(self.high, like).astype(dtype),
        )
        if not self.integer:
            return low, high
        xp = trees.module_for(low, high)
        integer = self.integer_mask(like)
        return xp.where(integer, xp.ceil(low), low), xp.where(integer, xp.floor(high), high)

    def integer_mask(self, like: PyTree) -> np.ndarray:
        flags = self.integer.tree if self.integer else False
        if isinstance(flags, Mapping) and (isinstance(like, Mapping) or labels.is_labelled(like)):
            flags = dict.fromkeys(like.keys(), False) | dict(flags)
        return np.asarray(broadcast(flags, like), bool)

    def polyhedron(self, like: PyTree) -> Polyhedron:
        return Polyhedron.box(*self.bounds(like))


class Projection(Constraint):
    """A user's own projection function."""

    function: Function

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        x = trees.unravel(like, point)
        projected = trees.ravel(labels.matched(labels.call(self.function, x), x))
        if projected.shape != point.shape:
            raise ValueError("The projection must return a decision of the shape it was given.")
        return projected.astype(point.dtype)


class Intersection(Constraint):
    """The points that are in every one of `parts`. It is what `&` gives."""

    parts: tuple[Constraint, ...]

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))

    def components(self) -> tuple[Constraint, ...]:
        return self.parts

    def integer_mask(self, like: PyTree) -> np.ndarray:
        return np.any([part.integer_mask(like) for part in self.parts], 0)

    def probe_set(self) -> Constraint:
        parts = [part for part in self.parts if not part.slanted] or [Box()]
        return Intersection(tuple(part.probe_set() for part in parts))

    def bounds(self, like: PyTree) -> tuple[Array, Array]:
        box = Polyhedron.common([Polyhedron.box(*part.bounds(like)) for part in self.parts])
        return box.low, box.high

    def polyhedron(self, like: PyTree) -> Polyhedron | None:
        flat, curved = _flat_and_curved(self, like)
        return None if curved else flat

    def validate(self, x: PyTree) -> None:
        for part in self.parts:
            if not part.slanted:
                part.validate(x)
        if backend_for(self).traced and trees.is_traced(_flat_and_curved(self, x)[0]):
            return
        if not _is_empty(self.parts, x):
            return
        conflict = list(self.parts)
        for part in self.parts:  # Leave out each part without which the set is still empty.
            rest = [other for other in conflict if other is not part]
            if rest and _is_empty(rest, x):
                conflict = rest
        lines = [f"{self.parts.index(part) + 1}. {part}" for part in conflict]
        raise ValueError(
            "No decision meets these limits together. Loosen one of them:\n  " + "\n  ".join(lines)
        )

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        flat, curved = _flat_and_curved(self, like)
        if not curved:
            return flat.project_differentiably(point)
        steps = [lambda point, part=part: part.project_raveled(point, like) for part in curved]
        return dykstra([*steps, flat.project_differentiably], point)


def _flat_and_curved(joined: Intersection, like: PyTree) -> tuple[Polyhedron, list[Constraint]]:
    """All bounds and linear limits as one polyhedron, and the parts that are curved."""
    flat, curved = [Polyhedron.box(*joined.bounds(like))], []
    for part in joined.parts:
        shape = part.polyhedron(like)
        if shape is None:
            curved.append(part)
        else:
            flat.append(shape)
    return Polyhedron.common(flat), curved


def _is_empty(parts: Sequence[Constraint], like: PyTree) -> bool:
    """Whether the parts have no point in common. In a trace, curved ones are not looked at."""
    joined, dtype, xp = Intersection(tuple(parts)), trees.dtype_of(like), NumPyBackend()
    flat, curved = _flat_and_curved(joined, like)
    with xp.context():
        point = flat.project(xp, np.zeros(trees.size(like)), dtype)
    if curved and not backend_for(joined, like).traced:
        point = _nearest(joined, like, point.astype(dtype))
    return bool(np.isnan(point).any())


@compiled
def _nearest(constraint: Constraint, like: PyTree, point: jax.Array) -> jax.Array:
    return constraint.project_raveled(point, like)


ConstraintLike = Constraint | Callable[[PyTree], PyTree] | None


def as_constraint(constraint: ConstraintLike) -> Constraint:
    """Accept a built-in set, a projection function, or None for no constraint."""
    if constraint is None:
        return Box()
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, type) or not callable(constraint):
        raise TypeError(
            "constraint must be such as Box(low, high), Simplex() or a projection function: "
            f"got {constraint!r}."
        )
    return Projection(as_function(constraint, "constraint"))


def refuse_integers(constraint: Constraint, like: PyTree, what: str) -> None:
    """Raise if the set has integers. It is for code whose small steps rounding would undo."""
    if constraint.integer_mask(like).any():
        raise ValueError(f"{what} cannot keep numbers whole. Use minimize, or leave out integer=.")
