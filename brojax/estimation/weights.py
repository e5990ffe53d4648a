"""A risk of scenarios that have unequal masses, and its weight on each.

Mean, CVaR, VaR and the worst case are spectral: with the scenarios sorted, each weighs what a
function of cumulative mass gains across it. That needs no compiling. Any other risk is called on
a vector of fixed length, in which scenarios are repeated according to their masses.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from brojax.base.arrays import Array, Backend, Float
from brojax.base.compiled import compiled
from brojax.risks import CVaR, Mean, MeanVariance, Risk, VaR, WorstCase, terms_of

LONGEST = 4096  # The length of the vector that a user's risk is called on, which compiles once.
_SPECTRAL = Mean, CVaR, VaR, WorstCase
# Ranks at even normal scores, which resolve a tail of one in 300,000.
RANKS = special.ndtr(np.r_[-np.inf, np.linspace(-4.5, 4.5, 181), np.inf])
_PROFILE_BAND = 0.15  # For planning: about the `bandwidth` of a few thousand scenarios.
_SLACK = 0.01  # Of one draw's mass, so that rounding in a cumulative sum moves no rank.
_KERNEL_REACH = 9  # Normal scores past which the smoothing kernel is zero in float64.


class DrawCount(NamedTuple):
    """How many draws a posterior has, if it is made of them, and how many they are worth."""

    size: int | None = None
    effective: Float | None = None  # If they have weights.


def bandwidth(scenarios: Float, gradient: bool = True) -> Float:
    """The width, in normal scores, over which to smooth VaR. It narrows as scenarios grow.

    A gradient needs a band of scenarios around the quantile, and a value hardly does.
    """
    return scenarios ** (-0.25 if gradient else -0.5)


_UNCOUNTED = DrawCount()


def ranking(xp: Backend, risk: Risk, values: Array) -> Array | None:
    """The indices that sort each row, if the risk needs them."""
    ranked = any(type(term) in (CVaR, VaR) for _, term in terms_of(risk))
    return xp.argsort(values, -1) if ranked else None


def is_spectral(risk: Risk) -> bool:
    """Whether the weights depend on the scenarios' order alone."""
    return all(type(term) in _SPECTRAL for _, term in terms_of(risk))


def is_custom(risk: Risk) -> bool:
    """Whether a term is a user's function or subclass."""
    return any(type(term) not in (*_SPECTRAL, MeanVariance) for _, term in terms_of(risk))


def weigh(
    xp: Backend,
    risk: Risk,
    values: Array,
    masses: Array,
    band: Float = 0,
    draws: DrawCount = _UNCOUNTED,
    order: Array | None = None,
) -> tuple[Array, Array]:
    """Each row's risk, and its derivative in each value.

    Args:
        masses: Each row sums to one.
        band: The width, in normal scores, over which VaR is smoothed. Zero gives the quantile.
        order: The rows' `ranking`, if it is known already.
    """
    order = ranking(xp, risk, values) if order is None else order
    origin = values[..., 0]  # Sums of deviations lose less to rounding.
    away, masses = values - origin[..., None], xp.broadcast_to(masses, values.shape)
    total = weights = xp.real(0)
    for factor, term in terms_of(risk):
        further: Float = 0.0
        if type(term) is Mean:
            part = masses
        elif type(term) is MeanVariance:
            a = xp.where(term.a >= 0, term.a, np.nan)
            count = draws.size if draws.effective is None else draws.effective
            a = a if count is None else a * xp.ratio(count, count - 1)
            centred = away - xp.dot(masses, away)[..., None]
            part, further = masses * (1 + 2 * a * centred), -a * xp.dot(masses, centred**2)
        elif type(term) is WorstCase:
            worst = xp.argmax(xp.where(masses > 0, away, -np.inf), -1)[..., None]
            part = xp.real(xp.arange(masses.shape[-1]) == worst)
        elif type(term) in (CVaR, VaR):
            assert order is not None
            count = masses.shape[-1]
            index = order + np.arange(0, masses.size, count).reshape(*masses.shape[:-1], 1)
            edges = xp.cumsum(masses.ravel()[index], -1)
            gained = _cumulative(xp, term, edges / edges[..., -1:], band, draws.size)
            gains = xp.concatenate([gained[..., :1], gained[..., 1:] - gained[..., :-1]], -1)
            part = xp.put(xp.zeros(masses.size), index, gains).reshape(masses.shape)
        else:  # Equal draws are each seen once, and weights need a finer grain.
            length = min(draws.size or LONGEST, LONGEST) if draws.effective is None else LONGEST
            value, part = _resampled(xp, term, values, masses, length)
            total, weights = total + factor * value, weights + factor * part
            continue
        total = total + factor * (origin + xp.dot(part, away) + further)
        weights = weights + factor * part
    return total, weights


def profile(xp: Backend, risk: Risk, ranks: Array = RANKS) -> Array:
    """The share of the weight between successive ranks. A user's risk is taken for CVaR 0.9."""
    weights = xp.real(0)
    for factor, term in terms_of(risk):
        if type(term) is MeanVariance:
            term = Mean()
        gained = _cumulative(
            xp, term if is_spectral(term) else CVaR(0.9), xp.real(ranks + 0), _PROFILE_BAND, None
        )
        weights = weights + xp.abs(factor * xp.diff(gained))
    return xp.ratio(weights, weights.sum())


def _cumulative(xp: Backend, term: Risk, ranks: Array, band: Float, size: int | None) -> Array:
    """The weight on the scenarios up to each rank, from 0 to 1."""
    if type(term) is Mean:
        return ranks
    slack = _SLACK / (size or LONGEST)
    if type(term) is WorstCase:
        return xp.real(ranks >= 1 - 50 * slack)  # Half of a draw's mass.
    assert isinstance(term, CVaR | VaR)
    alpha = xp.where((term.alpha >= 0) & (term.alpha < 1), term.alpha, np.nan)  # If it is traced.
    if type(term) is CVaR:
        return xp.maximum(1 - (1 - ranks) / (1 - alpha), 0)
    # A normal kernel of fourth order (Wand and Schucany, 1990), whose bias is of order band⁴.
    scores = xp.special.ndtri(xp.clip(ranks, 0, 1)) - xp.special.ndtri(xp.maximum(alpha, slack))
    scores = xp.clip(scores / xp.maximum(band, 1e-6), -_KERNEL_REACH, _KERNEL_REACH)
    smooth = xp.special.ndtr(scores) + scores * xp.exp(-(scores**2) / 2) / (8 * np.pi) ** 0.5
    return xp.where(band > 0, smooth, (ranks >= xp.maximum(alpha - slack, slack)) + 0 * alpha)


def _resampled(
    xp: Backend, term: Risk, values: Array, masses: Array, length: int
) -> tuple[Array, Array]:
    def row(values: Array, masses: Array) -> Array:
        ends = xp.as_int(xp.round(xp.cumsum(masses) * length))
        index = xp.searchsorted(ends, xp.arange(length), side="right")
        value, slopes = _value_and_weights(term, values[xp.minimum(index, len(ends) - 1)])
        gained = xp.cumsum(xp.append(0, xp.real(slopes)))[xp.minimum(ends, length)]
        return xp.append(xp.real(value), xp.diff(gained, prepend=0))

    both = xp.each(row, *(part.reshape(-1, part.shape[-1]) for part in (values, masses)))
    return both[:, 0].reshape(values.shape[:-1]), both[:, 1:].reshape(values.shape)


@compiled
def _value_and_weights(risk: Risk, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(risk)(values)
