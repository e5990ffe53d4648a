"""Posteriors that one might come to hold, as scenarios for many small solves.

Each member gets two samples from its later posterior: one to choose by, and one to score by. They
share no draw, apart from rare ones and those of a list of scenarios.
"""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from brojax.analysis.conditioning import NormalScores
from brojax.base import labels, trees
from brojax.base.arrays import Array, Float, NumPyBackend
from brojax.base.compiled import compiled
from brojax.base.functions import as_function, current
from brojax.base.hashing import digest
from brojax.base.trees import PyTree
from brojax.estimation import seeds
from brojax.estimation.scenarios import FEW, ScenarioSampler, z_code
from brojax.posteriors import importance
from brojax.rewrites.stratify import NoiseIndex, stratified

REPLICATES = 16  # Stratified parts of the members, whose scatter gives a saving's error.
_POOL = 2**15  # The most draws that are used.
_DIRECTIONS = 3  # Of the changes in cost, that draws are ordered along. A curve resolves few more.

# Reweighing draws by imagined data.
_WEIGHTS, _SCORES = 2**24, 2**30  # The most weights to hold, and log-likelihoods to compute.
_DRAWS = 1024  # Times √size, since more data leave a narrower posterior and so fewer useful draws.
_DRAWS_RANGE = 2048, 8192  # Fewer are too rough, and more too slow.
_SETS = 256  # Long data sets get fewer draws, so that this many sets can still be imagined.
_FEWEST_DRAWS = 512  # But never fewer than these.
_FEWEST_SETS = 4  # In a replicate.
_CHUNK = 64  # Data sets in one call, so that all counts share a compilation.
_UNDERFLOW = -80  # The least log weight, which float32 can still hold.
_FEW_LEFT = 20  # Effective draws. With fewer, a later posterior is too rough to choose by.

# Lists of scenarios, and rare draws.
_LIST = 32  # So few draws are too few to split and fit, so they are taken as a list of scenarios.
_PLAINLY_A_LIST = 8  # Nobody takes fewer for a sample.
_RARE = 8  # A draw is rare with this many times the mean influence, or this share of a mean weight.
_VISITS = 10  # The fewest times that rare draws must be met for their part to show in the interval.
_DECISIVE = 1 / 4  # Their share of all influence, past which that matters.

Observe = Callable[[PyTree], Distribution]


class LaterPosteriors(NamedTuple):
    """Later posteriors, each as θ by member and scenario.

    Attributes:
        weights: Of the members. They undo the favour that rare draws get, and average one.
        neighbourhoods: How many independent sets of draws the members share.
        fitted: Whether the draws had to show how some inputs depend on others.
    """

    chosen: PyTree
    scored: PyTree
    weights: np.ndarray
    neighbourhoods: float = np.inf
    fitted: bool = False


class Preposterior:
    """Imagines what might be learned, before it is: a preposterior analysis.

    Attributes:
        thetas: Distinct draws, in an order that keeps neighbours close.
        masses: Their weights.
        chances: Of taking each for the truth. They are the masses, but more for rare draws.
        effective: The number of equal draws that they are worth.
        complete: Whether they are all of the posterior.
        listed: Whether they are a list of scenarios, to be taken as it is, and not a sample.
    """

    def __init__(self, sampler: ScenarioSampler) -> None:
        self.sampler, self.rng = sampler, np.random.default_rng(np.asarray(sampler.kernel.words))
        pool, weighted = (
            sampler.pool(seeds.POOL, 1, _POOL, _POOL),
            sampler.posterior.weights is not None,
        )
        index, masses = pool.order[0], sampler.masses() if weighted else np.ones(pool.size)
        index, masses = index[masses > 0], masses[masses > 0] / masses.sum()
        self.complete = sampler.size is not None and len(index) <= _POOL
        if len(index) > _POOL:
            chances = _favoured(masses)
            places = _along(chances[None], self.evenly(1, _POOL))[0]
            index, masses = index[places], (masses / chances)[places]
        table = _table(trees.take(pool.thetas, index))
        rows = np.ascontiguousarray(table).view(f"V{table[0].nbytes}").ravel()
        _, firsts, same = np.unique(rows, return_index=True, return_inverse=True)
        self.thetas = trees.take(pool.thetas, index[np.sort(firsts)])
        self.masses = np.bincount(same, masses)[np.argsort(firsts)] / masses.sum()
        self.count, self.chances = len(firsts), _favoured(self.masses)
        self.effective = importance.effective_size(self.masses)
        self.influence = np.zeros(self.count)
        self.listed = self.count <= _LIST or (
            self.count <= FEW and all(2 * len(set(column)) <= self.count for column in table.T)
        )

    def focus(self, changes: Array) -> None:
        """Favour draws whose costs change unusually with the decision, and order them by that."""
        changes = changes - self.masses @ changes
        sizes = np.linalg.norm(changes, axis=1)
        self.influence = trees.ratio(sizes, self.masses @ sizes, np)
        self.chances = _favoured(self.masses, self.influence)
        code = z_code(
            NumPyBackend(),
            changes @ np.linalg.eigh(changes.T @ changes)[1][:, : -_DIRECTIONS - 1 : -1],
        )
        by_draw = self.thetas, self.masses, self.chances, self.influence
        by_draw = trees.take(by_draw, np.argsort(code, stable=True))
        self.thetas, self.masses, self.chances, self.influence = by_draw

    def evenly(self, rows: int, count: int) -> np.ndarray:
        """Rows of fractions, one in each equal stretch."""
        return (np.arange(count) + self.rng.random((rows, count))) / count

    def truths(
        self, count: int, order: np.ndarray | None = None, parts: int = REPLICATES
    ) -> tuple[np.ndarray, np.ndarray]:
        """Indices into `thetas`, evenly spread in each part, and their weights."""
        order = np.arange(self.count) if order is None else order
        index = order[_along(self.chances[None, order], self.evenly(parts, count // parts)).ravel()]
        return index, (self.masses / self.chances)[index]

    @functools.cached_property
    def _scores(self) -> NormalScores:
        return NormalScores(_table(self.thetas), self.masses, self.rng)

    def knowing_all(self, members: int, scenarios: int) -> LaterPosteriors:
        """θ itself, which serves as both samples."""
        truths, weights = self.truths(members)
        thetas = trees.take(self.thetas, truths[:, None].repeat(scenarios, 1))
        return LaterPosteriors(thetas, thetas, weights)

    def knowing(self, known: np.ndarray, members: int, scenarios: int) -> LaterPosteriors:
        """The coordinates marked in `known`. The rest follow them as they do in the draws."""
        scores, table = self._scores, self._scores.table
        truths, weights = self.truths(members, scores.order(known))
        self._check_rare(members * scenarios)
        if self.listed:  # Then only scenarios that agree with what was learned remain.
            if len(np.unique(table[:, known], axis=0)) == self.count > _PLAINLY_A_LIST:
                warnings.warn(
                    f"The {self.count} draws are taken as a list of scenarios, so an input that "
                    "differs in each reveals all of θ, and has its whole saving. If they are a "
                    "sample, give a few thousand draws.",
                    stacklevel=5,
                )
            same = (table[truths][:, None, known] == table[:, known]).all(2)
            halves = self._halves(
                np.arange(self.count)[None], same * self.masses, weights, scenarios
            )
            chosen, scored = (trees.take(self.thetas, half) for half in halves)
            return LaterPosteriors(chosen, scored, weights)

        near, dependent = scores.neighbours(known, truths, scenarios)
        samples = []
        for half, index in enumerate(self._halves(near, self.masses[near], weights, scenarios)):
            drawn = table[index]
            if dependent:
                drawn[..., ~known] = scores.moved(known, truths, index, near[:, half::2], not half)
            drawn[..., known] = table[truths][:, None, known]
            samples.append(trees.unravel(trees.take(self.thetas, 0), drawn))
        neighbourhoods = self.count / near.shape[1] if len(near) > 1 else np.inf
        fitted = dependent or self.sampler.size is not None
        return LaterPosteriors(samples[0], samples[1], weights, neighbourhoods, fitted)

    def after_data(
        self, observe: Observe, size: int, members: int, scenarios: int
    ) -> LaterPosteriors:
        """The same for `size` observations, which reweigh the draws. More of them need more."""
        count = int(np.clip(_DRAWS * size**0.5, *_DRAWS_RANGE))
        count = min(count, self.count, max(_SCORES // (_SETS * size), _FEWEST_DRAWS))
        affordable = min(_WEIGHTS, _SCORES // size) // count // REPLICATES
        members, kernel = (
            min(members, max(affordable, _FEWEST_SETS) * REPLICATES),
            self.sampler.kernel,
        )
        function = current(as_function(observe, "observe"), kernel.theta)
        untouched, order = self._untouched(function), np.arange(self.count)
        if untouched.any():  # Those need no weights, so the draws are spread over the others alone.
            order = self._scores.order(~untouched)
        index, priors = order, self.masses[order]
        if count < self.count:
            index, priors = self.truths(count, order, 1)
        draws, (truths, weights) = trees.take(self.thetas, index), self.truths(members, order)
        self._check_rare(members * scenarios)
        replicate, number = np.divmod(np.arange(members), members // REPLICATES)
        places = NoiseIndex(replicate, 0, 1, number, members // REPLICATES).stacked(
            NumPyBackend(), members
        )
        words, logs = (
            kernel.words ^ digest(NumPyBackend(), size, np.arange(kernel.words.size), 2),
            [],
        )
        for first in range(0, members, _CHUNK):
            rows = np.minimum(first + np.arange(_CHUNK), members - 1)
            inputs = words, places[rows], trees.take(self.thetas, truths[rows]), draws
            logs.append(_log_likelihoods(function, *inputs, size=size, generator=kernel.generator))
        table = np.concatenate(logs)[:members] + np.log(priors).astype(logs[0].dtype)
        if np.isnan(table).any():
            raise ValueError("observe(theta) gives a NaN likelihood. Check its parameters' ranges.")
        masses = np.exp(np.maximum(table - table.max(1, keepdims=True), _UNDERFLOW))
        masses = np.nan_to_num(masses, nan=1)
        left = np.median(importance.effective_size(masses / masses.sum(1, keepdims=True)))
        if left < _FEW_LEFT and not self.listed:
            warnings.warn(
                f"After {size:,} observations only about {left:.0f} draws keep any weight, so that "
                "saving is known no better than its interval. Use smaller sizes, or imagine=.",
                stacklevel=4,
            )
        chosen, scored = (
            self._redrawn(trees.take(self.thetas, half), untouched)
            for half in self._halves(index[None], masses, weights, scenarios)
        )
        neighbourhoods = np.inf if self.listed else count / min(left, 2 * scenarios)
        return LaterPosteriors(chosen, scored, weights, neighbourhoods)

    def _untouched(self, observe: Observe) -> np.ndarray:
        """The coordinates that the data say nothing about, even through the rest."""
        theta = self.sampler.kernel.theta
        jaxpr = jax.make_jaxpr(functools.partial(labels.call, observe))(theta).jaxpr
        read = [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]
        unread = [not any(name is other for other in read) for name in jaxpr.invars]
        marks = np.repeat(unread, [leaf.size for leaf in jax.tree.leaves(theta)])
        if self.listed or marks.all() or not marks.any():
            return np.zeros_like(marks)
        return marks & (not self._scores.dependent(~marks))

    def _redrawn(self, thetas: PyTree, marks: np.ndarray) -> PyTree:
        """With the marked leaves drawn afresh from today's posterior."""
        if not marks.any():
            return thetas
        order = self._scores.order(marks)
        places = self.rng.permuted(self.evenly(*jax.tree.leaves(thetas)[0].shape[:2]), axis=1)
        fresh = trees.take(self.thetas, order[_along(self.masses[None, order], places)])
        which = trees.unravel(trees.take(self.thetas, 0), marks)
        return jax.tree.map(lambda mark, new, old: new if mark.all() else old, which, fresh, thetas)

    def _halves(
        self, index: np.ndarray, masses: np.ndarray, members: np.ndarray, scenarios: int
    ) -> list[np.ndarray]:
        """Two samples for each member, from alternate draws of its row, or of one row for all."""
        shared, odd = self.listed | (self.influence > _RARE)[index], np.arange(index.shape[1]) % 2
        rows = np.arange(len(members))[:, None] % len(index)
        shares = (np.where(shared, 0.5, odd == half).astype(masses.dtype) for half in range(2))
        return [
            index[rows, _along(masses * share, self.evenly(len(members), scenarios))]
            for share in shares
        ]

    def _check_rare(self, scenarios: int) -> None:
        """Later posteriors are sampled as they are, so they can miss what is rare."""
        rare = self.influence > _RARE
        mass = self.masses[rare].sum()
        if (self.masses * self.influence)[rare].sum() > _DECISIVE and mass * scenarios < _VISITS:
            warnings.warn(
                f"The decision turns on draws with a chance of {mass:.1g} in all, which is too "
                "rare for this budget, so a saving may be far off. Give a larger budget.",
                stacklevel=5,
            )


def _table(thetas: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(thetas)
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=float)


def _favoured(masses: Array, influence: Float = 0) -> np.ndarray:
    """Chances that raise those of rare draws, for importance sampling."""
    chances = np.maximum(masses * np.maximum(influence / _RARE, 1), 1 / (_RARE * len(masses)))
    return chances / chances.sum()


def _along(masses: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The places at these fractions of each row's mass. One row of masses may serve all."""
    ends, rows = masses.cumsum(1, float), np.arange(len(fractions))[:, None] % len(masses)
    ends = ends / ends[:, -1:] + rows[: len(masses)]
    places = np.searchsorted(ends.ravel(), fractions + rows, "right") - rows * masses.shape[1]
    return np.minimum(places, masses.shape[1] - 1)


@compiled
def _log_likelihoods(
    observe: Observe,
    words: jax.Array,
    places: jax.Array,
    truths: PyTree,
    draws: PyTree,
    *,
    size: int,
    generator: Hashable,
) -> jax.Array:
    """By imagined data set and draw."""

    def model(theta: PyTree) -> Distribution:
        found = labels.call(observe, theta)
        if not hasattr(found, "log_prob"):
            raise TypeError(f"observe(theta) must return a NumPyro distribution: got {found!r}.")
        return found

    def imagine(key: chex.PRNGKey, theta: PyTree) -> jax.Array:
        return model(theta).sample(key, (size,))

    def add(total: jax.Array, data: jax.Array) -> tuple[jax.Array, None]:
        def score(one: jax.Array, theta: PyTree) -> jax.Array:
            law = model(theta)
            inside = jnp.all(law.support(one))
            return jnp.where(inside, jnp.sum(law.log_prob(one)), -jnp.inf)

        return total + jax.vmap(jax.vmap(score, (None, 0)), (0, None))(data, draws), None

    key = jax.random.wrap_key_data(words, impl=generator)
    data = jax.vmap(lambda place, theta: stratified(imagine, key, NoiseIndex(*place), theta))(
        places, truths
    )
    start = jnp.zeros((len(places), len(jax.tree.leaves(draws)[0])))
    return jax.lax.scan(add, start, jnp.swapaxes(data, 0, 1))[0]
