"""NUTS, variational Bayes and the plug-in fit against conjugate posteriors."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from numpyro.infer import MCMC, NUTS, init_to_uniform
from numpyro.infer.autoguide import AutoNormal

import brojax as bx

SALES = np.array([1.0, 2.0, 3.0])
READINGS = np.random.default_rng(0).integers(190, 210, 20)
UNITS = 1e-10, 1.0, 10**8


def demand(sales):
    rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
    numpyro.deterministic("scale", 1 / rate)
    numpyro.sample("sales", dist.Exponential(rate), obs=sales)


def level(readings, noise=1.0):
    mean = numpyro.sample("mean", dist.Normal(0.0, 10.0))
    numpyro.sample("readings", dist.Normal(mean, noise), obs=readings)


def in_units(readings, unit):
    mean = numpyro.sample("mean", dist.Normal(0.0, 100 * unit))
    spread = numpyro.sample("spread", dist.HalfNormal(10 * unit))
    numpyro.sample("readings", dist.Normal(mean, spread), obs=readings)


def assert_fits_the_readings(draws, unit):
    assert np.mean(draws["mean"]) / unit == pytest.approx(READINGS.mean(), abs=0.2)
    assert np.mean(draws["spread"]) / unit == pytest.approx(READINGS.std(), rel=0.15)


def assert_conjugate(posterior, sales):
    exact = scipy.stats.gamma(1 + len(sales), scale=1 / (1 + sum(sales)))
    levels, report = np.array([0.05, 0.5, 0.95]), posterior.diagnostics
    below = np.mean(np.asarray(posterior.draws["rate"])[:, None] < exact.ppf(levels), 0)
    error = np.sqrt(levels * (1 - levels) / report.effective_size)
    np.testing.assert_array_less(np.abs(below - levels), 4 * error)


def test_nuts_gives_the_conjugate_posterior_and_new_data_compile_nothing(key, compilations):
    posterior = bx.nuts(key, demand, SALES)
    assert_conjugate(posterior, SALES)
    assert posterior.size >= 100_000 and set(posterior.draws) == {"rate", "scale"}
    assert "R-hat 1.00" in repr(posterior) and "0 divergences" in repr(posterior)
    other_key, other_sales = jax.random.key(1), SALES * 1e4
    with compilations() as compiled:
        other = bx.nuts(other_key, demand, other_sales)
    assert compiled == []
    assert_conjugate(other, other_sales)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bx.nuts(key, demand, SALES, target_accept_prob=0.05)
    assert any("divergent transitions" in str(w.message) for w in caught)
    assert {w.filename for w in caught} == {__file__}


def test_a_new_total_compiles_nothing(key, compilations):
    def summed(count, total):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
        numpyro.sample("total", dist.Gamma(count, rate), obs=total)

    bx.best_fit(key, summed, 3, np.float64(9))
    with compilations() as compiled:
        fit = bx.best_fit(key, summed, 3, np.float64(29))
    assert compiled == [] and fit.draws["rate"][0] == pytest.approx(3 / 30, rel=1e-3)


def test_many_data_sets_in_any_units_share_one_compilation(key, compilations):
    def model(sales, readings, unit):
        demand(sales)
        in_units(readings, unit)

    sales, units = np.array([SALES, SALES / 100, SALES, [1, -2, 3]]), np.array([*UNITS, 1.0])
    others = np.outer(units, READINGS), 100 * units
    sample = jax.jit(jax.vmap(lambda key, *data: bx.nuts(key, model, *data, num_chains=4)))
    keys = jax.random.split(key, 4)
    with compilations() as compiled:
        posteriors = jax.device_get(sample(keys, sales, *others))
        sample(keys, 2 * sales, *others)
    assert len(compiled) == 1
    for row, unit in enumerate(UNITS):
        posterior = jax.tree.map(lambda leaf, row=row: leaf[row], posteriors)
        assert_conjugate(posterior, sales[row])
        assert_fits_the_readings(posterior.draws, unit)
    assert np.isnan(posteriors.draws["rate"][3]).all()
    with pytest.raises(ValueError, match="batch of posteriors"):
        bx.Posterior(posteriors)


def test_a_finished_mcmc_object_is_a_posterior(key):
    mcmc = MCMC(NUTS(demand), num_warmup=300, num_samples=2000, progress_bar=False)
    with pytest.raises(ValueError, match="no draws yet"):
        bx.Posterior(mcmc)
    mcmc.run(key, SALES)
    assert_conjugate(bx.Posterior(mcmc), SALES)


def test_a_variational_fit_that_is_cut_short_warns(key):
    guide = functools.partial(AutoNormal, init_loc_fn=init_to_uniform(radius=50))
    with pytest.warns(UserWarning, match="still improving"):
        bx.variational(key, level, SALES, guide=guide, num_steps=100)


@pytest.mark.parametrize("fit", [functools.partial(bx.variational, num_samples=4000), bx.best_fit])
def test_no_fit_depends_on_the_unit_and_no_whole_number_wraps(key, fit):
    for unit in UNITS:
        draws = fit(key, in_units, READINGS * unit, np.array([unit * 100.0])).draws
        assert set(draws) == {"mean", "spread"}
        assert_fits_the_readings(draws, unit)


def test_a_model_that_needs_its_data_as_given(key):
    def model(frame, weights):
        codes, groups = pd.factorize(frame["shop"])
        with numpyro.plate("shops", len(groups)):
            mean = numpyro.sample("mean", dist.Normal(0.0, 1e12))
        numpyro.sample(
            "cents", dist.Normal(mean[codes], 1e8 * weights.values), obs=frame.cents.values
        )

    frame = pd.DataFrame(
        {"shop": list("aab"), "cents": np.array([5, 7, 9]) * 10**9}, index=[7, 8, 9]
    )
    weights = pd.Series({9: 1.0, 8: 1.0, 7: 100.0})
    np.testing.assert_allclose(
        bx.best_fit(key, model, frame, weights).draws["mean"], [[7e9, 9e9]], 1e-3
    )


def test_variational_bayes_is_exact_for_a_normal_and_keeps_a_simplex_and_a_hierarchy(key):
    def model(counts, effects, noise):
        level(SALES, noise)
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("counts", dist.Multinomial(100, shares), obs=counts)
        spread = numpyro.sample("spread", dist.HalfNormal(5.0))
        with numpyro.plate("groups", 8):
            group = numpyro.sample("group", dist.Normal(0, spread))
            numpyro.sample("effects", dist.Normal(group, 1), obs=effects)

    fit = bx.variational(key, model, [10, 30, 60], np.linspace(-4, 4, 8), noise=2.0)
    draws, precision = jax.device_get(fit.draws), 1 / 100 + 3 / 4
    assert draws["mean"].mean() == pytest.approx(6 / 4 / precision, abs=0.05 / precision**0.5)
    assert draws["mean"].std() == pytest.approx(precision**-0.5, rel=0.05)
    np.testing.assert_allclose(draws["shares"].mean(0), np.array([11, 31, 61]) / 103, atol=0.01)
    assert 2 < draws["spread"].mean() < 3.2


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
def test_the_best_fit_is_the_mode(key, unit):
    fit, mode = bx.best_fit(key, demand, SALES * unit), 3 / (1 + 6 * unit)
    assert fit.size == 1
    assert [fit.draws["rate"][0], 1 / fit.draws["scale"][0]] == pytest.approx([mode] * 2, rel=1e-5)


def test_a_mode_on_the_priors_bound_is_reached_from_every_start():
    def model(sales):
        rate = numpyro.sample("rate", dist.Uniform(0.51, 5.0))
        numpyro.sample("sales", dist.Exponential(rate), obs=sales)

    fits = [bx.best_fit(jax.random.key(seed), model, SALES).draws["rate"][0] for seed in range(5)]
    np.testing.assert_allclose(fits, 0.51, rtol=1e-6)


def test_data_that_bound_a_parameter_are_not_blamed():
    def model(heights):
        top = numpyro.sample("top", dist.HalfNormal(200.0))
        numpyro.sample("other", dist.Normal(3.0))
        numpyro.sample("heights", dist.Uniform(0, top), obs=heights)

    for seed in range(3):
        fit = bx.best_fit(jax.random.key(seed), model, [20.0, 70.0, 50.0]).draws
        assert (fit["top"][0], fit["other"][0]) == pytest.approx((70, 3), abs=0.02)


def test_a_model_fixed_to_float32_has_a_best_fit(key):
    def model(readings):
        drift = numpyro.sample("drift", dist.Normal(0.0, 1e3))
        _, path = jax.lax.scan(lambda at, _: (at + drift,) * 2, np.float32(0), length=3)
        numpyro.sample("readings", dist.Normal(path), obs=readings)

    assert bx.best_fit(key, model, SALES).draws["drift"][0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("fit", [bx.nuts, bx.variational, bx.best_fit])
@pytest.mark.parametrize(
    ("sales", "message"),
    [
        ([1.0, -2.0, 3.0], r"'sales' hold -2 at position \[1\]"),
        (np.array([1.0, 2.0, np.nan]), r"'sales' hold nan at position \[2\]"),
        ([], "data are empty"),
        (np.array(["1", "2"]), "arrays of numbers"),
    ],
)
def test_impossible_data_are_named(key, fit, sales, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(key, demand, sales)


def test_masked_data_are_not_blamed(key):
    def model(sales):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
        with numpyro.handlers.mask(mask=sales >= 0):
            numpyro.sample("sales", dist.Exponential(rate), obs=sales)

    fit = bx.best_fit(key, model, jnp.array([1.0, -1.0, 3.0]))
    assert fit.draws["rate"][0] == pytest.approx(2 / 5, rel=2e-3)


def test_an_acceptance_rate_in_percent_is_refused(key):
    with pytest.raises(ValueError, match="between 0 and 1"):
        bx.nuts(key, demand, SALES, target_accept_prob=95)


def test_a_model_needs_a_parameter(key):
    with pytest.raises(ValueError, match="no unknown parameter"):
        bx.nuts(key, lambda sales: numpyro.sample("sales", dist.Normal(), obs=sales), SALES)
