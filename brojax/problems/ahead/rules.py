"""Two rules of thumb for ordering, which a model of demand has to beat.

Each turns sales by item and day into equally likely demands, by item and coming day and on a last
axis. NaN stands for a day that is unknown.
"""

import numpy as np


def flat(sold: np.ndarray, days: int) -> np.ndarray:
    """The plug-in: every coming day is like one of the last 28."""
    return sold[:, None, -28:].repeat(days, 1)


def eight_weeks(sold: np.ndarray, days: int) -> np.ndarray:
    """Each weekday's mean over eight weeks, plus any of the 56 residuals."""
    padded = np.pad(sold, ((0, 0), (56, 0)), constant_values=np.nan)[:, -56:].reshape(-1, 8, 7)
    means = mean(padded, 1)
    means = np.where(np.isnan(means), mean(means, 1)[:, None], means)
    residuals = (padded - means[:, None]).reshape(-1, 1, 56)
    return (means[:, np.arange(days) % 7, None] + residuals).clip(0)


def critical_fractile(demands: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The order of least mean cost over these demands, or 0 if none is known."""
    rank = np.isfinite(demands).sum(-1) * (1 - prices[..., 0] / prices[..., 1])
    places = np.ceil(rank - 1e-9).astype(int).clip(1) - 1
    return np.nan_to_num(np.take_along_axis(np.sort(demands), places[..., None], -1)[..., 0])


def mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of the known values, or NaN where none is known."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)
