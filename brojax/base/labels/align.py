"""Putting labelled arrays in one order, so that code which goes by position is right.

`order_of` is the one rule for whether two lists of names match. Each of these builds on the last:

    matched(tree, like)   in the order of `like`, as plain arrays
    alike(tree, like)     the same, with the labels of `like`
    aligned(tree)         each array made alike to the first that has the same names
"""

import itertools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base.labels.convert import adopt, is_foreign, is_pandas
from brojax.base.labels.labelled import (
    Labelled,
    Names,
    PyTree,
    bare,
    is_labelled,
    listed,
    named_axes,
)


def order_of(names: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """Where each wanted name is among `names`. Both must have the same names, once each."""
    places = {name: place for place, name in enumerate(names)}
    expected = set(wanted)
    if set(names) != expected or not len(places) == len(names) == len(wanted):
        odd = [name for name in names if name not in expected]
        odd += [name for name in wanted if name not in places]
        difference = f": they differ in {listed(odd)}" if odd else ""
        raise ValueError(
            f"The labels {listed(names)} do not match {listed(wanted)}{difference}. Give each "
            "name once, or use .to_numpy() to match by position."
        )
    return [places[name] for name in wanted]


def matched(tree: PyTree, like: PyTree) -> PyTree:
    """The tree as plain arrays, in the order of `like`. A dict's keys count as names too."""
    tree = adopt(tree)
    if is_labelled(like) and isinstance(tree, Mapping):
        values = list(tree.values())
        values = [values[place] for place in order_of(tuple(tree), like.keys())]
        traced = any(isinstance(value, jax.core.Tracer) for value in values)
        return jnp.asarray(values) if traced else np.asarray(values)
    if is_labelled(tree):
        return _matched_array(tree, like)
    structure: Any
    parts, structure = jax.tree.flatten(tree, lambda node: node is not tree)
    like_parts, like_structure = jax.tree.flatten(like, lambda node: node is not like)
    if structure == like_structure and not jax.tree_util.treedef_is_leaf(structure):
        return jax.tree.unflatten(structure, map(matched, parts, like_parts))
    return bare(tree)


def _matched_array(array: Labelled, like: PyTree) -> PyTree:
    if isinstance(like, Mapping):
        order = order_of(array.keys(), tuple(like))
        return {name: array.values[..., place] for name, place in zip(like, order, strict=True)}
    if not is_labelled(like) and named_axes(like):  # One bound for several parts of a decision.
        return jax.tree.map(lambda part: matched(array, part), like, is_leaf=is_labelled)
    values = array.values
    wanted_labels = like.labels if is_labelled(like) else ()
    for axis, names in enumerate(reversed(array.labels), 1):
        wanted = wanted_labels[-axis] if axis <= len(wanted_labels) else None
        if names and wanted is None and set(names) == set(range(len(names))):
            wanted = tuple(range(len(names)))  # A table's row numbers, after it was sorted.
        if names and wanted and names != wanted:
            values = values.take(np.array(order_of(names, wanted)), -axis)
    return values


def alike(tree: PyTree, like: PyTree) -> PyTree:
    """The tree `matched` to `like`, and with its labels, so that it can stand in for `like`."""

    def relabelled(model: PyTree, values: PyTree) -> PyTree:
        return Labelled(values, model.labels) if is_labelled(model) else values

    return jax.tree.map(relabelled, like, matched(tree, like), is_leaf=is_labelled)


def aligned(tree: PyTree) -> PyTree:
    """The tree with each axis in the order of the first that has the same names.

    It needs no model, and refuses nothing for having other names.
    """
    first: dict[frozenset[str | int], Names] = {}

    def in_order(leaf: PyTree) -> PyTree:
        if not is_labelled(leaf):
            return leaf
        labels = tuple(names and first.setdefault(frozenset(names), names) for names in leaf.labels)
        return leaf if labels == leaf.labels else alike(leaf, Labelled(None, labels))

    return jax.tree.map(in_order, tree, is_leaf=is_labelled)


def rows_in_one_order(data: PyTree) -> PyTree:
    """What `aligned` does, for the rows of pandas objects that must stay pandas objects.

    pandas matches the labels, because rows may be very many, and be labelled by any type.
    """
    indexes: list[Any] = []

    def in_order(leaf: PyTree) -> PyTree:
        if not (is_pandas(leaf) and leaf.index.is_unique):
            return leaf
        for index in indexes:
            if len(index) == len(leaf) and index.isin(leaf.index).all():
                return leaf.reindex(index)
        indexes.append(leaf.index)
        return leaf

    return jax.tree.map(in_order, data) if any(map(is_foreign, jax.tree.leaves(data))) else data


def check_by_position(tree: PyTree) -> None:
    """Check arrays that are used by position, although `aligned` could not match their names.

    If shared names are in other places, this warns. If most names are shared, the rest are probably
    misspelt, and it raises.
    """
    for first, second in itertools.combinations(dict.fromkeys(named_axes(tree)), 2):
        ones, others = _folded(first), _folded(second)
        shared = set(ones) & set(others)
        if len(ones) == len(others):
            moved = any(a != b and a in shared for a, b in zip(ones, others, strict=True))
        else:
            moved = [a for a in ones if a in shared] != [b for b in others if b in shared]
        if moved and len(ones) == len(others) < 2 * len(shared):
            order_of(second, first)  # Raises, and says which names differ.
        elif moved:
            warnings.warn(
                f"The labels {listed(first)} and {listed(second)} share some names, in other "
                "places, and are matched by position. Put them in one order, or index by name.",
                stacklevel=2,
            )


def _folded(names: Names) -> list[str]:
    return [str(name).strip().casefold() for name in names]


def require_one_order(x: PyTree, bounds: PyTree, others: PyTree) -> None:
    """Refuse names in two orders if `x` has none, since it then meets its bounds by position."""
    if named_axes(x) or isinstance(x, Mapping):
        return
    for first, second in itertools.product(named_axes(bounds), named_axes((bounds, others))):
        if first != second and set(first) == set(second):
            raise ValueError(
                f"The labels come in two orders, {listed(first)} and {listed(second)}, and the "
                "start has none. Give the start as a pandas Series with those names."
            )
