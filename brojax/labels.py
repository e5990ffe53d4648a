"""Where other libraries' arrays come in: their labels are kept, and no whole number wraps.

pandas and xarray are recognized by their attributes, and are never imported for it.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax.text import printable

Names = tuple[str | int, ...]


@jax.tree_util.register_pytree_node_class
class Labelled:
    """An array that also takes names, as in `x["tv"]`. A whole number is always a position.

    Attributes:
        values: The plain array, which is also what arithmetic gives.
        labels: The names along each of its last axes, or None for an axis with none.
    """

    __array_priority__ = 200

    def __init__(self, values: Any, labels: tuple[Names | None, ...]) -> None:
        self.values, self.labels = values, labels

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.values,), self.labels

    @classmethod
    def tree_unflatten(cls, labels: Any, children: Any) -> "Labelled":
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
        for after, names in enumerate(reversed(self.labels)):
            if names and key in names:
                others = list(self.labels)
                del others[-1 - after]
                return _made(self.values[(..., names.index(key), *[slice(None)] * after)], others)
        raise KeyError(f"There is no {key!r} among {_listed(self.keys())}.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("values", "labels"):
            raise AttributeError(name)
        if name in ("index", "columns", "loc", "iloc", "items", "to_dict", "to_numpy"):
            return getattr(self.to_pandas(), name)
        is_label = name in self.keys() and not hasattr(self.values, name)
        return self[name] if is_label else getattr(self.values, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __repr__(self) -> str:
        concrete = hasattr(self.values, "tolist") and not isinstance(self.values, jax.core.Tracer)
        if concrete and np.ndim(self.values) == 1:
            return repr(dict(zip(self.keys(), np.asarray(self.values).tolist(), strict=True)))
        return f"Labelled({self.values!r}, {self.labels})"


def _forward(action: Callable[..., Any], order: int) -> Callable[..., Any]:
    def method(self: Labelled, *others: Any) -> Any:
        rest = (matched(other, self) if is_foreign(other) else bare(other) for other in others)
        return action(*(self.values, *rest)[::order])

    return method


for _name in "add sub mul truediv floordiv mod pow matmul lt le gt ge eq ne neg abs".split():  # noqa: SIM905
    for _prefix, _order in (("", 1), ("r", -1)):
        setattr(Labelled, f"__{_prefix}{_name}__", _forward(getattr(operator, _name), _order))


def is_foreign(value: Any) -> bool:
    """Whether it is a pandas Series or DataFrame, or an xarray DataArray."""
    kind = type(value)
    return hasattr(kind, "to_numpy") and (hasattr(kind, "axes") or hasattr(kind, "dims"))


def is_labelled(value: Any) -> bool:
    """For `is_leaf`."""
    return isinstance(value, Labelled)


def unwrapped(value: Any) -> Any:
    """Whole numbers that JAX's integer type cannot hold become real numbers."""
    if not isinstance(value, int | np.ndarray | np.integer):
        return value
    array, limits = np.asarray(value), np.iinfo(jax.dtypes.canonicalize_dtype(int))
    wide = isinstance(value, int) or (array.dtype.kind in "iu" and array.dtype != np.uint32)
    if wide and array.size and (int(array.min()) < limits.min or int(array.max()) > limits.max):
        return float(value) if isinstance(value, int) else array.astype(float)
    return value


def adopt(tree: Any, leading: int = 0) -> Any:
    """The tree with foreign arrays as `Labelled` or plain ones. `leading` axes lose their names."""

    def leaf(value: Any) -> Any:
        if hasattr(type(value), "data_vars"):
            return {str(name): leaf(part) for name, part in value.data_vars.items()}
        if not is_foreign(value):
            return unwrapped(value)
        array = value.to_numpy()
        if array.dtype.kind in "mM":
            raise TypeError(
                "Times and durations have no unit here. Make them numbers, as with "
                "durations / pd.Timedelta(minutes=1)."
            )
        try:
            array = array.astype(float) if array.dtype == object else array
        except (TypeError, ValueError):
            raise TypeError(
                f"This {type(value).__name__} holds text or gaps. Pass only columns of numbers."
            ) from None
        axes = map(value.indexes.get, value.dims) if hasattr(type(value), "dims") else value.axes
        return _made(unwrapped(array), [_names(axis) for axis in list(axes)[leading:]])

    return jax.tree.map(leaf, tree)


def bare(tree: Any) -> Any:
    """The tree with plain arrays."""
    return jax.tree.map(lambda v: v.values if is_labelled(v) else v, tree, is_leaf=is_labelled)


def matched(tree: Any, like: Any) -> Any:
    """The tree with no labels, and with whatever had names in the order of `like`'s."""
    tree = adopt(tree)
    if is_labelled(like) and isinstance(tree, Mapping):
        _order_of(tuple(tree), like.keys())
        parts = [tree[name] for name in like.keys()]  # noqa: SIM118
        traced = any(isinstance(part, jax.core.Tracer) for part in parts)
        return (jnp if traced else np).asarray(parts)
    if is_labelled(tree) and isinstance(like, Mapping):
        order = _order_of(tree.keys(), tuple(like))
        return {name: tree.values[..., place] for name, place in zip(like, order, strict=True)}
    if is_labelled(tree):
        values, theirs = tree.values, like.labels if is_labelled(like) else ()
        for axis, own in enumerate(reversed(tree.labels), 1):
            wanted = theirs[-axis] if axis <= len(theirs) else None
            if own and wanted is None and set(own) == set(range(len(own))):
                wanted = tuple(range(len(own)))  # A table's rows, after sorting.
            if own and wanted and own != wanted:
                values = values.take(np.array(_order_of(own, wanted)), -axis)
        return values
    if isinstance(tree, Mapping) and isinstance(like, Mapping) and set(tree) == set(like):
        return jax.tree.map(matched, tree, like, is_leaf=lambda node: node is not tree)
    return bare(tree)


def alike(tree: Any, like: Any) -> Any:
    """The tree in the order, and with the labels, of `like`."""

    def dress(model: Any, values: Any) -> Any:
        return Labelled(values, model.labels) if is_labelled(model) else values

    return jax.tree.map(dress, like, matched(tree, like), is_leaf=is_labelled)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function on plain arrays, or on labelled ones if it asks for a name.

    Arrays with the same names come in the order of the first, so `weights @ returns` is right.
    """
    leaves, structure = jax.tree.flatten(args, is_labelled)
    if not any(map(is_labelled, leaves)):
        return function(*args)
    orders: dict[frozenset[Any], Names] = {}

    def in_order(leaf: Any) -> Any:
        if not is_labelled(leaf):
            return leaf
        labels = tuple(own and orders.setdefault(frozenset(own), own) for own in leaf.labels)
        return alike(leaf, Labelled(None, labels))

    args = jax.tree.unflatten(structure, map(in_order, leaves))
    try:
        return function(*bare(args))
    except (TypeError, IndexError, AttributeError):
        return function(*args)


def _names(axis: Any) -> Names | None:
    names = () if axis is None else axis.tolist()
    names = tuple(name if isinstance(name, str | int) else str(name) for name in names)
    return None if names == tuple(range(len(names))) else names


def _made(values: Any, labels: list[Names | None]) -> Any:
    return Labelled(values, tuple(labels)) if any(labels) else values


def _order_of(own: Names, wanted: Names) -> list[int]:
    places = {name: place for place, name in enumerate(own)}
    if set(own) != set(wanted) or not len(places) == len(own) == len(wanted):
        raise ValueError(
            f"The labels {_listed(own)} do not match {_listed(wanted)}. Give each of those once, "
            "or use .to_numpy() to match by position."
        )
    return [places[name] for name in wanted]


def _listed(names: Names) -> str:
    return printable(", ".join(map(repr, names[:12]))) + ", …" * (len(names) > 12)
