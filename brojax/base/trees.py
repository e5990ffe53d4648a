"""Pytree helpers that every layer shares."""

import dataclasses
import numbers
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, Self, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels
from brojax.base.text import printable

PyTree = Any

_MOST_COUNT = 2_000_000_000  # A round number below 2³¹, so that counters fit 32-bit integers.


def static(**options: Any) -> Any:
    """Mark a `Node` field as part of the tree's structure, not as a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """An immutable dataclass that is a pytree.

    JAX rebuilds trees around tracers and placeholders, so rebuilding skips `__init__`
    and the input checks in it.
    """

    _version = None  # Marks the user's code in it: see `functions.current`.

    def __init_subclass__(cls) -> None:
        needs_init = "__init__" not in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=needs_init, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        statics = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in statics]

        def flatten(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, (*(getattr(node, name) for name in statics), node._version)

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Node:
            *settings, version = structure
            values = dict(zip(statics + leaves, (*settings, *children), strict=True))
            if version is not None:
                values["_version"] = version
            return cls._make(**values)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _make(cls, **fields: object) -> Self:
        """A node made without `__init__`. Like a named tuple's, this and `_replace` are public."""
        node = object.__new__(cls)
        vars(node).update(fields)
        return node

    def _set(self, **fields: object) -> None:
        """Set fields in place. It is for a node that is still being made."""
        vars(self).update(fields)

    def _replace(self, **fields: object) -> Self:
        """A copy with other values in these fields, which are not checked."""
        return self._make(**{**vars(self), **fields})

    def _fields(self) -> dict[str, object]:
        """The value of each field, by name."""
        return {name: value for name, value in vars(self).items() if name != "_version"}

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is abstract, as under `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def module_for(*inputs: PyTree) -> ModuleType:
    """NumPy, which compiles nothing and whose results can be checked, or `jnp` for tracers."""
    return jnp if is_traced(inputs) else np


def is_number_list(tree: PyTree) -> bool:
    """Whether `tree` is a list or tuple of numbers, or a list of rows, and so means an array."""
    if type(tree) is list and tree and all(type(row) is list for row in tree):
        return len(set(map(len, tree))) == 1 and all(map(is_number_list, tree))
    return type(tree) in (list, tuple) and all(isinstance(v, numbers.Real) for v in tree)


def as_count(value: Any, name: str, least: int = 1, most: int = _MOST_COUNT) -> int:
    """Check a size that a user gave. `name` is what an error calls it."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it must be a plain number, not a tracer.")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and least <= value <= most and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {least:,} to {most:,}: got {value!r}."
        )
    return int(value)


def as_key(key: Any) -> chex.PRNGKey:
    """Accept new-style and raw random keys, keeping the generator the user chose."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError("The first argument must be one random key, such as jax.random.key(0).")
    return key


def as_decision(x: PyTree, name: str = "x") -> PyTree:
    """Give every leaf one floating-point type, so that integers just work."""
    x = labels.adopt(x)
    leaves = jax.tree.leaves(x)
    for leaf in leaves:
        if not _is_real(leaf):
            raise TypeError(
                f"{name} must hold only real numbers, and has a {printable(type(leaf).__name__)}. "
                "Of a module, pass only the arrays, and rebuild it in the simulator: "
                "eqx.partition(module, eqx.is_inexact_array) and eqx.combine in Equinox, "
                "nnx.split(module, nnx.Param, ...) and nnx.merge in Flax, or Linen's params."
            )
    if not sum(np.size(leaf) for leaf in leaves):
        raise ValueError(f"{name} is empty. Give a number, an array or a pytree of them.")
    dtype = jnp.promote_types(jnp.result_type(*leaves, float), jnp.float32)
    if is_traced(x):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
    with np.errstate(over="ignore"):
        x = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), x)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x)):
        raise ValueError(f"{name} must be finite: got {describe(x)}.")
    return jax.device_put(x)


def _is_real(leaf: object) -> bool:
    kind = getattr(leaf, "dtype", type(leaf) if isinstance(leaf, numbers.Number) else object)
    if not isinstance(kind, type | np.dtype):  # Such as a random key, or a module's setting.
        return False
    return any(jnp.issubdtype(kind, real) for real in (jnp.floating, jnp.integer, bool))


def as_arrays(tree: PyTree, leading: int = 0) -> PyTree:
    """A user's numbers as JAX arrays. The first `leading` axes of a table lose their labels."""

    def array(leaf: PyTree) -> jax.Array:
        leaf = labels.unwrapped(np.asarray(leaf)) if isinstance(leaf, list | tuple) else leaf
        # `jnp.asarray` would compile a copy for each shape. The user may edit the original later.
        return jax.device_put(leaf.copy()) if type(leaf) is np.ndarray else jnp.asarray(leaf)

    def is_row(node: PyTree) -> bool:
        return is_number_list(node) and not is_traced(node)

    return jax.tree.map(array, labels.adopt(tree, leading), is_leaf=is_row)


def ravel(tree: PyTree, xp: Any = jnp) -> Any:
    """All leaves as one vector."""
    return xp.concatenate([xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def unravel(like: PyTree, vectors: Any) -> PyTree:
    """The inverse of `ravel`, along the last axis of a NumPy or JAX array."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        stop = start + int(np.size(leaf))
        part = vectors[..., start:stop].reshape(vectors.shape[:-1] + np.shape(leaf))
        parts.append(part.astype(jnp.result_type(leaf)))
        start = stop
    return jax.tree.unflatten(structure, parts)


def dtype_of(x: PyTree) -> np.dtype:
    """The floating-point type of a decision."""
    return np.dtype(jnp.result_type(*jax.tree.leaves(x), float))


def take(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf on its leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row_shape(tree: PyTree) -> PyTree:
    """The shape and type of one entry on the leading axis."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[1:], jax.typeof(leaf).dtype), tree
    )


def ratio(top: Any, bottom: Any, xp: Any = jnp) -> Any:
    """A quotient that is zero where the divisor is not positive."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def size(tree: PyTree) -> int:
    """The number of coordinates."""
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(tree))


def coordinates(tree: PyTree, root: str = "x") -> dict[str, float]:
    """Each coordinate under a label such as `x`, `x[2]` or `order`, in `ravel`'s order."""
    labelled: dict[str, float] = {}
    for path, leaf in jax.tree.leaves_with_path(tree, labels.is_labelled):
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = root + jax.tree_util.keystr(path)
        else:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
        axes = ((None,) * np.ndim(leaf) + getattr(leaf, "labels", ()))[-np.ndim(leaf) :]
        names_suffice = not path and all(names and isinstance(names[0], str) for names in axes)
        for index, value in np.ndenumerate(np.asarray(leaf)):
            label = name
            if index:
                pairs = zip(axes, index, strict=True)
                place = ", ".join(str(names[i] if names else i) for names, i in pairs)
                label = place if names_suffice else f"{name}[{place}]"
            label = printable(label)
            while label in labelled:
                label += "'"
            labelled[label] = float(value)
    return labelled


def describe(tree: PyTree, root: str = "x", most: int = 8) -> str:
    """A short line of labelled coordinates, for messages."""
    parts = [f"{label} = {value:.6g}" for label, value in coordinates(tree, root).items()]
    line = ", ".join(parts[:most])
    return f"{line} and {len(parts) - most} more" if len(parts) > most else line
