"""A constraint's settings, such as its bounds, spread over the coordinates of a decision."""

from collections.abc import Mapping

import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array
from brojax.base.trees import PyTree


def as_floats(tree: PyTree) -> PyTree:
    """A user's setting as Python floats and NumPy arrays of them. Tracers stay as they are."""

    def convert(leaf: PyTree) -> PyTree:
        if trees.is_traced(leaf):
            return leaf
        return np.asarray(leaf, float) if np.ndim(leaf) else float(leaf)

    return jax.tree.map(convert, labels.adopt(tree))


def broadcast(bound: PyTree, like: PyTree) -> Array:
    """One value for each coordinate of `like`; in NumPy where possible, so it can be checked."""
    xp = trees.module_for(bound)
    bound, like = labels.matched(bound, like), labels.bare(like)

    def over(part: Array, subtree: PyTree) -> Array:
        if np.ndim(part) and isinstance(subtree, Mapping):
            raise ValueError("A list cannot be matched to names.")
        leaves = jax.tree.leaves(subtree)
        if np.ndim(part) == 1 and all(np.ndim(leaf) == 0 for leaf in leaves):
            return xp.broadcast_to(xp.asarray(part), (len(leaves),))
        return xp.concatenate([xp.broadcast_to(part, np.shape(leaf)).ravel() for leaf in leaves])

    def is_row(node: PyTree) -> bool:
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


def require_ordered(low: Array, high: Array) -> None:
    """Refuse raveled bounds that leave a coordinate no real value."""
    if trees.is_traced((low, high)):
        return
    crossed = np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))
    if crossed.size:
        index = crossed[0]
        place = f" at coordinate {index}" if low.size > 1 else ""
        raise ValueError(
            f"The bounds are crossed: low {low[index]:g} is not below high {high[index]:g}{place}. "
            "Write Box(low, high)."
        )


class IntegerFlags:
    """Which coordinates are integers. It hashes, so it can be part of a pytree's structure."""

    def __init__(self, flags: PyTree) -> None:
        self.tree = jax.tree.map(np.asarray, labels.adopt(flags))
        leaves, structure = jax.tree.flatten(self.tree)
        if not all(np.isin(leaf, (0, 1)).all() for leaf in leaves):
            raise ValueError(f"integer takes True, False or a pytree of them: got {flags!r}.")
        self.key = structure, *((leaf.shape, leaf.astype(bool).tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IntegerFlags) and self.key == other.key

    def __bool__(self) -> bool:
        return any(leaf.any() for leaf in jax.tree.leaves(self.tree))

    def __repr__(self) -> str:
        return repr(jax.tree.map(np.ndarray.tolist, self.tree))
