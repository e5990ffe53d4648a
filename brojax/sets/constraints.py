"""Feasible sets, each known through its Euclidean projection."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.functions import Function, as_function, current
from brojax.base.trees import Node, PyTree, static
from brojax.sets.polyhedron import Polyhedron


class Constraint(Node):
    """A closed convex set. Calling it returns the nearest point of the set, and `&` joins two."""

    # A separable set bounds each coordinate on its own, so each may have its own step size.
    separable: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> PyTree:
        x = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), labels.adopt(x)
        )
        point, integer = self.prepare(x).project_raveled(trees.ravel(x), x), self.integer_mask(x)
        if integer.any() and not self.separable:
            refuse_integers(self, x, "Calling an intersection")
        return trees.unravel(
            x, jnp.where(integer, point.round(), point) if integer.any() else point
        )

    def __and__(self, other: "ConstraintLike") -> "Constraint":
        from brojax.sets.intersections import Intersection  # Which builds on this module.

        return Intersection((*self.components(), *as_constraint(other).components()))

    def __rand__(self, other: "ConstraintLike") -> "Constraint":
        return as_constraint(other) & self

    def prepare(self, x: PyTree) -> "Constraint":
        """The set as its functions are now, checked against a decision."""
        now = current(self, x)
        now.validate(x)
        return now

    def components(self) -> tuple["Constraint", ...]:
        return (self,)

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        """Project the raveled form of a decision shaped `like`, whole numbers aside."""
        raise NotImplementedError

    def validate(self, x: PyTree) -> None:
        """Raise if the set cannot hold a decision of this shape."""

    def bounds(self, like: PyTree) -> tuple[Any, Any]:
        """Of a box around the set."""
        return Box().bounds(like)

    def fixed_mask(self, like: PyTree) -> Any:
        """Which coordinates have only one value to take."""
        low, high = self.bounds(like)
        return low == high

    def integer_mask(self, like: PyTree) -> np.ndarray:
        """Which coordinates are whole numbers."""
        return np.zeros(trees.size(like), bool)

    def polyhedron(self, like: PyTree) -> Polyhedron | None:
        """The set as linear limits, if it is no more than that."""
        return None

    def probe_set(self) -> "Constraint":
        """The set that probes of `Differences` stay in. A slanted limit would bend them."""
        return self


class _Flags:
    """A pytree of flags that can be part of a tree's structure."""

    def __init__(self, flags: PyTree) -> None:
        self.tree = jax.tree.map(np.asarray, labels.adopt(flags))
        leaves, structure = jax.tree.flatten(self.tree)
        if not all(np.isin(leaf, (0, 1)).all() for leaf in leaves):
            raise ValueError(f"integer takes True, False or a pytree of them: got {flags!r}.")
        self.key = structure, *((leaf.shape, leaf.astype(bool).tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self.key == other.key

    def __bool__(self) -> bool:
        return any(leaf.any() for leaf in jax.tree.leaves(self.tree))

    def __repr__(self) -> str:
        return repr(jax.tree.map(np.ndarray.tolist, self.tree))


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
    integer: Any = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        low, high = _floats(low), _floats(high)
        if labels.is_labelled(low) and labels.is_labelled(high):
            high = labels.alike(high, low)
        flags = self.integer if isinstance(self.integer, _Flags) else _Flags(self.integer)
        self._set(low=low, high=high, integer=flags or False)
        for like in (self.low, self.high):
            try:
                bounds = broadcast(self.low, like), broadcast(self.high, like)
            except ValueError:
                continue  # The decision's shape settles how the two line up.
            _check_order(*bounds)

    def __repr__(self) -> str:
        return super().__repr__().replace(", integer=False", "")

    def validate(self, x: PyTree) -> None:
        _check_order(broadcast(self.low, x), broadcast(self.high, x))
        low, high = self.bounds(x)
        if not trees.is_traced((low, high)) and (low > high).any():
            name = list(trees.coordinates(trees.unravel(x, low)))[np.argmax(low > high)]
            raise ValueError(f"There is no whole number between the bounds of {name}. Widen them.")

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        low, high = self.bounds(like)
        return jnp.where(low <= high, jnp.clip(point, low, high), jnp.nan)

    def bounds(self, like: PyTree) -> tuple[Any, Any]:
        low, high = (broadcast(b, like).astype(trees.dtype_of(like)) for b in (self.low, self.high))
        if not self.integer:
            return low, high
        xp: Any = jnp if trees.is_traced((low, high)) else np
        integer = self.integer_mask(like)
        return xp.where(integer, xp.ceil(low), low), xp.where(integer, xp.floor(high), high)

    def integer_mask(self, like: PyTree) -> np.ndarray:
        flags = self.integer.tree if self.integer else False
        if isinstance(flags, Mapping) and (isinstance(like, Mapping) or labels.is_labelled(like)):
            flags = dict.fromkeys(like.keys(), False) | dict(flags)
        return broadcast(flags, like).astype(bool)

    def polyhedron(self, like: PyTree) -> Polyhedron:
        return Polyhedron.box(*self.bounds(like))


class Simplex(Constraint):
    """Coordinates from `floor` to `cap` that sum to `total`.

    `floor` and `cap` are numbers or pytrees, in the decision's units.

    >>> print(bx.Simplex(cap=0.5)(jnp.array([1.0, 0.0, 0.0])))
    [0.5  0.25 0.25]
    """

    cap: PyTree = None
    total: Any = dataclasses.field(default=1.0, kw_only=True)
    floor: PyTree = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        cap = _floats(np.inf if self.cap is None else self.cap)
        self._set(cap=cap, total=_floats(self.total), floor=_floats(self.floor))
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
            if sign * (ends.sum() - total) < -_SLACK * abs(total):
                raise ValueError(
                    f"The {name} on {ends.size} coordinates sum to {ends.sum():.4g}, so the "
                    f"coordinates cannot sum to {total:g}. {remedy} {total / ends.size:.4g}."
                )

    def bounds(self, like: PyTree) -> tuple[Any, Any]:
        xp: Any = jnp if trees.is_traced(self) else np
        floors = broadcast(self.floor, like)
        rest = xp.maximum(self.total - floors.sum(), 0)
        ends = floors, xp.minimum(broadcast(self.cap, like), floors + rest)
        return ends[0].astype(trees.dtype_of(like)), ends[1].astype(trees.dtype_of(like))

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
    """The nearest coordinates from zero to their caps that sum to one."""
    # The projection lowers all coordinates by one shift, and clips. Fill the caps from the
    # largest coordinate down: the shift is within one of the coordinate that completes the sum.
    order = jnp.argsort(-point)
    last = jnp.minimum(jnp.sum(jnp.cumsum(caps[order]) < 1), point.size - 1)
    point = point - point[order[last]]

    def halve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shift, step = state
        over = jnp.clip(point - (shift + step), 0, caps).sum() > 1
        return jnp.where(over, shift + step, shift), step / 2

    start = jnp.array(-1, point.dtype), jnp.array(0.5, point.dtype)
    point = point - jax.lax.fori_loop(0, jnp.finfo(point.dtype).bits, halve, start)[0]
    # Sharing out what is left removes rounding, and gives the projection its derivative.
    free = (point > 0) & (point < caps)
    point = jnp.where(free, point, jax.lax.stop_gradient(jnp.clip(point, 0, caps)))
    return jnp.clip(point - free * (point.sum() - 1) / jnp.maximum(free.sum(), 1), 0, caps)


class Ball(Constraint):
    """Points within Euclidean distance `radius` of `center`.

    >>> print(bx.Ball(5.0)(jnp.array([6.0, 8.0])))
    [3. 4.]
    """

    radius: Any = 1.0
    center: PyTree = 0.0

    def __post_init__(self) -> None:
        self._set(radius=_floats(self.radius), center=_floats(self.center))
        if np.ndim(self.radius) or not (trees.is_traced(self.radius) or self.radius >= 0):
            raise ValueError(f"radius must be one number, zero or more: got {self.radius}.")

    def validate(self, x: PyTree) -> None:
        broadcast(self.center, x)

    def bounds(self, like: PyTree) -> tuple[Any, Any]:
        low, high = (broadcast(self.center, like) + side * self.radius for side in (-1, 1))
        return low.astype(trees.dtype_of(like)), high.astype(trees.dtype_of(like))

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        center = broadcast(self.center, like).astype(point.dtype)
        radius, offset = jnp.asarray(self.radius, point.dtype), point - center
        unit = jnp.maximum(jnp.abs(offset).max(), jnp.finfo(point.dtype).tiny)
        direction = offset / jax.lax.stop_gradient(unit)  # Its square cannot overflow or vanish.
        length = jnp.sqrt(jnp.maximum(jnp.sum(direction**2), 0.25))
        inside = length * unit <= radius
        nearest = jnp.where(inside, point, center + direction * (radius / length))
        return jnp.where(radius >= 0, nearest, jnp.nan)


class Projection(Constraint):
    """A user's own projection function."""

    function: Function

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        x = trees.unravel(like, point)
        projected = trees.ravel(labels.matched(labels.call(self.function, x), x))
        if projected.shape != point.shape:
            raise ValueError("The projection must return a decision of the shape it was given.")
        return projected.astype(point.dtype)


ConstraintLike = Constraint | Callable[[PyTree], PyTree] | None
_SLACK = 1e-6  # Caps of 1/n sum to just under one after rounding.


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
    """For code that takes small steps, which rounding would undo."""
    if constraint.integer_mask(like).any():
        raise ValueError(f"{what} cannot keep numbers whole. Use minimize, or leave out integer=.")


def _floats(tree: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        if trees.is_traced(leaf):
            return leaf
        return np.asarray(leaf, float) if np.ndim(leaf) else float(leaf)

    return jax.tree.map(convert, labels.adopt(tree))


def broadcast(bound: PyTree, like: PyTree) -> Any:
    """One value for each coordinate of `like`; in NumPy where possible, so it can be checked."""
    xp: Any = jnp if trees.is_traced(bound) else np
    bound, like = labels.matched(bound, like), labels.bare(like)

    def over(part: Any, subtree: PyTree) -> Any:
        if np.ndim(part) and isinstance(subtree, Mapping):
            raise ValueError("A list cannot be matched to names.")
        leaves = jax.tree.leaves(subtree)
        if np.ndim(part) == 1 and all(np.ndim(leaf) == 0 for leaf in leaves):
            return xp.broadcast_to(xp.asarray(part), (len(leaves),))
        return xp.concatenate([xp.broadcast_to(part, np.shape(leaf)).ravel() for leaf in leaves])

    def is_row(node: Any) -> bool:
        return type(node) in (list, tuple) and all(np.ndim(item) == 0 for item in node)

    try:
        arrays = jax.tree.map(xp.asarray, bound, is_leaf=is_row)
        return xp.concatenate(jax.tree.leaves(jax.tree.map(over, arrays, like)))
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, like)
        raise ValueError(
            f"The constraint's {bound!r} does not fit a decision of shape {shapes}. "
            "Give one number, or the decision's own shape and names."
        ) from error


def _check_order(low: Any, high: Any) -> None:
    if trees.is_traced((low, high)):
        return
    for index in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise ValueError(
            f"The bounds are crossed: low {low[index]:g} is not below high {high[index]:g}"
            f"{f' at coordinate {index}' if low.size > 1 else ''}. Write Box(low, high)."
        )
