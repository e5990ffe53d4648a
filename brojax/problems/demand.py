"""The posterior of daily demand, also when stock-outs hid some of it.

A day that sold out says only that demand was at least the sales. Each bin's hazard, the chance
that demand stops there once it has got so far, then has a beta posterior, as in a Kaplan–Meier
estimate. Its prior follows a gamma distribution fitted to all the days, with that fit's own
uncertainty, and so decides the tail that no day showed.
"""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

from brojax.problems.builtin import draws_for
from brojax.problems.histogram import SIZE, Histogram
from brojax.records.record import Record, is_whole

_PRIOR_DAYS = 10  # What the gamma is worth in each bin, against the days that reached it.
_STOCKS = 8  # The most different stocks that get an edge of their own.
_TINY = 1e-300  # In place of a probability of zero, which has no logarithm.


def learn(record: Record) -> tuple[Histogram, dict[str, Any]]:
    """The bins, and the fields of a `Problem` that say what is known of their probabilities."""
    sold, out = record.values.T
    fields: dict[str, Any] = {
        "record": record,
        "unit": f"{record.period}s",
        "period": f"a {record.period}",
        "smooth": False,
    }
    if out.any():
        bins, posterior, plug_in = _censored(sold, out > 0, draws_for(record))
        fields["observe"] = jax.tree_util.Partial(_one_day)
    else:
        bins = Histogram.of(sold).padded() if record.part else Histogram.of(sold)
        posterior, plug_in = bins.posterior(0, draws_for(record)), bins.best_fit()
        fields["imagine"] = bins.imagine
    inputs = {"demand": range(bins.low.size)}
    return bins, fields | {"posterior": posterior, "plug_in": plug_in, "inputs": inputs}


def _one_day(theta: jax.Array) -> dist.Distribution:
    return dist.Categorical(theta / theta.sum())


def _censored(
    sold: np.ndarray, out: np.ndarray, draws: int
) -> tuple[Histogram, np.ndarray, np.ndarray]:
    """The bins, and the posterior and best fit of their probabilities, if some days sold out."""
    if not sold[~out].any():
        raise ValueError(
            "Every day with sales sold out, so the data set no limit to demand. Stock more for "
            "some days, and then decide again."
        )
    whole, scale = is_whole(sold), sold[sold > 0].mean()
    slack = 0.5 if whole else 1e-9 * scale  # A bin starts this far below its least value.
    # Quantiles for the edges. They crowd towards both ends, as a `Histogram`'s bins do.
    levels = np.sin(np.linspace(0, np.pi / 2, SIZE - _STOCKS - 2)[1:-1]) ** 2

    def edges_at(points: np.ndarray) -> np.ndarray:
        """The bins' least values: these points, zero, and the commonest stocks."""
        stocks, counts = np.unique(sold[out], return_counts=True)
        points = np.r_[0, 2 * slack, stocks[np.argsort(-counts)[:_STOCKS]], points]
        return np.unique(points.round() if whole else points)

    def tally(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each bin, the days whose demand ended in it, and those that sold out in it."""
        places = np.searchsorted(edges, sold, "right") - 1
        ended = np.bincount(places[~out], minlength=len(edges))
        return ended, np.bincount(places[out], minlength=len(edges))

    rough = edges_at(np.quantile(sold, levels[::3]))
    fits, weights = _gammas(np.maximum(rough - slack, 0) / scale, *tally(rough))
    shape, mean = fits[:, weights.argmax()]
    edges = edges_at(scale * special.gammaincinv(shape, np.append(levels, 0.9999)) * mean / shape)
    ended, passed = tally(edges)
    beyond = np.cumsum((ended + passed)[::-1])[::-1] - ended - passed
    rng = np.random.default_rng(0)
    chosen, which = np.unique(rng.choice(len(weights), draws, p=weights), return_inverse=True)
    survival = _survival(
        np.c_[fits[:, chosen], [shape, mean]], np.maximum(edges - slack, 0) / scale
    )
    prior = 1 - np.c_[survival[:, 1:], np.zeros(len(survival))] / survival
    prior[:, 0] = (ended[0] + 0.5) / (ended[0] + beyond[0] + 1)
    stops, goes = ended + _PRIOR_DAYS * prior, beyond + _PRIOR_DAYS * (1 - prior)

    def probabilities(hazards: np.ndarray) -> np.ndarray:
        hazards[:, -1] = 1
        reached = np.c_[np.ones(len(hazards)), np.cumprod(1 - hazards[:, :-1], 1)]
        return np.pad(reached * hazards, [(0, 0), (0, SIZE - len(edges))])

    posterior = probabilities(rng.beta(stops[which] + 1e-9, goes[which] + 1e-9))
    ends = np.append(edges[1:], edges[-1] + 2 * slack)
    low, high = np.maximum(edges - 0.99 * slack, 0), ends - 1.01 * slack
    bins = Histogram(low, high, ended.astype(float), 0 * low, whole).padded()
    return bins, posterior, probabilities(stops[-1:] / (stops + goes)[-1:])


def _gammas(
    edges: np.ndarray, ended: np.ndarray, passed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shapes and means for the days with sales, and their posterior, on a grid that closes in."""
    low, high = np.array([-2.0, -2.0]), np.array([6.0, 3.0])
    for _ in range(3):
        logs = np.reshape(np.meshgrid(*np.linspace(low, high, 24).T), (2, -1))
        survival = _survival(np.exp(logs), edges)
        masses = np.maximum(-np.diff(survival, append=0), _TINY)
        density = np.log(masses[:, 1:]) @ ended[1:] + np.log(survival) @ passed
        # Normal priors on the log shape, and on the log of the mean over that of the sales.
        density -= ((logs[0] - 1) / 1.5) ** 2 / 2 + logs[1] ** 2 / 2
        kept, step = logs[:, density > density.max() - 8], (high - low) / 23
        low, high = kept.min(1) - step, kept.max(1) + step
    return np.exp(logs), special.softmax(density)


def _survival(fits: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """By gamma and edge, the chance of demand beyond that edge."""
    shape, mean = fits[..., None]
    return np.maximum(special.gammaincc(shape, edges * shape / mean), _TINY)
