"""One day's demand: the square of a normal variable, or 0 where that is below 0.

Square roots of sales are close to normal (Anscombe 1948), and the lump at zero serves rare sales.
Counts are this amount rounded up or down at random, in proportion to its fraction. That leaves the
expected sales from any whole order as they were, so one formula serves counts and weights.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy import special

Array = TypeVar("Array", np.ndarray, jax.Array)

# Of centre over spread: from a sale in 30,000 days to demand that is steady to 1 part in 50,000.
_RATIOS = np.sinh(np.linspace(np.arcsinh(-4), np.arcsinh(1e5), 2000))
_HALVINGS = 16  # Of that range, which leaves the spread right to 1 part in 4,000.


def partial_moments(
    centre: Array,
    spread: Array | float,
    least: Array | float,
    erfc: Callable[[Array], Array] = special.erfc,
) -> list[Array]:
    """E[Wᵏ; W > least] for k from 0 to 4, where W is normal. For JAX's arrays, give its `erfc`."""
    z = (centre - least) / spread
    edge = spread * z.__array_namespace__().exp(-z * z / 2) / (2 * np.pi) ** 0.5
    moments = [erfc(-z / 2**0.5) / 2]
    moments.append(centre * moments[0] + edge)
    for k in (2, 3, 4):
        below = (k - 1) * spread**2 * moments[k - 2]
        moments.append(centre * moments[k - 1] + below + least ** (k - 1) * edge)
    return moments


class RootNormal(NamedTuple):
    """Demand is max(0, centre + spread × Z)², where Z is standard normal."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of_amounts(cls, mean: np.ndarray, variance: np.ndarray) -> "RootNormal":
        """The distribution with these moments."""
        _, _, first, _, second = partial_moments(_RATIOS, 1.0, 0.0)
        steadiness = -np.log(second / first**2 - 1)
        ratio = np.interp(np.log(mean**2 / variance), steadiness, _RATIOS)
        spread = np.sqrt(mean / np.where(ratio < 5, np.interp(ratio, _RATIOS, first), ratio**2 + 1))
        return cls(ratio * spread, spread)

    @classmethod
    def of_counts(cls, mean: np.ndarray, variance: np.ndarray) -> "RootNormal":
        """The distribution with these moments after rounding, or the nearest, by bisection."""
        low, high = (np.full(mean.shape, np.arcsinh(end)) for end in _RATIOS[[0, -1]])
        for _ in range(_HALVINGS):
            ratio = np.sinh(middle := (low + high) / 2)
            spread = np.sqrt(mean / partial_moments(ratio, 1.0, 0.0)[2])
            every, over = (partial_moments(ratio * spread, spread, end) for end in (0.0, 1.0))
            # Below 1, the square of a count is the count. Above, rounding adds a variance of 1/6.
            wide = every[2] - over[2] + over[4] + over[0] / 6 - mean**2 > variance
            low, high = np.where(wide, middle, low), np.where(wide, high, middle)
        return cls(ratio * spread, spread)

    def at(self, z: float | np.ndarray) -> np.ndarray:
        """The quantile for this normal score."""
        return np.maximum(self.centre + z * self.spread, 0) ** 2

    def beyond(self, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of demand, given that it is above `least`."""
        chance, _, first, _, second = partial_moments(self.centre, self.spread, np.sqrt(least))
        return first / chance, second / chance - (first / chance) ** 2
