import dataclasses

import jax
import numpy as np
import numpyro
import pytest

import brojax as bx
from benchmarks import exact
from brojax.problems import market
from tests.problems.checks import assert_mean_cost


def arrivals(rows, prices):
    rng = np.random.default_rng(0)
    price, is_provider = rng.uniform(*prices, rows).round(2), rng.random(rows) < 0.5
    demand, supply = exact.market_rates(price, *exact.TRUE_THETA)
    gap = rng.exponential(1 / np.where(is_provider, supply, demand))
    return {"side": np.where(is_provider, "provider", "customer"), "price": price, "gap": gap}


@pytest.mark.parametrize("price", [8.0, 20.4697])
def test_the_simulator_has_the_exact_mean(price):
    theta = dict(zip(("customer", "provider"), exact.TRUE_THETA, strict=True))
    assert_mean_cost(market.simulate, price, theta, exact.market_cost(price, *exact.TRUE_THETA))


def test_100_000_rows_at_thousands_of_prices_match_quadrature(key, table):
    data = arrivals(100_000, (5, 40))
    problem = market.problem(table(**data))
    posterior = problem.infer(key)
    draws = posterior.draws
    assert not posterior.diagnostics.problems
    truth = dict(zip(("customer", "provider"), exact.TRUE_THETA, strict=True))

    @jax.jit
    @jax.vmap
    def model_density(theta):
        return numpyro.infer.util.log_density(problem.model, problem.data, {}, truth | theta)[0]

    for index, side in enumerate(("customer", "provider")):
        rows, grid = data["side"] == side, exact.TRUE_THETA[index] * np.linspace(0.96, 1.04, 101)
        rate = exact.market_rates(data["price"][rows], grid[:, None], grid[:, None])[index]
        log_density = (np.log(rate) - rate * data["gap"][rows]).sum(1)
        weights = np.exp(log_density - log_density.max())
        mean = np.average(grid, weights=weights)
        deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert np.mean(draws[side]) == pytest.approx(mean, abs=deviation / 4)
        assert np.std(draws[side]) == pytest.approx(deviation, rel=0.05)
        assert problem.plug_in[side] == pytest.approx([mean], abs=deviation / 2)
        modelled = jax.nn.softmax(model_density({side: grid}))  # What NUTS would sample.
        np.testing.assert_allclose(modelled, weights / weights.sum(), atol=0.01)


def test_options_for_nuts_send_the_model_to_it(key, monkeypatch):
    monkeypatch.setattr(bx, "nuts", lambda key, model, *data, **options: (model, options))
    problem = dataclasses.replace(market.problem(), nuts_options={"num_chains": 2})
    assert problem.infer(key) == (market.model, {"num_chains": 2})


def test_gaps_in_another_unit_draw_a_warning(table):
    data = arrivals(200, (10, 10))
    with pytest.warns(UserWarning, match="Check the units of price and gap"):
        market.problem(table(**data | {"gap": 3600 * data["gap"]}))


def test_a_missing_side_draws_a_warning(table):
    with pytest.warns(UserWarning, match="no provider rows"):
        market.problem(table(side=["customer"], price=[10], gap=[0.03]))
