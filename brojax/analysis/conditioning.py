"""How some of θ's coordinates follow the others, from draws alone.

The rest come from draws with nearby known values, moved along a quadratic fit in normal scores
(Beaumont, Zhang and Balding, 2002).
"""

import math
import warnings

import numpy as np
from scipy import special

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.estimation.scenarios import z_code
from brojax.posteriors import importance

_LOCAL = 4  # Neighbours are near in at most this many coordinates. Past that, all draws serve.
_CROSSED = 20  # And at most this many have their products in the fit, which grow as the square.
_DRAWS_A_TERM = 16  # The fit's own noise then adds a sixteenth to the variance that it leaves.
_NEIGHBOURS = 4  # For each scenario, so that each of its two samples chooses from twice its size.
_UNEVEN = 4  # The most by which uneven weights widen a neighbourhood, which must stay local.
_SINGULAR = 1e-12  # Of the normal equations, where a known input is constant or repeated.
_FALSE_ALARMS = 0.01  # Of the test for dependence. One only costs a needless fit.
_PAIRS = 2048  # Draws whose nearest neighbours are compared, in a table of its square.
_SURE = 5  # Standard errors, for the likeness of neighbours. It is tested for every input.
_MISFIT = 0.05  # The share of an input's variance that the fit may leave to be explained.


class NormalScores:
    """Weighted draws in a table, with each column's ranks mapped to a standard normal.

    A `known` argument marks some of the columns.
    """

    def __init__(self, table: np.ndarray, masses: np.ndarray, rng: np.random.Generator) -> None:
        self.table, self.masses, self.count = table, masses, len(table)
        self.shuffle = shuffle = rng.permutation(self.count)  # To break ties.
        self.orders = shuffle[np.argsort(table[shuffle], 0, stable=True)]
        ranks = (np.argsort(self.orders, 0) + 0.5) / self.count
        self.scores = special.ndtri(ranks) * (np.ptp(table, 0) > 0)

    def order(self, known: np.ndarray) -> np.ndarray:
        """Of the draws, keeping those close that are close in these columns."""
        return np.argsort(z_code(NumPyBackend(), self.scores[:, known]), stable=True)

    def dependent(self, known: np.ndarray) -> bool:
        """Whether the rest, or their squares, are correlated with these, or alike in neighbours."""
        given, rest, masses = self.scores[:, known], self.scores[:, ~known], self.masses
        sides = (np.hstack([side, side**2]) for side in (given, rest))
        first, second = (side - masses @ side for side in sides)
        first, second = (trees.ratio(s, np.sqrt(masses @ s**2), np) for s in (first, second))
        correlations = np.abs((masses * first.T) @ second)
        critical = -special.ndtri(_FALSE_ALARMS / 2 / correlations.size)
        if correlations.max() > critical / importance.effective_size(masses) ** 0.5:
            return True
        some = self.shuffle[:_PAIRS]
        return _explained(given[some], rest[some]) > 0

    def neighbours(
        self, known: np.ndarray, truths: np.ndarray, scenarios: int
    ) -> tuple[np.ndarray, bool]:
        """Draws near each truth, or one row for all, and whether the rest depend on the known."""
        order, dependent = self.order(~known), self.dependent(known)
        if not dependent or known.sum() > _LOCAL:
            return order[None], dependent
        from scipy.spatial import KDTree  # Slow to import.

        given, uneven = self.scores[:, known], self.count / importance.effective_size(self.masses)
        count = max(_NEIGHBOURS * scenarios, _DRAWS_A_TERM * _terms(given[0], True).size) * min(
            uneven, _UNEVEN
        )
        found = KDTree(given[order]).query(given[truths], min(int(count), self.count), workers=-1)
        return order[np.sort(found[1], 1)], True

    def moved(
        self, known: np.ndarray, truths: np.ndarray, index: np.ndarray, near: np.ndarray, test: bool
    ) -> np.ndarray:
        """The rest of the draws in `index`, as they would be at each truth's known values.

        Args:
            near: The draws to fit to, as from `neighbours`.
            test: Whether to warn if the fit misses some of the dependence.
        """
        given, rest, size = self.scores[:, known], self.scores[:, ~known], int(known.sum())
        crossed = size <= _CROSSED and _DRAWS_A_TERM * math.comb(size + 2, 2) <= self.count
        terms = _terms(given, crossed)
        weighed = (terms[near] * self.masses[near, None]).swapaxes(1, 2)
        slopes = np.linalg.pinv(weighed @ terms[near], _SINGULAR, True) @ (weighed @ rest[near])
        if len(near) == 1:
            fit = terms @ slopes[0]
            there, here = fit[truths, None], fit[index]
        else:
            there, here = terms[truths, None] @ slopes, terms[index] @ slopes
        if test:
            distinct = np.unique(truths, return_index=True)[1]
            some = distinct[:: len(distinct) // _PAIRS + 1]
            if _explained(given[truths[some]], rest[truths[some]] - there[some, 0]) > _MISFIT:
                warnings.warn(
                    "Other inputs depend on an input or group in a way that the draws cannot "
                    "show, so its saving may be far too low. Use smaller groups, or leave derived "
                    "columns out of θ and compute them in the simulator.",
                    stacklevel=6,
                )
        ranks = (special.ndtr(rest[index] + there - here) * self.count).astype(int)
        columns = np.flatnonzero(~known)
        return self.table[self.orders[ranks.clip(0, self.count - 1), columns], columns]


def _terms(scores: np.ndarray, crossed: bool) -> np.ndarray:
    """Of a quadratic, on the last axis."""
    first, second = (
        np.triu_indices(scores.shape[-1]) if crossed else np.diag_indices(scores.shape[-1])
    )
    return np.concatenate(
        [scores[..., :1] ** 0, scores, scores[..., first] * scores[..., second]], -1
    )


def _explained(given: np.ndarray, values: np.ndarray) -> float:
    """The most variance in any column that `given` surely explains, or zero.

    That is the covariance between a draw's value and its nearest neighbour's.
    """
    distances = np.sum(given**2, 1) - 2 * given @ given.T
    np.fill_diagonal(distances, np.inf)
    values = values - values.mean(0)
    products = values * values[distances.argmin(1)]
    # Neighbours are often mutual, which at most doubles the variance.
    sure = products.mean(0) > _SURE * products.std(0) * (2 / len(values)) ** 0.5
    return float((products.mean(0) * sure).max())
