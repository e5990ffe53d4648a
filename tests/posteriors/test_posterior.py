"""Posteriors from draws, distributions and ArviZ data."""

import types
import warnings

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


@pytest.mark.parametrize(
    "chains",
    [
        CHAINS,
        CHAINS * [[1], [1], [1], [10]],
        np.exp(3 * scipy.signal.lfilter([1], [1, -0.9], CHAINS))[:, :1001],
        scipy.signal.lfilter([1], [1, 0.4], CHAINS),
        CHAINS.round(),
    ],
    ids=["independent", "unequal spread", "long tails", "antithetic", "ties"],
)
def test_diagnostics_match_arviz(chains):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    data, ours = (
        xarray.Dataset({"a": (("chain", "draw"), chains)}),
        bx.Posterior(chains, chains=True).diagnostics,
    )
    assert ours.r_hat == pytest.approx(float(arviz.rhat(data)["a"]), abs=1e-4)
    assert ours.bulk_size == pytest.approx(float(arviz.ess(data, method="bulk")["a"]), rel=0.03)
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert ours.tail_size == pytest.approx(float(tail["a"]), rel=0.03)


def test_chains_are_found_however_they_are_held():
    data = arviz_data(CHAINS)["posterior"][["rate"]].assign_coords(chain=range(4), draw=range(2000))
    expected, frame = bx.Posterior(data).diagnostics, data.to_dataframe()
    sources = [data["rate"].T, {"rate": data["rate"]}, data.stack(sample=("chain", "draw"))]
    for source in (*sources, frame, frame.reset_index().sample(frac=1, random_state=0)):
        assert bx.Posterior(source).diagnostics == expected


def test_an_array_of_chains_is_not_taken_for_a_few_long_draws():
    with pytest.warns(UserWarning, match=r"4 chains of 2,000 draws.*chains=True"):
        bx.Posterior({"rate": CHAINS})
    assert bx.Posterior(CHAINS, chains=True).size == 8000
    assert bx.Posterior(CHAINS, chains=False).size == 4


def test_a_bad_fit_from_elsewhere_warns_with_the_result(key):
    stuck = bx.Posterior(np.vstack([np.full(2000, 3.0), CHAINS[1:]]), chains=True)
    arguments = key, lambda key, x, theta: (x - theta) ** 2, 1.0, stuck, bx.Mean()
    with pytest.warns(UserWarning, match="chains|effective sample size"):
        assert "mixed poorly" in bx.minimize(*arguments, budget=5000).warnings[0]
    with pytest.warns(UserWarning, match="chains disagree|effective sample size"):
        bx.evaluate(*arguments, budget=5000)
