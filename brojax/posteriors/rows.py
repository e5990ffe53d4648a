"""Which draw is which in a table or in ArviZ data, so that draws can be sorted and weighed."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array
from brojax.base.trees import PyTree

_AXES = "chain", "draw"
Pairs = list[tuple[Hashable, Hashable]]  # The chain of each draw, and its number there.


class Rows(NamedTuple):
    """Draws on a leading axis, and where they were in their source.

    Attributes:
        chains: Their number, if the draws fill a grid of chains. They are then by chain and draw.
        order: Each draw's place in the source.
        names: The source's labels for its draws, in each way that it gives them.
    """

    draws: PyTree
    chains: int | None = None
    order: np.ndarray | slice = slice(None)
    names: tuple[Iterable[Hashable], ...] = ()

    def weights(self, weights: PyTree) -> Array:
        """A user's weights in the order of the draws: by label if both have any, or by place."""
        given: Iterable[Hashable] | None = None
        if _has_chains(weights):
            weights, given = _flattened(weights)
        elif isinstance(weights, Mapping):
            weights, given = list(weights.values()), list(weights)
        elif labels.is_foreign(weights) and np.shape(weights)[1:] in ((), (1,)):
            index = _index(weights)
            given = _pairs(index) if set(_AXES) == set(getattr(index, "names", ())) else index
        weights = labels.bare(labels.adopt(weights, 2))
        weights = trees.module_for(weights).asarray(weights, float)
        size = len(jax.tree.leaves(self.draws)[0])
        if weights.size != size:
            raise ValueError(
                f"There are {weights.size:,} weights for {size:,} draws. Give one each."
            )
        if weights.ndim == 2 and weights.shape[0] != self.chains == weights.shape[1]:
            weights = weights.T  # By draw and then chain.
        return weights.ravel()[self._places(given, size)][self.order]

    def _places(self, given: Iterable[Hashable] | None, size: int) -> np.ndarray | slice:
        """Where each of the source's draws is among the labels that came with the weights."""
        as_given = slice(None)
        if given is None:
            return as_given
        given, numbers = tuple(given), tuple(range(size))
        known = [tuple(names) for names in self.names] or [numbers]
        for names in known:
            if given == names:
                return as_given
            if set(given) == set(names):
                return np.array(labels.order_of(given, names))
        # The numbers 0, 1, 2, … are what pandas writes where there are no labels.
        if given == numbers or known == [numbers]:
            return as_given
        return np.array(labels.order_of(given, known[0]))  # Raises, and says which labels differ.


def read(source: Any) -> Rows:
    """The draws of a table, of ArviZ data, or of a pytree that may hold either."""
    if hasattr(type(source), "reset_index") and hasattr(type(source), "columns"):
        table = source.reset_index() if set(_AXES) <= set(source.index.names) else source
        if set(_AXES) <= set(table.columns):
            pairs = list(zip(*(table[axis].tolist() for axis in _AXES), strict=True))
            draws = labels.adopt(table.drop(columns=list(_AXES)), 1)
            return _by_chain(draws, pairs)._replace(names=(source.index, pairs))
    group = source if labels.is_foreign(source) else getattr(source, "posterior", source)
    is_group = hasattr(type(group), "data_vars")
    parts, structure = jax.tree.flatten(dict(group.data_vars) if is_group else group)
    if parts and all(map(_has_chains, parts)):
        arrays, pairs = _in_one_order(parts)
        return _by_chain(jax.tree.unflatten(structure, arrays), pairs)
    if is_group:
        raise ValueError("ArviZ data need a posterior group indexed by chain and draw.")
    source = labels.rows_in_one_order(source)
    indexes = [_index(part) for part in jax.tree.leaves(source) if labels.is_foreign(part)]
    return Rows(source, names=tuple(index for index in indexes if index is not None))


def _has_chains(value: Any) -> bool:
    """Whether the value is a DataArray that says each entry's chain and draw."""
    return hasattr(type(value), "dims") and set(_AXES) <= {*value.coords, *value.dims}


def _in_one_order(parts: list[Any]) -> tuple[list[PyTree], Pairs]:
    """DataArrays with one axis of draws, each in the order of the first."""
    flattened = [_flattened(part) for part in parts]
    _, wanted = flattened[0]
    arrays = []
    for array, pairs in flattened:
        if pairs != wanted:
            array = trees.take(array, np.array(labels.order_of(pairs, wanted)))
        arrays.append(array)
    return arrays, wanted


def _index(value: Any) -> Any:
    """The labels along the first axis of a pandas or xarray object, or None."""
    if not np.ndim(value):
        return None
    return value.indexes.get(value.dims[0]) if hasattr(type(value), "dims") else value.index


def _pairs(index: Any) -> Pairs:
    """The chains and draws of a pandas MultiIndex."""
    return list(zip(*(index.get_level_values(axis).tolist() for axis in _AXES), strict=True))


def _flattened(array: Any) -> tuple[PyTree, Pairs]:
    """A DataArray with one axis of draws, and each one's chain and draw.

    Those may be two axes, one that was stacked and then thinned, or a single chain's.
    """
    axes = tuple(dict.fromkeys(array["chain"].dims + array["draw"].dims))
    numbers = (array[axis].variable.set_dims({a: array.sizes[a] for a in axes}) for axis in _AXES)
    pairs = list(zip(*(axis.values.ravel().tolist() for axis in numbers), strict=True))
    values = labels.adopt(array.transpose(*axes, ...), len(axes))
    return jax.tree.map(lambda v: v.reshape(len(pairs), *v.shape[len(axes) :]), values), pairs


def _by_chain(draws: PyTree, pairs: Pairs) -> Rows:
    """The draws sorted by chain. A subset with unequal chains, or repeats, is a plain sample."""
    chain, draw = (np.array([pair[axis] for pair in pairs]) for axis in range(2))
    lengths = np.unique(chain, return_counts=True)[1]
    if len(set(lengths)) != 1 or len(set(pairs)) < len(pairs):
        return Rows(draws, names=(pairs,))
    order = np.lexsort((draw, chain))
    return Rows(trees.take(draws, order), len(lengths), order, (pairs,))
