"""An array with names along its axes. Its operators are in `arithmetic`."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from brojax.base.text import printable

PyTree = Any  # As in `trees`, which builds on this package.
Names = tuple[str | int, ...]

_MOST_LISTED = 12  # Names in a message, which should fit on a line or two.
_FROM_PANDAS = "index", "columns", "loc", "iloc", "items", "to_dict", "to_numpy"


@jax.tree_util.register_pytree_node_class
class Labelled:
    """An array that also takes names, as in `x["tv"]`. A whole number is always a position.

    Attributes:
        values: The plain array, which is also what arithmetic gives.
        labels: The names along each of its last axes, or None for an axis with none.
    """

    # Above NumPy's and a DataFrame's, so that either defers to this class when it is on the left.
    __array_priority__ = 200
    __pandas_priority__ = 5000

    def __init__(self, values: Any, labels: tuple[Names | None, ...]) -> None:
        self.values = values  # JAX puts objects of any type here as it maps over a tree.
        self.labels = labels

    def tree_flatten(self) -> tuple[tuple[PyTree], tuple[Names | None, ...]]:
        return (self.values,), self.labels

    @classmethod
    def tree_unflatten(
        cls, labels: tuple[Names | None, ...], children: Sequence[PyTree]
    ) -> "Labelled":
        return cls(children[0], labels)

    def keys(self) -> Names:
        """The names along the last axis."""
        return self.labels[-1] or tuple(range(self.values.shape[-1]))

    def to_pandas(self) -> Any:
        """A Series or a DataFrame."""
        import pandas

        array = np.asarray(self.values)
        axes = (None, *self.labels)[-array.ndim :]
        kind = pandas.Series if array.ndim == 1 else pandas.DataFrame
        return kind(array, *(names and list(names) for names in axes))

    def __getitem__(self, key: Any) -> Any:
        if type(key) is list and key and all(isinstance(name, str) for name in key):
            return jnp.stack([bare(self[name]) for name in key], -1)
        if not isinstance(key, str):
            return self.values[key]
        for axes_after, names in enumerate(reversed(self.labels)):
            if names and key in names:
                others = list(self.labels)
                del others[-1 - axes_after]
                found = self.values[(..., names.index(key), *[slice(None)] * axes_after)]
                return with_labels(found[()] if isinstance(found, np.ndarray) else found, others)
        raise KeyError(f"There is no {key!r} among {listed(self.keys())}.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("values", "labels"):
            raise AttributeError(name)
        if name in _FROM_PANDAS:
            return getattr(self.to_pandas(), name)
        is_label = name in self.keys() and not hasattr(self.values, name)
        return self[name] if is_label else getattr(self.values, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __repr__(self) -> str:
        concrete = hasattr(self.values, "tolist") and not isinstance(self.values, jax.core.Tracer)
        if concrete and np.ndim(self.values) == 1:
            return repr(dict(zip(self.keys(), np.asarray(self.values).tolist(), strict=True)))
        return f"Labelled({self.values!r}, {self.labels})"


def is_labelled(value: object) -> bool:
    """Whether the value is a `Labelled` array."""
    return isinstance(value, Labelled)


def with_labels(values: PyTree, labels: Sequence[Names | None]) -> PyTree:
    """A `Labelled` array, or the plain one if no axis has names."""
    return Labelled(values, tuple(labels)) if any(labels) else values


def bare(tree: PyTree) -> PyTree:
    """The tree with plain arrays in place of labelled ones."""
    return jax.tree.map(
        lambda leaf: leaf.values if is_labelled(leaf) else leaf, tree, is_leaf=is_labelled
    )


def named_axes(tree: PyTree) -> list[Names]:
    """The names along every axis in the tree that has any."""
    leaves = filter(is_labelled, jax.tree.leaves(tree, is_labelled))
    return [names for leaf in leaves for names in leaf.labels if names]


def listed(names: Sequence[Hashable]) -> str:
    """The first few names, for a message."""
    text = printable(", ".join(map(repr, names[:_MOST_LISTED])))
    return f"{text}, …" if len(names) > _MOST_LISTED else text
