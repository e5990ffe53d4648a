"""Posteriors from draws, distributions and ArviZ data."""

import types

import chex
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.signal
import scipy.stats
import xarray

import brojax as bx
from tests import quadratic

CHAINS = np.random.default_rng(0).normal(size=(4, 2000))


def arviz_data(rate, diverging=()):
    """The layout that ArviZ gives to draws from PyMC and Stan."""
    axes, flags = ("chain", "draw"), np.isin(np.arange(rate.size), diverging).reshape(rate.shape)
    pair = ("side", "draw", "chain"), np.stack([rate.T, -rate.T])
    return {
        "posterior": xarray.Dataset({"rate": (axes, rate), "pair": pair}),
        "sample_stats": xarray.Dataset({"diverging": (axes, flags)}),
    }


def from_chains(*args):
    return bx.Posterior(xarray.DataTree.from_dict(arviz_data(*args)))


def test_resampling_is_uniform_and_keeps_each_draw_whole(key):
    posterior = bx.Posterior({"a": [0, 1, 2], "b": (np.array([[0, 0], [1, 10], [2, 20]]),)})
    drawn = jax.device_get(jax.jit(lambda: posterior.sample(key, 3000))())
    np.testing.assert_array_equal(drawn["b"][0], np.outer(drawn["a"], [1, 10]))
    assert scipy.stats.chisquare(np.bincount(drawn["a"], minlength=3)).pvalue > 1e-3


def test_distributions_are_sampled_afresh_and_independently(key):
    posterior = bx.Posterior({"a": dist.Normal(1.0, 2.0), "b": dist.Normal(np.zeros(2), 1.0)})
    drawn = jax.device_get(jax.jit(lambda p: p.sample(key, 4000))(posterior))
    assert posterior.size is None and drawn["b"].shape == (4000, 2)
    assert scipy.stats.kstest(drawn["a"], scipy.stats.norm(1, 2).cdf).pvalue > 1e-3
    quadratic.assert_centred(drawn["a"] * drawn["b"].ravel()[:4000], 0)
    chex.assert_trees_all_equal(posterior.mean().draws, {"a": np.ones(1), "b": np.zeros((1, 2))})


def test_the_mean_is_a_known_theta_with_whole_numbers_kept():
    known = bx.Posterior({"rate": [1.0, 2.0, 6.0], "servers": [1, 2, 2]}).mean()
    assert repr(known) == "Known θ: rate = 3, servers = 2"


@pytest.mark.parametrize(
    "wrap",
    [xarray.DataTree.from_dict, lambda g: types.SimpleNamespace(**g), lambda g: g["posterior"]],
    ids=["tree", "groups as attributes", "one group"],
)
def test_arviz_data_are_flattened_by_dimension_name(wrap):
    draws = bx.Posterior(wrap(arviz_data(CHAINS))).draws
    expected = {"rate": CHAINS.ravel(), "pair": np.outer(CHAINS, [1, -1])}
    chex.assert_trees_all_close(draws, expected)


def test_diagnostics_match_an_autoregression():
    report = from_chains(scipy.signal.lfilter([1], [1, -0.5], CHAINS)).diagnostics
    assert report.effective_size == pytest.approx(CHAINS.size * 0.5 / 1.5, rel=0.2)
    assert report.problems == ()


@pytest.mark.parametrize(
    ("chains", "diverging", "message"),
    [
        (CHAINS + np.arange(4)[:, None], (), "chains disagree"),
        (CHAINS[:, :50], (), "effective sample size is only"),
        (CHAINS, (3, 5), "2 divergent transitions"),
        (np.ones((4, 50)), (), "chains disagree"),
    ],
)
def test_poor_chains_print_a_warning(chains, diverging, message):
    assert message in repr(from_chains(chains, diverging))


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"a": np.ones(3), "b": np.ones(4)}, r"unequal lengths: draws\['a'\] has 3, .* has 4"),
        ({"a": []}, "empty"),
        ({}, "empty"),
        (None, "empty"),
        ({"a": 1.0}, r"write \[value\]"),
        ({"a": [1.0, np.nan]}, r"draws\['a'\] has a NaN or infinity in draw 1"),
        ({"a": ["low"]}, "arrays of numbers"),
        ({"a": dist.Normal(), "b": np.ones(3)}, "only distributions or only draws"),
        (xarray.Dataset({"a": ("row", np.ones(3))}), "chain and draw"),
    ],
)
def test_bad_draws_are_named(draws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bx.Posterior(draws)
