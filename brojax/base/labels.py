"""Where other libraries' arrays come in: their labels are kept, and no whole number wraps.

pandas and xarray are recognized by their attributes, and are never imported for it.
"""

import itertools
import operator
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base.text import printable

Names = tuple[str | int, ...]


@jax.tree_util.register_pytree_node_class
class Labelled:
    """An array that also takes names, as in `x["tv"]`. A whole number is always a position.

    Attributes:
        values: The plain array, which is also what arithmetic gives.
        labels: The names along each of its last axes, or None for an axis with none.
    """

    __array_priority__ = 200
    __pandas_priority__ = 5000  # Above a DataFrame's, so that pandas on the left defers to us.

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
                found = self.values[(..., names.index(key), *[slice(None)] * after)]
                return _made(found[()] if isinstance(found, np.ndarray) else found, others)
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
        concrete = hasattr(self.values, "tolist") and not _is_traced(self.values)
        if concrete and np.ndim(self.values) == 1:
            return repr(dict(zip(self.keys(), np.asarray(self.values).tolist(), strict=True)))
        return f"Labelled({self.values!r}, {self.labels})"


def _forward(action: Callable[..., Any], order: int) -> Callable[..., Any]:
    def method(self: Labelled, *others: Any) -> Any:
        if not others:
            return action(self.values)
        [other] = others
        if order < 0 and hasattr(type(other), "iloc") and not _is_traced(self.values):
            matched(other, self)  # Which refuses other names, where pandas would give NaN.
            return action(other, self.to_pandas().reindex(other.axes[-1]))
        own = aligned((self, adopt(other)))[1]
        if not is_labelled(own):
            return action(*(self.values, bare(own))[::order])
        if action is not operator.matmul or own.values.ndim < 2:
            values = matched(own, self) if is_foreign(other) else own.values
            return action(*(self.values, values)[::order])
        summed, kept = (None, *own.labels)[-2:][::order]
        if is_foreign(other) and summed and self.values.ndim == 1:
            order_of(summed, self.keys())
        product = action(*(self.values, own.values)[::order])
        is_new = kept and self.values.ndim == 1 and kept != self.keys()
        return Labelled(product, (kept,)) if is_new else product

    return method


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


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
        order_of(tuple(tree), like.keys())
        parts = [tree[name] for name in like.keys()]  # noqa: SIM118
        return (jnp if any(map(_is_traced, parts)) else np).asarray(parts)
    if is_labelled(tree) and isinstance(like, Mapping):
        order = order_of(tree.keys(), tuple(like))
        return {name: tree.values[..., place] for name, place in zip(like, order, strict=True)}
    if is_labelled(tree) and not is_labelled(like) and _axes(like):  # One bound for several parts.
        return jax.tree.map(lambda part: matched(tree, part), like, is_leaf=is_labelled)
    if is_labelled(tree):
        values, theirs = tree.values, like.labels if is_labelled(like) else ()
        for axis, own in enumerate(reversed(tree.labels), 1):
            wanted = theirs[-axis] if axis <= len(theirs) else None
            if own and wanted is None and set(own) == set(range(len(own))):
                wanted = tuple(range(len(own)))  # A table's rows, after sorting.
            if own and wanted and own != wanted:
                values = values.take(np.array(order_of(own, wanted)), -axis)
        return values
    parts, structure = jax.tree.flatten(tree, lambda node: node is not tree)
    others, theirs = jax.tree.flatten(like, lambda node: node is not like)
    if structure == theirs and not jax.tree_util.treedef_is_leaf(structure):
        return jax.tree.unflatten(structure, map(matched, parts, others))
    return bare(tree)


def alike(tree: Any, like: Any) -> Any:
    """The tree in the order, and with the labels, of `like`."""

    def dress(model: Any, values: Any) -> Any:
        return Labelled(values, model.labels) if is_labelled(model) else values

    return jax.tree.map(dress, like, matched(tree, like), is_leaf=is_labelled)


def aligned(tree: Any) -> Any:
    """The tree with all axes that have the same names in the order of the first."""
    orders: dict[frozenset[Any], Names] = {}

    def in_order(leaf: Any) -> Any:
        if not is_labelled(leaf):
            return leaf
        labels = tuple(own and orders.setdefault(frozenset(own), own) for own in leaf.labels)
        return leaf if labels == leaf.labels else alike(leaf, Labelled(None, labels))

    return jax.tree.map(in_order, tree, is_leaf=is_labelled)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function on plain arrays, or on labelled ones if it asks for a name.

    Arrays with the same names come in the order of the first, so `weights @ returns` is right.
    That includes values bound to the function with `jax.tree_util.Partial`.
    """
    if not _axes((args, function)):
        return _explained(function, args)
    args, function = aligned((args, function))
    try:
        result = bare(function)(*bare(args))
    except (TypeError, IndexError, AttributeError):
        return _explained(function, args)
    check_by_position((args, function))
    return result


def check_by_position(tree: Any) -> None:
    """Refuse axes that have nearly the same names in another order, and warn of any others."""
    for first, second in itertools.combinations(dict.fromkeys(_axes(tree)), 2):
        ones, others = ([str(name).strip().casefold() for name in own] for own in (first, second))
        shared = set(ones) & set(others)
        if len(ones) == len(others):
            moved = any(a != b and a in shared for a, b in zip(ones, others, strict=True))
        else:
            moved = [a for a in ones if a in shared] != [b for b in others if b in shared]
        if moved and len(ones) == len(others) < 2 * len(shared):
            order_of(second, first)
        elif moved:
            warnings.warn(
                f"The labels {_listed(first)} and {_listed(second)} share some names, in other "
                "places, and are matched by position. Put them in one order, or index by name.",
                stacklevel=2,
            )


def require_one_order(x: Any, bounds: Any, others: Any) -> None:
    """Bounds meet a decision with no names by position, so all must agree on the order."""
    if _axes(x) or isinstance(x, Mapping):
        return
    for own, other in itertools.product(_axes(bounds), _axes((bounds, others))):
        if own != other and set(own) == set(other):
            raise ValueError(
                f"The labels come in two orders, {_listed(own)} and {_listed(other)}, and the "
                "start has none. Give the start as a pandas Series with those names."
            )


def rows_in_one_order(data: Any) -> Any:
    """Tables and series that have the same row labels are matched by them."""
    indexes: list[Any] = []

    def ordered(leaf: Any) -> Any:
        if not (hasattr(type(leaf), "iloc") and leaf.index.is_unique):
            return leaf
        for index in indexes:
            if len(index) == len(leaf) and index.isin(leaf.index).all():
                return leaf.reindex(index)
        indexes.append(leaf.index)
        return leaf

    return jax.tree.map(ordered, data) if any(map(is_foreign, jax.tree.leaves(data))) else data


def _explained(function: Callable[..., Any], args: Any) -> Any:
    """pandas cannot hold JAX's placeholders, and its `@` defers to no other type."""
    try:
        return function(*args)
    except TypeError as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        inside = any(own.f_globals.get("__name__", "").startswith("pandas.") for own in frames)
        if not (inside or "'Series'" in str(error) or "'DataFrame'" in str(error)):
            raise
        raise TypeError(
            "A pandas object cannot compute on JAX's placeholders. Bind it to the function with "
            "jax.tree_util.Partial, which matches it by name, or put it on the right, as in "
            "x @ prices. Use .to_numpy() to match by position."
        ) from error


def _axes(tree: Any) -> list[Names]:
    """The names along every axis that has any."""
    leaves = filter(is_labelled, jax.tree.leaves(tree, is_labelled))
    return [names for leaf in leaves for names in leaf.labels if names]


def _names(axis: Any) -> Names | None:
    names = () if axis is None else axis.tolist()
    names = tuple(name if isinstance(name, str | int) else str(name) for name in names)
    return None if names == tuple(range(len(names))) else names


def _made(values: Any, labels: list[Names | None]) -> Any:
    return Labelled(values, tuple(labels)) if any(labels) else values


def order_of(own: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """Where each wanted name is among `own`."""
    places = {name: place for place, name in enumerate(own)}
    if set(own) != set(wanted) or not len(places) == len(own) == len(wanted):
        others = set(wanted)
        odd = (*(n for n in own if n not in others), *(n for n in wanted if n not in places))
        raise ValueError(
            f"The labels {_listed(own)} do not match {_listed(wanted)}"
            f"{f': they differ in {_listed(odd)}' if odd else ''}. Give each name once, or use "
            ".to_numpy() to match by position."
        )
    return [places[name] for name in wanted]


def _listed(names: Sequence[Any]) -> str:
    return printable(", ".join(map(repr, names[:12]))) + ", …" * (len(names) > 12)
