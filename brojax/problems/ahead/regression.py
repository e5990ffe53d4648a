"""The posterior of a Gaussian regression with a drifting level, for many items at once.

    response = design @ effects + level + noise

The level is an Ornstein–Uhlenbeck process. Its precision is tridiagonal, so one banded solve does a
Kalman smoother's work, in time linear in the days (Rue and Held 2005). The posterior is averaged
over a few rates of drift, by their marginal likelihood.

An item's effect is one that all items share, plus its own departure. Both have Student priors,
fitted by EM (Gelman, Jakulin, Pittau and Su 2008): small effects vanish, and clear ones stay whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

_FREEDOM = 3  # Of the priors: the fewest degrees that leave a finite variance.
_DEPARTURE = 0.3  # The usual size of an item's departure, as a share of an effect's.
_START = 0.2  # EM starts from effects this large, so that it is the data that shrink them.
_VOTES = 8  # The most items that count towards the departures' scale, against two for its prior.
_EM_STEPS = 4  # For each refit. Their results carry over to the next.


class Drift(NamedTuple):
    """A level that forgets itself in so many `days`, and whose standard deviation is `size`."""

    days: float
    size: float


class Prior(NamedTuple):
    """The variances of the effects. They come in blocks, such as the weekdays, that share one.

    Attributes:
        block: Of each effect. Block 0 is the intercept, whose variance is 1 and is not fitted.
        usual: Each block's squared scale.
        shared, per_item: By block, and by item and block: the variances as fitted so far.
        spread: By block, the squared scale of the items' departures, as fitted so far.
    """

    block: np.ndarray
    usual: np.ndarray
    shared: np.ndarray
    per_item: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray, scales: np.ndarray, items: int) -> "Prior":
        """The prior that EM starts from, given each block's scale."""
        start = np.where(np.arange(len(scales)), _START**2, 1)
        return cls(block, scales**2, start, np.tile(start, (items, 1)), (_DEPARTURE * scales) ** 2)


class Fit(NamedTuple):
    """The posterior of each item.

    Attributes:
        mean: By day, the mean of the response without its noise, on past and coming days.
        variance: The variance of that, on the coming days.
        noise: The factor by which the noise's variance is larger than the weights had it.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    prior: Prior


class _Level:
    """One drift's level, integrated out of the regression.

    Args:
        columns: The design's and then the response's, by column, item and past day.

    Attributes:
        gram: By item, the columns' products under the precision of level and noise together.
        last: By item and column, the level that the column alone would give on the last day.
    """

    def __init__(self, drift: Drift, columns: np.ndarray, weights: np.ndarray) -> None:
        (items, days), self.drift, self.weights = weights.shape, drift, weights
        self.kept = np.exp(-1 / drift.days)
        step = drift.size**2 * (1 - self.kept**2)
        diagonal = np.full(days, 1 + self.kept**2)
        diagonal[0] -= self.kept**2
        diagonal[-1] -= self.kept**2
        beside = np.tile(np.append(np.full(days - 1, -self.kept), 0), items) / step
        # All items make one system, with nothing between one's last day and the next one's first.
        beside = beside[: max(len(beside) - 1, 1)]
        *self.factor, _ = lapack.dpttrf((weights + diagonal / step).ravel(), beside)
        self.pivots = self.factor[0].reshape(items, days)
        self.log_determinant = np.log(self.pivots * step).sum(1) - np.log(1 - self.kept**2)
        smoothed = self.smooth(columns)
        self.last = smoothed[..., -1].T.copy()
        left = np.subtract(columns, smoothed, out=smoothed)
        left *= weights
        self.gram = columns.transpose(1, 0, 2) @ left.transpose(1, 2, 0)

    def smooth(self, columns: np.ndarray) -> np.ndarray:
        """The level's posterior mean, if each column were the response."""
        right = (columns * self.weights).reshape(len(columns), -1).T
        return lapack.dpttrs(*self.factor, right, overwrite_b=True)[0].T.reshape(columns.shape)


def fit(
    design: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    drifts: Sequence[Drift],
    overlap: float,
) -> Fit:
    """The posterior, and the prior after further steps of EM.

    Args:
        design: By item, day and effect, on past and coming days.
        response, weights: By item and past day. A weight is a precision, or 0 on an unknown day.
        overlap: The design effect: how many items, as they share their luck, are worth one.
    """
    past, count = response.shape[1], design.shape[-1]
    columns = np.concatenate([design[:, :past].transpose(2, 0, 1), response[None]])
    levels = [_Level(drift, columns, weights) for drift in drifts]
    grams = np.array([level.gram for level in levels])
    freedom = np.count_nonzero(weights, 1) - 1 + _FREEDOM

    def posterior(prior: Prior, shared: np.ndarray) -> tuple[np.ndarray, ...]:
        """By drift and item: the effects, their covariance, the noise and the drift's chance."""
        effects, covariance = _effects(grams, prior, shared)
        precision = 1 / prior.per_item[:, prior.block]
        explained = effects * (grams[..., :count, count] + shared * precision)
        squares = grams[..., count, count] + (shared**2 * precision - explained).sum(-1)
        noise = (squares.clip(0) + _FREEDOM) / freedom  # Its conjugate prior is centred on 1.
        volume = [level.log_determinant for level in levels] - np.linalg.slogdet(covariance)[1]
        return (
            effects,
            covariance,
            noise,
            special.softmax(-(volume + freedom * np.log(noise)) / 2, 0),
        )

    gram = np.einsum("gi,giab->iab", posterior(prior, np.zeros(count))[-1], grams)
    for _ in range(_EM_STEPS):
        prior, shared, shared_covariance = _em_step(gram, prior, overlap)
    effects, covariance, noise, chances = posterior(prior, shared)

    means, variances, steps = [], [], np.arange(1, design.shape[1] - past + 1)
    for n, level in enumerate(levels):
        linear, kept = _times(design, effects[n]), level.kept**steps
        path = level.smooth((response - linear[:, :past])[None])[0]
        means.append(linear + np.hstack([path, kept * path[:, -1:]]))
        # What is left of each effect on a coming day, once the level has made up for its error.
        left = design[:, past:] - kept[:, None] * level.last[:, None, :count]
        weighted = left @ covariance[n]
        pull = weighted / prior.per_item[:, None, prior.block]
        variance = (weighted * left + pull @ shared_covariance * pull).sum(-1)
        variance += kept**2 / level.pivots[:, -1:] + level.drift.size**2 * (1 - kept**2)
        variances.append(noise[n, :, None] * variance)
    mean = np.einsum("gi,git->it", chances, means)
    variance = np.array(variances) + (np.array(means) - mean)[..., past:] ** 2
    return Fit(mean, np.einsum("gi,git->it", chances, variance), (chances * noise).sum(0), prior)


def _effects(gram: np.ndarray, prior: Prior, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's posterior mean and covariance, given the shared effects."""
    precision = 1 / prior.per_item[:, prior.block]
    covariance = np.linalg.inv(gram[..., :-1, :-1] + np.eye(len(shared)) * precision[:, None])
    return _times(covariance, gram[..., :-1, -1] + shared * precision), covariance


def _em_step(
    gram: np.ndarray, prior: Prior, overlap: float
) -> tuple[Prior, np.ndarray, np.ndarray]:
    """The next prior, and the shared effects' posterior mean and covariance."""
    member = prior.block[:, None] == np.arange(len(prior.usual))
    pooled, precision = prior.block > 0, 1 / prior.per_item[:, prior.block]
    alone, covariance = _effects(gram, prior, np.zeros(len(pooled)))
    # What the items say of the shared effects, with their own departures integrated out.
    lost = np.einsum("ia,iab,ib->ab", precision, covariance, precision)
    information = (np.diag(precision.sum(0)) - lost) * np.outer(pooled, pooled) / overlap
    shared_covariance = np.linalg.inv(information + np.diag(1 / prior.shared[prior.block]))
    shared_covariance *= np.outer(pooled, pooled)
    shared = shared_covariance @ (precision * alone).sum(0) / overlap
    departures = alone + _times(covariance, shared * precision) - shared

    def refitted(usual: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        squares = (mean**2 + np.diagonal(covariance, 0, -2, -1)) @ member
        found = (_FREEDOM * usual + squares) / (_FREEDOM + member.sum(0))
        return np.where(np.arange(len(usual)), found, 1)

    per_item = refitted(prior.spread, departures, covariance)
    votes = _FREEDOM * min(len(gram), _VOTES)
    spread = (2 + votes) / (2 / (_DEPARTURE**2 * prior.usual) + votes * np.mean(1 / per_item, 0))
    fitted = prior._replace(
        shared=refitted(prior.usual, shared, shared_covariance), per_item=per_item, spread=spread
    )
    return fitted, shared, shared_covariance


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
