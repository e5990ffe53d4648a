"""The model of demand, and its posterior on the coming days.

    log(mean demand) = a drifting level + the weekday's effect + the conditions' effects
    variance = dispersion × mean^power, and more or less than that on flagged days

Only these two moments are assumed (quasi-likelihood, Wedderburn 1974). The fit is a Laplace
approximation, found by refitting a Gaussian regression to working responses (Breslow and Clayton
1993). Demand is measured in each item's own mean, so the units change nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from brojax.problems.ahead import closures, regression
from brojax.problems.ahead.distribution import RootNormal
from brojax.problems.ahead.regression import Drift, Prior
from brojax.records.conditions import Conditions
from brojax.records.history import History

LONGEST = 728  # Days of history: two of each holiday. Older weekday patterns have usually changed.
# A spell of weather or a season, that moves demand by anything from 4% to a factor of 3.
_DRIFTS = [Drift(days, size) for days in (5, 60) for size in (0.04, 0.1, 0.2, 0.4, 1.0)]
# The first fits only find the outliers and the scale of the noise, for which one drift will do.
_FITS = [[Drift(30, 0.3)]] * 3 + [_DRIFTS] * 4
# The priors' scales, in log demand. A number's is for two of its standard deviations.
_WEEKDAY, _FLAG, _NUMBER = 0.2, 0.08, 0.03
_POWER = 1.25  # Taylor's law. It is 1 for counts of customers, and 2 for luck that they all share.
_OUTLIER = 3.0  # A day counts as at most this many standard deviations out (Huber 1964).
_USUAL_DAYS = 6  # A flag's days are taken to scatter as others do, with the weight of so many.
_RANGE = 8.0  # Of log demand around its mean. Past it a mean is as good as zero, or a fault.
_CELLS = 2**22  # Items by days by effects. So many are fitted together, and share their effects.


class Forecast(NamedTuple):
    """What is known of demand, by item and coming day.

    Attributes:
        demand: Its distribution, with both the day's luck and the error of the forecast.
        error_share: The share of its variance that is error in the forecast of the mean.
        closed: Whether it is a closing day.
        live: Whether there is any demand: the day is open, and the item has ever sold.
        whole: Whether the item is counted, and not weighed.
    """

    demand: RootNormal
    error_share: np.ndarray
    closed: np.ndarray
    live: np.ndarray
    whole: np.ndarray


def forecast(history: History) -> Forecast:
    """The forecast for the coming days, from the latest `LONGEST` days."""
    skipped = max(history.sold.shape[1] - LONGEST, 0)
    sold, sold_out = history.sold[:, skipped:], history.sold_out[:, skipped:]
    conditions = history.conditions.take(slice(None), slice(skipped, None))
    first, past = history.first + skipped, sold.shape[1]
    closed = closures.closing_days(sold, first, conditions)
    sold = np.where((sold == 0) & (closed[:, :past] | sold_out), np.nan, sold)
    sold[closures.gaps(sold)] = np.nan
    whole, selling = ~(sold % 1 > 0).any(1, keepdims=True), np.nansum(sold, 1) > 0
    mean, luck, error = np.ones((3, *closed[:, past:].shape))
    cells = selling.sum() * closed.shape[1] * (8 + len(conditions.column))
    for items in filter(len, np.array_split(np.flatnonzero(selling), cells // _CELLS + 1)):
        design = _design(first, past, conditions.take(items))
        mean[items], luck[items], error[items] = _moments(
            sold[items], sold_out[items], whole[items], design
        )
    kinds = RootNormal.of_counts(mean, luck + error), RootNormal.of_amounts(mean, luck + error)
    closed, whole = closed[:, past:], np.broadcast_to(whole, mean.shape)
    demand = RootNormal(*np.where(whole, *kinds))
    return Forecast(demand, error / (luck + error), closed, ~closed & selling[:, None], whole)


class _Design(NamedTuple):
    """The regression's variables and its flags, by item and day, and the prior before any fit."""

    variables: np.ndarray
    flags: np.ndarray
    prior: Prior


def _design(first: int, past: int, conditions: Conditions) -> _Design:
    values, marks = conditions.values, conditions.marks
    items, days, _ = values.shape
    known = np.isfinite(values[:, :past])

    def average(table: np.ndarray) -> np.ndarray:
        return np.nansum(table[:, :past], 1, keepdims=True) / known.sum(1, keepdims=True).clip(1)

    centred = np.nan_to_num(values - average(values))  # An unknown value counts as the usual one.
    spread = np.sqrt(average(centred**2))
    # A straight line is not trusted beyond a standard deviation past the values seen.
    low, high = (end(centred[:, :past], 1, keepdims=True) for end in (np.min, np.max))
    varies = spread > 1e-9 * np.abs(average(values))
    numbers = centred.clip(low - spread, high + spread) / np.where(varies, 2 * spread, np.inf)
    weekdays = ((first + np.arange(days))[:, None] % 7 == np.arange(7)) - 1 / 7
    calendar = np.broadcast_to(np.c_[np.ones(days), weekdays], (items, days, 8))
    variables = np.concatenate([calendar, np.where(marks, centred, numbers)], -1)
    block = np.r_[0, [1] * 7, 2 + conditions.column]
    scales = np.ones(block.max() + 1)
    scales[block[1:]] = np.r_[[_WEEKDAY] * 7, np.where(marks, _FLAG, _NUMBER)]
    return _Design(variables, np.nan_to_num(values[..., marks]), Prior.of(block, scales, items))


def _moments(
    sold: np.ndarray, sold_out: np.ndarray, whole: np.ndarray, design: _Design
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the coming days: the mean demand, its variance from luck, and that from error."""
    known, past = np.isfinite(sold), sold.shape[1]
    days, usual = known.sum(1, keepdims=True), np.where(sold > 0, sold, np.nan)
    # The first guess must survive a slip of the pen, so no day counts for over four usual ones.
    usual = np.nanmedian(usual, 1, keepdims=True)
    capped = np.minimum(np.nan_to_num(sold), 4 * usual)
    unit = capped.sum(1, keepdims=True) / days
    sold, grain = np.nan_to_num(sold) / unit, whole / unit
    typical = 0.1 + grain  # Poisson noise, and 30% more. A few days can agree better only by luck.
    dispersion = (np.sum(known * (capped / unit - 1) ** 2, 1, keepdims=True) + typical) / (days + 1)
    logs, wider = np.zeros((2, *design.variables.shape[:2]))
    prior = design.prior
    for drifts in _FITS:
        mean = np.exp(logs[:, :past])
        variance = dispersion * np.exp(_POWER * logs + wider)[:, :past]
        errors, information = _errors(sold, sold_out & known, grain, mean, variance)
        scores = known * errors / np.sqrt(variance)
        overlap = max(np.sum(scores.sum(0) ** 2) / (np.sum(scores**2) + 1e-9), 1)
        response = logs[:, :past] + errors / (information * mean)
        weights = known * information * mean**2 / variance
        fit = regression.fit(design.variables, response, weights, prior, drifts, overlap)
        # A sold-out day's square is its expected one, as in EM, and not its working response's.
        squares = scores**2 + known * (1 - information)
        change = np.sum(squares - scores**2 / information, 1, keepdims=True) / days
        dispersion = dispersion * np.maximum(fit.noise[:, None] + change, fit.noise[:, None] / 2)
        dispersion = np.maximum(dispersion, typical / days**2)
        if drifts is _DRIFTS:
            wider = _wider(squares * np.exp(wider[:, :past]), known, design.flags, overlap)
        logs, prior = fit.mean.clip(-_RANGE, _RANGE), fit.prior
    luck = unit**2 * dispersion * np.exp(_POWER * logs + wider)[:, past:]
    mean = unit * np.exp(logs[:, past:])
    # Past a variance of 1 in logs, the approximation's tail would be all that counts.
    return mean, luck, mean**2 * np.expm1(np.minimum(fit.variance, 1))


def _errors(
    sold: np.ndarray,
    sold_out: np.ndarray,
    grain: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's demand less its mean, and the share of a full day's information that it holds.

    Outliers are drawn in, and a sold-out day has the demand to be expected beyond its sales.
    """
    demand = RootNormal.of_amounts(mean, variance)
    # A sale is judged among the days with sales, or every rare one would be an outlier.
    tail = special.ndtr(-_OUTLIER) * special.ndtr(demand.centre / demand.spread)
    low, high = demand.at(-_OUTLIER), demand.at(-special.ndtri(tail))
    drawn, information = sold.clip(low - grain / 2, high + grain / 2), np.ones_like(mean)
    least = (drawn - grain / 2).clip(0)[sold_out]
    drawn[sold_out], left = RootNormal(demand.centre[sold_out], demand.spread[sold_out]).beyond(
        least
    )
    information[sold_out] = np.maximum(1 - left / variance[sold_out], 0.25)  # Damps Newton's step.
    return drawn - mean, information


def _wider(squares: np.ndarray, known: np.ndarray, flags: np.ndarray, overlap: float) -> np.ndarray:
    """The log of the factor on each day's variance. Holidays, for one, are not all alike."""
    squares = squares * known.sum(1, keepdims=True) / (squares.sum(1, keepdims=True) + 1e-9)
    past = flags[:, : known.shape[1]]
    sums, counts = np.einsum("it,itk->k", squares, past), np.einsum("it,itk->k", known, past)
    return flags @ np.log((sums / overlap + _USUAL_DAYS) / (counts / overlap + _USUAL_DAYS))
