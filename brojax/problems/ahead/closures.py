"""Days on which nothing could be sold, which say nothing of demand: closures, gaps and launches.

Arrays are by item and day. Each rule asks whether chance could explain the days without a sale.
"""

import numpy as np
from scipy import special

from brojax.records.calendar import CHANCE
from brojax.records.conditions import Conditions

_SURE = CHANCE / 100  # For tests that each item gets by the dozen.
_LATEST = 8  # Days of a kind that show whether it is a closing day now.
_MOSTLY = 0.75  # The share of them without a sale. It allows for opening by exception.
_WEEK = 7


def closing_days(sold: np.ndarray, first: int, conditions: Conditions) -> np.ndarray:
    """Past and coming days of a weekday, or with a flag, on which the shop or the item rests."""
    values, past = conditions.values, sold.shape[1]
    weekdays = (first + np.arange(values.shape[1])) % _WEEK == np.arange(_WEEK)[:, None]
    flags = np.moveaxis(values[..., conditions.marks], -1, 0)
    kinds = [*weekdays[:, None], *(flags == 1), *(flags == 0)]
    closed, idle = (values == conditions.closing).any(-1), ~(sold > 0)
    shut = idle.sum(0, keepdims=True) == len(idle)
    for rest, level in ((idle, _SURE), (np.isnan(sold), CHANCE), (shut, CHANCE)):
        # The rate on other days leaves out the weekdays that never trade.
        trades = (~rest @ weekdays[:, :past].T) @ weekdays[:, :past]
        for kind in kinds:
            closed |= kind & _rests(rest, kind[:, :past], trades, level)[:, None]
    return closed


def _rests(rest: np.ndarray, kind: np.ndarray, trades: np.ndarray, level: float) -> np.ndarray:
    """Whether the latest days of a kind mostly rest, and too often for the other days since."""
    later = kind[:, ::-1].cumsum(1)[:, ::-1]
    latest, others = kind & (later <= _LATEST), ~kind & trades & (later <= _LATEST)
    count, rests = latest.sum(1), (latest & rest).sum(1)
    rate = ((others & rest).sum(1) + 1) / (others.sum(1) + 2)  # Laplace's rule of succession.
    chance = special.bdtrc(np.maximum(rests, 1) - 1, np.maximum(count, 1), rate)
    return (rests >= np.maximum(_MOSTLY * count, 2)) & (chance < level)


def gaps(sold: np.ndarray) -> np.ndarray:
    """Runs of days without a sale that are too long for chance, of one item or of all at once.

    An item's run up to the last day is no gap, since it may be the end of its sales. Nor is a run
    of all items that has lasted over a week.
    """
    zero, run = sold == 0, (sold > 0).cumsum(1)
    known, zeros = np.isfinite(sold).sum(1, keepdims=True), zero.sum(1, keepdims=True)

    def log_chance(lengths: np.ndarray) -> np.ndarray:
        """The log chance that so many given days are zeros, if days could come in any order."""
        among_zeros, among_all = (
            special.gammaln(n + 1) - special.gammaln(n + 1 - lengths) for n in (zeros, known)
        )
        return among_zeros - among_all

    level = np.where(run == 0, CHANCE, _SURE)  # An item has only one launch.
    alone = (log_chance(_lengths(zero, run)) < np.log(level)) & (run < run[:, -1:])
    blank = ~(sold > 0).any(0)
    spell = np.broadcast_to((~blank).cumsum(), sold.shape)
    lengths = _lengths(zero & blank, spell)
    ended = (spell[0] < spell[0, -1]) | (lengths.max(0) <= _WEEK)
    return zero & (alone | blank & ended & (log_chance(lengths).sum(0) < np.log(_SURE)))


def _lengths(counted: np.ndarray, run: np.ndarray) -> np.ndarray:
    """For each day, how many of its run are counted. Each item numbers its own runs."""
    numbers = run + (run.shape[1] + 1) * np.arange(len(run))[:, None]
    return np.bincount(numbers.ravel(), counted.ravel())[numbers]
