import jax.numpy as jnp
import numpy as np
import pytest

from brojax.problems.histogram import Histogram

RNG = np.random.default_rng(0)
COUNTS = RNG.negative_binomial(0.7, 0.1, 200).astype(float)  # Overdispersed, a fifth of them zero.
AMOUNTS = RNG.lognormal(3, 1, 100_000)


def test_few_values_are_kept_exactly():
    histogram = Histogram.of(COUNTS)
    mean, variance = histogram.moments(histogram.best_fit())
    np.testing.assert_allclose([*mean, *variance], [COUNTS.mean(), COUNTS.var()])
    assert histogram.best_fit()[0, histogram.high == 0] == (COUNTS == 0).mean()


def test_many_values_keep_their_mean_and_quantiles():
    histogram = Histogram.of(AMOUNTS)
    [frequencies], levels = histogram.best_fit(), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    assert histogram.moments(frequencies)[0] == pytest.approx(AMOUNTS.mean())
    seen = histogram.observed > 0
    widths = (histogram.high - histogram.low)[seen]
    shares = (np.quantile(AMOUNTS, levels)[:, None] - histogram.low[seen]) / widths
    np.testing.assert_allclose(shares.clip(0, 1) @ frequencies[seen], levels, atol=0.002)


@pytest.mark.parametrize("data", [COUNTS, AMOUNTS])
def test_the_posterior_of_the_mean_has_the_usual_standard_error(data):
    histogram = Histogram.of(data)
    means, _ = histogram.moments(histogram.posterior())
    assert means.std() == pytest.approx(data.std() / np.sqrt(data.size), rel=0.05)


def test_counts_are_simulated_as_counts(key):
    histogram = Histogram.of(COUNTS)
    assert not np.any(histogram.within(key, jnp.arange(histogram.low.size)) % 1)
