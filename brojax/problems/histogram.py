"""A posterior for a non-negative quantity of any shape: the Bayesian bootstrap, on bins.

θ is the probability of each bin, and its posterior is a Dirichlet distribution. So zeros, counts,
long tails and two peaks need no special model, and the number of rows does not affect the speed.
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from brojax.problems.builtin import DRAWS
from brojax.records.record import is_whole

_BINS = 60  # More would follow the data more closely, and make θ longer and each run slower.
_PRIOR_EDGES = np.array([0.0, 0.5, 1.0, 2.0, 4.0])  # In units of the data's mean.
_PRIOR_COUNTS = np.diff([*(1 - np.exp(-_PRIOR_EDGES[:-1])), 1])
SIZE = _BINS + len(_PRIOR_COUNTS)


class Histogram(NamedTuple):
    """Bins that are each uniform from `low` to `high`, in the order of their centres.

    The prior is one further observation, spread roughly as an exponential with the data's mean.
    It lets a short record allow for values beyond those it holds.
    """

    low: np.ndarray
    high: np.ndarray
    observed: np.ndarray
    prior: np.ndarray
    whole: bool  # Whether the data are counts, so that simulated values are rounded.

    @classmethod
    def of(cls, data: np.ndarray) -> Self:
        """Give each distinct value its own bin, or pool neighbours where there are too many."""
        values, counts = np.unique(data, return_counts=True)
        first = np.arange(values.size)
        if values.size > _BINS:
            # Bins narrow towards both ends, where the quantiles change fastest.
            share = np.arccos(1 - 2 * (counts.cumsum() - counts) / data.size) / np.pi
            first = np.unique((share * _BINS).astype(int), return_index=True)[1]
        observed = np.add.reduceat(counts, first)
        centre = np.add.reduceat(counts * values, first) / observed  # Which keeps the mean exact.
        reach = np.minimum(centre - values[first], np.maximum.reduceat(values, first) - centre)
        edges = data.mean() * _PRIOR_EDGES
        bins = np.block(
            [
                [centre - reach, edges[:-1]],
                [centre + reach, edges[1:]],
                [observed, 0 * _PRIOR_COUNTS],
                [0 * observed, _PRIOR_COUNTS],
            ]
        )
        low, high, observed, prior = bins[:, np.argsort(bins[0] + bins[1])]
        return cls(low, high, observed, prior, is_whole(values))

    def padded(self) -> Self:
        """The histogram filled to `SIZE` with empty bins, so that all data share a compilation."""
        extra = 0, SIZE - self.low.size
        low, high = np.pad([self.low, self.high], [(0, 0), extra], "edge")
        observed, prior = np.pad([self.observed, self.prior], [(0, 0), extra])
        return type(self)(low, high, observed, prior, self.whole)

    def posterior(self, seed: int = 0, draws: int = DRAWS) -> np.ndarray:
        """Draws of the bins' probabilities, one in each row."""
        return np.random.default_rng(seed).dirichlet(self.observed + self.prior, draws)

    def imagine(self, rng: np.random.Generator, size: int, sets: int, draws: int) -> np.ndarray:
        """Draws from the posterior after each of `sets` imagined records of `size` values."""
        today = self.observed + self.prior
        later = today + rng.multinomial(size, rng.dirichlet(today, sets))
        masses = rng.standard_gamma(later[:, None], (sets, draws, today.size))
        return masses / masses.sum(-1, keepdims=True)

    def best_fit(self) -> np.ndarray:
        """The observed frequencies, as one draw."""
        return self.observed[None] / self.observed.sum()

    def moments(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance under each row of probabilities."""
        centre, within = (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12
        mean = probabilities @ centre
        return mean, np.maximum(probabilities @ (centre**2 + within) - mean**2, 0)

    def draw(
        self, key: chex.PRNGKey, probabilities: jax.Array, shape: tuple[int, ...]
    ) -> jax.Array:
        """Independent values, given each bin's probability."""
        bin_key, value_key = jax.random.split(key)
        cumulative, levels = jnp.cumsum(probabilities)[:-1], jax.random.uniform(bin_key, shape)
        return self.within(value_key, jnp.searchsorted(cumulative, levels))

    def within(self, key: chex.PRNGKey, bins: jax.Array, together: bool = False) -> jax.Array:
        """A random value from each of the numbered bins, by default at independent heights."""
        low, high = jnp.asarray(self.low)[bins], jnp.asarray(self.high)[bins]
        values = low + (high - low) * jax.random.uniform(key, () if together else bins.shape)
        return jnp.where(self.whole, values.round(), values)
