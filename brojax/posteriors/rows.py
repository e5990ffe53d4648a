"""Which draw is which in a table or in ArviZ data, so that draws can be sorted and weighed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.trees import PyTree

_AXES = "chain", "draw"


class Rows(NamedTuple):
    """Draws on a leading axis, and where they were in their source.

    Attributes:
        chains: Their number, if the draws fill a grid of chains. They are then by chain and draw.
        order: Each draw's place in the source.
        names: The source's labels for its draws, in each way that it gives them.
    """

    draws: PyTree
    chains: int | None = None
    order: Any = slice(None)
    names: tuple[Any, ...] = ()

    def weights(self, weights: Any) -> Any:
        """In the order of the draws: by label where both have labels, or else by place."""
        given = None
        if hasattr(type(weights), "dims") and set(_AXES) <= {*weights.coords, *weights.dims}:
            weights, given = _flattened(weights)
        elif isinstance(weights, Mapping):
            weights, given = list(weights.values()), list(weights)
        elif labels.is_foreign(weights) and np.shape(weights)[1:] in ((), (1,)):
            index = _index(weights)
            given = _pairs(index) if set(_AXES) == set(getattr(index, "names", ())) else index
        weights = labels.bare(labels.adopt(weights, 2))
        xp: Any = jax.numpy if trees.is_traced(weights) else np
        weights, size = xp.asarray(weights, float), len(jax.tree.leaves(self.draws)[0])
        if weights.size != size:
            raise ValueError(
                f"There are {weights.size:,} weights for {size:,} draws. Give one each."
            )
        if weights.ndim == 2 and weights.shape[0] != self.chains == weights.shape[1]:
            weights = weights.T  # By draw and then chain.
        return weights.ravel()[self._places(given, size)][self.order]

    def _places(self, given: Any, size: int) -> Any:
        """Where each of the source's draws is among labels such as these."""
        numbers = tuple(range(size))
        given = numbers if given is None else tuple(given)
        known = [tuple(names) for names in self.names] or [numbers]
        for names in known * (given is not numbers):
            if given == names:
                return slice(None)
            if set(given) == set(names):
                return np.array(labels.order_of(given, names))
        # The numbers 0, 1, 2, … are what pandas writes where there are no labels.
        if given == numbers or known == [numbers]:
            return np.array(labels.order_of(given, numbers)) if set(given) == set(numbers) else ...
        return np.array(labels.order_of(given, known[0]))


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
    if parts and all(
        hasattr(type(part), "dims") and set(_AXES) <= {*part.coords, *part.dims} for part in parts
    ):
        arrays, names = zip(*map(_flattened, parts), strict=True)
        draws = [
            own
            if pairs == names[0]
            else trees.take(own, np.array(labels.order_of(pairs, names[0])))
            for own, pairs in zip(arrays, names, strict=True)
        ]
        return _by_chain(jax.tree.unflatten(structure, draws), names[0])
    if is_group:
        raise ValueError("ArviZ data need a posterior group indexed by chain and draw.")
    source = labels.rows_in_one_order(source)
    indexes = [_index(part) for part in jax.tree.leaves(source) if labels.is_foreign(part)]
    return Rows(source, names=tuple(index for index in indexes if index is not None))


def _index(value: Any) -> Any:
    """The labels along the first axis of a pandas or xarray object, or None."""
    if not np.ndim(value):
        return None
    return value.indexes.get(value.dims[0]) if hasattr(type(value), "dims") else value.index


def _pairs(index: Any) -> list[tuple[Any, Any]]:
    return list(zip(*(index.get_level_values(axis).tolist() for axis in _AXES), strict=True))


def _flattened(array: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """A DataArray with one axis of draws, and each one's chain and draw.

    Those may be two axes, one that was stacked and then thinned, or a single chain's.
    """
    axes = tuple(dict.fromkeys(array["chain"].dims + array["draw"].dims))
    numbers = (array[axis].variable.set_dims({a: array.sizes[a] for a in axes}) for axis in _AXES)
    pairs = list(zip(*(own.values.ravel().tolist() for own in numbers), strict=True))
    values = labels.adopt(array.transpose(*axes, ...), len(axes))
    return jax.tree.map(lambda v: v.reshape(len(pairs), *v.shape[len(axes) :]), values), pairs


def _by_chain(draws: PyTree, pairs: list[tuple[Any, Any]]) -> Rows:
    """A subset with unequal chains, or with repeats, is a plain sample."""
    chain, draw = (np.array([pair[axis] for pair in pairs]) for axis in range(2))
    lengths = np.unique(chain, return_counts=True)[1]
    if len(set(lengths)) != 1 or len(set(pairs)) < len(pairs):
        return Rows(draws, names=(pairs,))
    order = np.lexsort((draw, chain))
    return Rows(trees.take(draws, order), len(lengths), order, (pairs,))
