import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import brojax as bx
from brojax.solve import each

THETA = dist.Normal(2.0, 0.1)


def bowl(key, x, theta, heat):
    return (x - theta * heat - jax.random.normal(key)) ** 2


def test_each_condition_gets_its_own_decision_across_chunks(key, monkeypatch):
    monkeypatch.setattr(each, "_RUNS", 3 * 2**16)
    heat = np.arange(1.0, 8.0)
    found = bx.minimize_each(
        key, bowl, 1, THETA, bx.Mean(), bx.Box(0, 11), given=heat, budget=2**16
    )
    assert found.x == pytest.approx(np.minimum(2 * heat, 11), abs=0.15)
    assert found.estimate.value == pytest.approx(1 + heat**2 / 100 + (found.x - 2 * heat) ** 2, 0.1)
    assert found.converged.all()


def test_whole_numbers_under_a_tail_risk(key):
    def cost(key, x, theta, day):
        return x - day["price"] * jnp.minimum(x, theta * day["size"])

    days = {"price": np.array([4.0, 2.0]), "size": np.array([100.0, 500.0])}
    whole, start = bx.Box(0, np.inf, integer=True), lambda day: day["size"]
    found = bx.minimize_each(key, cost, start, THETA, bx.CVaR(0.8), whole, given=days)
    exact = days["size"] * stats.norm.ppf(0.2 * (1 - 1 / days["price"]), 2, 0.1)
    assert found.x == pytest.approx(exact, abs=1.5)
    assert (found.x % 1 == 0).all()


def test_a_search_that_starts_within_rounding_of_the_best_vertex_ends(key):
    def loss(key, weights, theta, gains):
        return -theta * gains @ weights

    gains = np.array([[0.019, 0.002, 0.009, 0.0004], [0.0185, 0.002, 0.0097, 0.0005]])
    start = np.array([1, 0, 2.3e-12, 0])
    found = bx.minimize_each(key, loss, start, THETA, bx.Mean(), bx.Simplex(), given=gains)
    assert found.x == pytest.approx(np.eye(4)[[0, 0]], abs=1e-6)
    assert found.converged.all()


@pytest.mark.parametrize(
    ("given", "message"),
    [(np.array([1, np.nan]), "NaN or infinity in row 1"), ((np.ones(2), np.ones(3)), "a row for")],
)
def test_faulty_conditions_are_refused(key, given, message):
    with pytest.raises(ValueError, match=message):
        bx.minimize_each(key, bowl, 1.0, THETA, bx.Mean(), given=given)
