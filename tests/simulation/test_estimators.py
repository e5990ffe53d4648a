"""The likelihood ratio and differences, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx

THETAS = jnp.full(64, 0.3)


def slopes(key, estimator, x):
    """The mean slope over independent scenarios, and its standard error."""
    _, grads = bx.nested_value_and_grad(estimator, 512, shared_noise=False)(key, x, THETAS)
    return grads.mean(0), grads.std(0, ddof=1) / len(THETAS) ** 0.5


def test_likelihood_ratio_is_unbiased_and_ignores_a_constant(key):
    def sale(constant, key, price, theta):
        chance = jnp.exp(-theta * price)
        sold = jax.random.bernoulli(key, chance)
        return constant - price * sold, jax.scipy.stats.bernoulli.logpmf(sold, chance)

    plain, shifted = (
        slopes(key, bx.LikelihoodRatio(jax.tree_util.Partial(sale, c)), 2.0) for c in (0.0, 1e3)
    )
    assert plain[0] == pytest.approx(-0.4 * np.exp(-0.6), abs=4 * float(plain[1]))
    np.testing.assert_allclose(shifted, plain, rtol=0.01)


@pytest.mark.parametrize("dimension", [2, 7])
def test_differences_see_steps(key, dimension):
    def late(key, x, theta):
        return jnp.sum(jnp.arange(dimension) * (jax.random.uniform(key, x.shape) > x))

    mean, error = slopes(key, bx.Differences(late, width=0.2), jnp.full(dimension, 0.5))
    # Past four coordinates, the scenarios of a run share its random choice of probes.
    choice = np.arange(dimension) * np.sqrt(max(dimension / 4 - 1, 0) / 512)
    assert np.all(np.abs(mean + np.arange(dimension)) <= 4 * np.hypot(error, choice))


def test_differences_stay_inside_the_set(key):
    estimator = bx.Differences(lambda key, x, theta: jnp.sqrt(x), 0.25, bx.Box(0.0))
    assert slopes(key, estimator, 0.0)[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("wrap", "message"), [(bx.Differences, "a width"), (bx.LikelihoodRatio, "log_prob")]
)
def test_misuse_is_explained(key, wrap, message):
    with pytest.raises(ValueError, match=message):
        slopes(key, wrap(lambda key, x, theta: x), 1.0)
