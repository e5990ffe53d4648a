"""How well Markov chains mixed, by the measures of Vehtari et al. (2021, arXiv 1903.08008)."""

import dataclasses

import numpy as np
from numpyro.diagnostics import gelman_rubin
from scipy import special

# That paper's limits on R-hat and on the effective sample size.
_MOST_R_HAT = 1.01
_LEAST_SIZE = 400
_SHORTEST = 4  # Draws in a chain, so that each half has a variance.


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """How well Markov chains mixed. Each figure is the worst over θ.

    Attributes:
        r_hat: Split, rank-normalized and folded.
        effective_size: The lesser of `bulk_size` and `tail_size`.
        tail_size: For the 5% and 95% quantiles, near which VaR and CVaR look.
    """

    r_hat: float
    effective_size: float
    divergences: int
    bulk_size: float = np.nan
    tail_size: float = np.nan

    @property
    def problems(self) -> tuple[str, ...]:
        """What is poor, in plain words."""
        found = []
        if not self.r_hat <= _MOST_R_HAT:
            found.append(
                f"The chains disagree (R-hat is {self.r_hat:.3f}, above {_MOST_R_HAT}), so the "
                "draws may not follow the posterior. Raise num_warmup, or check that the data "
                "determine every parameter."
            )
        if not self.effective_size >= _LEAST_SIZE:
            found.append(
                f"The effective sample size is only {self.effective_size:.0f}, below "
                f"{_LEAST_SIZE}. Raise num_samples, or rescale the model's parameters."
            )
        if self.divergences:
            found.append(
                f"NUTS had {self.divergences} divergent transitions, so it may miss part of the "
                "posterior. Raise target_accept_prob, or reparameterize the model."
            )
        return tuple(found)


def diagnose(table: np.ndarray, divergences: int) -> Diagnostics:
    """The diagnostics of draws that are indexed by coordinate, chain and draw."""
    table = table[np.ptp(table, axis=(1, 2)) > 0]  # Constants have nothing to mix.
    if table.shape[2] < _SHORTEST or not table.size:
        return Diagnostics(np.nan, np.nan, divergences)
    with np.errstate(all="ignore"):
        r_hats, bulks, tails = zip(*map(_measures, table), strict=True)
    bulk, tail = float(min(bulks)), float(min(tails))
    return Diagnostics(float(max(r_hats)), min(bulk, tail), divergences, bulk, tail)


def _measures(chains: np.ndarray) -> tuple[float, float, float]:
    """R-hat, and the effective sizes of the bulk and the tails, for one coordinate."""
    chains = chains.astype(float)
    length = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    low, median, high = np.quantile(chains, [0.05, 0.5, 0.95])
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - median))
    r_hat = np.fmax(gelman_rubin(scores), gelman_rubin(folded))
    return r_hat, _effective_size(scores), min(_effective_size(halves <= q) for q in (low, high))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile at each value's rank, with the paper's offsets of 3/8 and 1/4."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2  # Ties share their mean rank.
    return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[place].reshape(values.shape)


def _effective_size(chains: np.ndarray) -> float:
    """The effective sample size, by Geyer's (1992) sum of autocorrelations.

    They are summed in pairs, while those are positive and falling. NumPyro's function lacks the
    last term and the cap below, and so overstates the size of antithetic chains, as NUTS can give.
    """
    length, means = chains.shape[1], chains.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:length] / length
    total = covariances[0] + means.var(ddof=1)
    if not total > 0:
        return chains.size
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / total
    pairs = np.append(1, correlations[1 : length // 2 * 2]).reshape(-1, 2)
    kept = np.minimum.accumulate(np.maximum(pairs.sum(1), 0))
    time = 2 * kept.sum() - 1 + pairs[kept == 0][:1, 0].clip(0).sum()  # And half the next pair.
    return chains.size / max(time, 1 / np.log10(chains.size))
