"""Posteriors that one might come to hold, as scenarios for many small solves.

Each function gives two samples from each member's later posterior: one to choose by, and one to
score by. They share no draw, unless the draws are a short list.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from brojax import importance, labels, trees
from brojax.arrays import Host, digest
from brojax.compiled import compiled
from brojax.estimation.scenarios import FEW, Source, z_code
from brojax.posterior import Posterior
from brojax.rewrites.spread import Place, spread
from brojax.trees import PyTree

REPLICATES = 16
_POOL = 2**15
_WEIGHTS, _SCORES = 2**24, 2**30  # The most weights to hold, and log-likelihoods to compute.
_CHUNK = 64
_DEPENDENT = 5  # A correlation of this many standard errors is no accident.
_LOCAL = 3  # Neighbours are near in at most this many coordinates.


class Futures:
    """Imagines what might be learned.

    Attributes:
        thetas: Draws of equal weight, in an order that keeps neighbours close.
        complete: Whether those are all of the posterior.
        short: Whether they are a short list of scenarios, which is to be taken as it is.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.rng = source, np.random.default_rng(np.asarray(source.kernel.words))
        posterior: Posterior = source.posterior
        pool = source.pool(2**27, 1, _POOL, _POOL)
        self.count = pool.size if posterior.weights is None and pool.size <= _POOL else _POOL
        self.thetas = trees.take(pool.thetas, pool.pick(Host(), self.evenly(1, self.count))[0])
        self.complete = self.count == posterior.size and posterior.weights is None
        self.short = (posterior.size or _POOL) <= FEW

    def evenly(self, rows: int, count: int) -> np.ndarray:
        """Rows of fractions, one in each equal stretch."""
        return (np.arange(count) + self.rng.random((rows, count))) / count

    def truths(self, members: int, order: Any = None) -> np.ndarray:
        """An index into `thetas` for each member. Each replicate of them is evenly spread."""
        index = (self.evenly(REPLICATES, members // REPLICATES).ravel() * self.count).astype(int)
        return index if order is None else order[index]

    @functools.cached_property
    def _ranked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The draws as a table, the order of each column, and their normal scores."""
        leaves = jax.tree.leaves(self.thetas)
        table = np.hstack([leaf.reshape(self.count, -1) for leaf in leaves], dtype=float)
        shuffle = self.rng.permutation(self.count)  # Which breaks ties.
        orders = shuffle[np.argsort(table[shuffle], 0, stable=True)]
        scores = special.ndtri((np.argsort(orders, 0) + 0.5) / self.count) * (np.ptp(table, 0) > 0)
        return table, orders, scores

    def _untouched(self, observe: Callable[..., Any]) -> np.ndarray:
        """The coordinates that the data say nothing about, even through the rest."""
        theta = self.source.kernel.theta
        jaxpr = jax.make_jaxpr(functools.partial(labels.call, observe))(theta).jaxpr
        read = [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]
        unread = [not any(name is other for other in read) for name in jaxpr.invars]
        marks = np.repeat(unread, [leaf.size for leaf in jax.tree.leaves(theta)])
        if self.short or marks.all() or not marks.any():
            return np.zeros_like(marks)
        return marks & (not _dependent(self._ranked[2][:, marks], self._ranked[2][:, ~marks]))

    def knowing_all(self, members: int) -> PyTree:
        """θ itself, which serves as both samples."""
        return trees.take(self.thetas, self.truths(members)[:, None])

    def knowing(
        self, known: np.ndarray, members: int, scenarios: int
    ) -> tuple[PyTree, PyTree, float]:
        """The coordinates marked in `known`, and how many independent neighbourhoods there are.

        If the rest depend on them, the rest come from draws with nearby values, moved along a
        quadratic fit in normal scores (Beaumont, Zhang and Balding, 2002).
        """
        table, orders, scores = self._ranked
        given, rest = scores[:, known], scores[:, ~known]
        truths = self.truths(members, np.argsort(z_code(Host(), given), stable=True))
        if self.short:  # Then only draws that agree with what was learned remain.
            same = (table[truths][:, None, known] == table[:, known]).all(2)
            return *self._resampled(np.arange(self.count), same, scenarios), np.inf
        order = np.argsort(z_code(Host(), rest), stable=True)
        near, neighbourhoods = np.broadcast_to(order, (members, self.count)), np.inf
        dependent, local = _dependent(given, rest), given.shape[1] <= _LOCAL
        if dependent and local:
            from scipy.spatial import KDTree  # Slow to import.

            count = min(max(4 * scenarios, 16 * _terms(given[0], local).size), self.count)
            found = KDTree(given[order]).query(given[truths], count, workers=-1)[1]
            near, neighbourhoods = order[np.sort(found, 1)], self.count / count

        def sample(half: np.ndarray) -> PyTree:
            places = (self.evenly(members, scenarios) * half.shape[1]).astype(int)
            index = np.take_along_axis(half, places, 1)
            drawn, columns = table[index], np.flatnonzero(~known)
            if dependent:
                fitted = half if local else half[0]
                terms = _terms(given[fitted], local)
                slopes = np.linalg.pinv(terms, rtol=1e-9) @ rest[fitted]
                shifts = (_terms(given[truths, None], local) - _terms(given[index], local)) @ slopes
                ranks = (special.ndtr(rest[index] + shifts) * self.count).astype(int)
                drawn[..., columns] = table[orders[ranks.clip(0, self.count - 1), columns], columns]
            drawn[..., known] = table[truths][:, None, known]
            return trees.unravel(trees.take(self.thetas, 0), drawn)

        return sample(near[:, ::2]), sample(near[:, 1::2]), neighbourhoods

    def after_data(
        self, observe: Callable[..., Any], size: int, members: int, scenarios: int
    ) -> tuple[PyTree, PyTree, float]:
        """The same for `size` observations, which reweigh the draws. More of them need more."""
        count = int(np.clip(1024 * size**0.5, 2048, 8192))
        count = min(count, self.count, max(_SCORES // (256 * size), 512))
        affordable = min(_WEIGHTS, _SCORES // size) // count // REPLICATES
        members = min(members, max(affordable, 4) * REPLICATES)
        untouched, order, kernel = (
            self._untouched(observe),
            np.arange(self.count),
            self.source.kernel,
        )
        if untouched.any():  # Those need no weights, so the draws are spread over the others alone.
            order = np.argsort(z_code(Host(), self._ranked[2][:, ~untouched]), stable=True)
        index = order[(self.evenly(1, count)[0] * self.count).astype(int)]
        draws, truths = trees.take(self.thetas, index), self.truths(members, order)
        replicate, number = np.divmod(np.arange(members), members // REPLICATES)
        places = Place(replicate, 0, 1, number, members // REPLICATES).stacked(Host(), members)
        words = kernel.words ^ digest(Host(), size, np.arange(kernel.words.size), 2)
        function, logs = trees.as_function(observe, "observe"), []
        for first in range(0, members, _CHUNK):
            rows = np.minimum(first + np.arange(_CHUNK), members - 1)
            inputs = words, places[rows], trees.take(self.thetas, truths[rows]), draws
            logs.append(_log_likelihoods(function, *inputs, size=size, generator=kernel.generator))
        table = np.concatenate(logs)[:members]
        if np.isnan(table).any():
            raise ValueError("observe(theta) gives a NaN likelihood. Check its parameters' ranges.")
        masses = np.exp(np.maximum(table - table.max(1, keepdims=True), -80))
        masses = np.nan_to_num(masses, nan=1)
        left = np.median(importance.effective_size(masses / masses.sum(1, keepdims=True)))
        if left < 20 and not self.short:
            warnings.warn(
                f"After {size:,} observations only about {left:.0f} draws keep any weight, so that "
                "saving is known no better than its interval. Use smaller sizes, or imagine=.",
                stacklevel=4,
            )
        chosen, scored = (
            self._redrawn(own, untouched) for own in self._resampled(index, masses, scenarios)
        )
        return chosen, scored, np.inf if self.short else count / min(left, 2 * scenarios)

    def _redrawn(self, thetas: PyTree, marks: np.ndarray) -> PyTree:
        """With the marked leaves drawn afresh from today's posterior."""
        if not marks.any():
            return thetas
        order = np.argsort(z_code(Host(), self._ranked[2][:, marks]), stable=True)
        places = self.rng.permuted(self.evenly(*jax.tree.leaves(thetas)[0].shape[:2]), axis=1)
        fresh = trees.take(self.thetas, order[(places * self.count).astype(int)])
        which = trees.unravel(trees.take(self.thetas, 0), marks)
        return jax.tree.map(lambda mark, new, old: new if mark.all() else old, which, fresh, thetas)

    def _resampled(self, index: np.ndarray, masses: np.ndarray, scenarios: int) -> tuple[Any, Any]:
        def sample(half: slice) -> PyTree:
            ends, rows = masses[:, half].cumsum(1, float), np.arange(len(masses))[:, None]
            wanted = self.evenly(len(masses), scenarios) + rows
            places = np.searchsorted((ends / ends[:, -1:] + rows).ravel(), wanted)
            return trees.take(self.thetas, index[half][places - rows * ends.shape[1]])

        step = 1 if self.short else 2
        return sample(np.s_[::step]), sample(np.s_[step - 1 :: step])


def _terms(scores: np.ndarray, crossed: bool) -> np.ndarray:
    """Of a quadratic, on the last axis."""
    first, second = (
        np.triu_indices(scores.shape[-1]) if crossed else np.diag_indices(scores.shape[-1])
    )
    return np.concatenate(
        [scores[..., :1] ** 0, scores, scores[..., first] * scores[..., second]], -1
    )


def _dependent(given: np.ndarray, rest: np.ndarray) -> bool:
    """Whether any of one side's scores, or their squares, are correlated with the other's."""
    sides = [np.hstack([side, side**2]) for side in (given, rest)]
    first, second = (trees.ratio(side - side.mean(0), side.std(0), np) for side in sides)
    return bool(np.abs(first.T @ second).max() > _DEPENDENT * len(given) ** 0.5)


@compiled
def _log_likelihoods(
    observe: Callable[..., Any],
    words: jax.Array,
    places: jax.Array,
    truths: PyTree,
    draws: PyTree,
    *,
    size: int,
    generator: Any,
) -> jax.Array:
    """By imagined data set and draw."""

    def model(theta: PyTree) -> Any:
        found = labels.call(observe, theta)
        if not hasattr(found, "log_prob"):
            raise TypeError(f"observe(theta) must return a NumPyro distribution: got {found!r}.")
        return found

    def imagine(key: jax.Array, theta: PyTree) -> jax.Array:
        return model(theta).sample(key, (size,))

    def add(total: jax.Array, data: jax.Array) -> tuple[jax.Array, None]:
        def score(one: jax.Array, theta: PyTree) -> jax.Array:
            own = model(theta)
            inside = jnp.all(own.support(one))
            return jnp.where(inside, jnp.sum(own.log_prob(one)), -jnp.inf)

        return total + jax.vmap(jax.vmap(score, (None, 0)), (0, None))(data, draws), None

    key = jax.random.wrap_key_data(words, impl=generator)
    data = jax.vmap(lambda place, theta: spread(imagine, key, Place(*place), theta))(places, truths)
    start = jnp.zeros((len(places), len(jax.tree.leaves(draws)[0])))
    return jax.lax.scan(add, start, jnp.swapaxes(data, 0, 1))[0]
