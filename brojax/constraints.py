"""Feasible sets, each known through its Euclidean projection."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from brojax import labels, trees
from brojax.trees import Node, PyTree


class Constraint(Node):
    """A closed convex set. Calling it returns the nearest point of the set."""

    # A separable set bounds each coordinate on its own, so each may have its own step size.
    separable: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> PyTree:
        x = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), labels.adopt(x)
        )
        self._check(x)
        return trees.unravel(x, self._project(trees.ravel(x), x))

    def _project(self, point: jax.Array, like: PyTree) -> jax.Array:
        """Project the raveled form of a decision shaped `like`."""
        raise NotImplementedError

    def _check(self, x: PyTree) -> None:
        """Raise if the set cannot hold a decision of this shape."""

    def _fixed(self, like: PyTree) -> Any:
        """Which coordinates have only one value to take."""
        return np.zeros(trees.size(like), bool)


class Box(Constraint):
    """Bounds on each coordinate: numbers or pytrees like the decision. They may be infinite.

    >>> print(bx.Box(0.0, {"a": 1.0, "b": jnp.inf})({"a": 3.0, "b": 3.0})["a"])
    1.0
    """

    separable: ClassVar[bool] = True
    low: PyTree = -np.inf
    high: PyTree = np.inf

    def __post_init__(self) -> None:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        low, high = _floats(low), _floats(high)
        if labels.is_labelled(low) and labels.is_labelled(high):
            high = labels.alike(high, low)
        self._set(low=low, high=high)
        for like in (self.low, self.high):
            try:
                bounds = _spread(self.low, like), _spread(self.high, like)
            except ValueError:
                continue  # The decision's shape settles how the two line up.
            _check_order(*bounds)

    def _check(self, x: PyTree) -> None:
        _check_order(_spread(self.low, x), _spread(self.high, x))

    def _project(self, point: jax.Array, like: PyTree) -> jax.Array:
        low, high = self._bounds(like)
        return jnp.where(low <= high, jnp.clip(point, low, high), jnp.nan)

    def _fixed(self, like: PyTree) -> Any:
        low, high = self._bounds(like)
        return low == high

    def _bounds(self, like: PyTree) -> tuple[Any, Any]:
        low, high = (_spread(b, like).astype(trees.dtype_of(like)) for b in (self.low, self.high))
        return low, high


class Simplex(Constraint):
    """Non-negative coordinates that sum to one, each at most `cap` (a number or a pytree).

    >>> print(bx.Simplex(cap=0.5)(jnp.array([1.0, 0.0, 0.0])))
    [0.5  0.25 0.25]
    """

    cap: PyTree = None

    def __post_init__(self) -> None:
        self._set(cap=_floats(1.0 if self.cap is None else self.cap))
        if not trees.is_traced(self.cap):
            caps = _spread(self.cap, self.cap)
            if not np.all((caps >= 0) & (caps <= 1) | (caps == np.inf)):
                raise ValueError(f"cap must be from 0 to 1 (write 0.2 for 20%): got {self.cap}.")

    def _check(self, x: PyTree) -> None:
        caps = _spread(self.cap, x)
        if not trees.is_traced(caps) and caps.sum() < 1 - _SLACK:
            raise ValueError(
                f"The caps on {caps.size} coordinates sum to {caps.sum():.4g}, so the coordinates "
                f"cannot sum to 1. Raise cap to at least {1 / caps.size:.4g}."
            )

    def _fixed(self, like: PyTree) -> Any:
        return _spread(self.cap, like) == 0

    def _project(self, point: jax.Array, like: PyTree) -> jax.Array:
        caps = jnp.minimum(_spread(self.cap, like), 1).astype(point.dtype)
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
        point = jnp.clip(point - free * (point.sum() - 1) / jnp.maximum(free.sum(), 1), 0, caps)
        return jnp.where(caps.sum() >= 1 - _SLACK, point, jnp.nan)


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

    def _check(self, x: PyTree) -> None:
        _spread(self.center, x)

    def _project(self, point: jax.Array, like: PyTree) -> jax.Array:
        center = _spread(self.center, like).astype(point.dtype)
        radius, offset = jnp.asarray(self.radius, point.dtype), point - center
        unit = jnp.maximum(jnp.abs(offset).max(), jnp.finfo(point.dtype).tiny)
        direction = offset / jax.lax.stop_gradient(unit)  # Its square cannot overflow or vanish.
        length = jnp.sqrt(jnp.maximum(jnp.sum(direction**2), 0.25))
        inside = length * unit <= radius
        nearest = jnp.where(inside, point, center + direction * (radius / length))
        return jnp.where(radius >= 0, nearest, jnp.nan)


class Projection(Constraint):
    """A user's own projection function."""

    function: jax.tree_util.Partial

    def _project(self, point: jax.Array, like: PyTree) -> jax.Array:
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
    return Projection(trees.as_function(constraint, "constraint"))


def _floats(tree: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        if trees.is_traced(leaf):
            return leaf
        return np.asarray(leaf, float) if np.ndim(leaf) else float(leaf)

    return jax.tree.map(convert, labels.adopt(tree))


def _spread(bound: PyTree, like: PyTree) -> Any:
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
