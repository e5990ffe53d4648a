"""Weights on draws: checking them, and judging whether enough draws carry them."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from brojax.base import trees
from brojax.base.arrays import Array

_FEW = 100  # An effective size below this leaves a 90% tail fewer than ten draws.
_UNEVEN = 4  # But it is the weights' fault only if the draws are this many times more.
_HEAVY = 0.7  # The Pareto k past which weighted estimates are unreliable (Vehtari et al.).
_SHORTEST_TAIL = 20  # With fewer weights, k would owe over a third to its prior.


def normalized(weights: Array) -> jax.Array:
    """Weights that sum to one. Bad ones are refused, or under `jit` become NaN."""
    xp = trees.module_for(weights)
    valid = (weights >= 0) & (weights < np.inf)
    if xp is np and not (valid.all() and weights.any()):
        first = valid.argmin()
        cause = "They are all zero" if valid.all() else f"Draw {first} has {weights[first]}"
        raise ValueError(
            f"Weights must be finite and not negative, and not all zero. {cause}. For log-weights, "
            "pass np.exp(logs - logs.max())."
        )
    weights = xp.where(valid, weights / weights.max(), np.nan)
    return jnp.asarray(weights / weights.sum())


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size, of weights that sum to one on the last axis."""
    return 1 / (weights**2).sum(-1)


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the largest weights' tail (Vehtari et al., arXiv 1507.02646).

    The fit is that of Zhang and Stephens (2009), and the numbers in it are those papers' own.
    It is NaN for too few or too equal weights.
    """
    count = int(np.ceil(min(weights.size / 5, 3 * weights.size**0.5)))
    ordered = np.sort(weights.astype(float))[-count - 1 :]
    tail = ordered[ordered > ordered[0]] - ordered[0]
    if tail.size < _SHORTEST_TAIL:
        return np.nan
    grid = 30 + int(tail.size**0.5)
    rates = 1 - np.sqrt(grid / (np.arange(grid) + 0.5))
    rates = rates / (3 * tail[int(tail.size / 4 + 0.5) - 1]) + 1 / tail[-1]
    shapes = np.log1p(-rates[:, None] * tail).mean(1)
    rate = rates @ special.softmax(tail.size * (np.log(-rates / shapes) - shapes - 1))
    return float((np.log1p(-rate * tail).sum() + 5) / (tail.size + 10))  # With a weak prior at 0.5.


def problems(weights: Array | None) -> tuple[str, ...]:
    """What is poor, in plain words. A short list of scenarios may have any weights."""
    if weights is None or trees.is_traced(weights):
        return ()
    weights = np.asarray(weights)
    with np.errstate(all="ignore"):
        size, k = effective_size(weights), pareto_k(weights)
    if weights.size < _FEW or not (size < min(_FEW, weights.size / _UNEVEN) or k > _HEAVY):
        return ()
    return (
        f"Few draws carry the weights: the effective size is {size:.0f} of {weights.size:,}, and "
        f"Pareto k is {k:.2f}, which should be below {_HEAVY}. Start from more draws, or fit the "
        "model again to all the data.",
    )
