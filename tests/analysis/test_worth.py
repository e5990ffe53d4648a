"""Savings, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import brojax as bx
from benchmarks import worth


def assert_holds(estimate, exact, total):
    assert abs(estimate.value - exact) < 0.06 * total
    assert estimate.low - 0.01 * total <= exact <= estimate.high + 0.01 * total


@pytest.mark.parametrize("case", ["Mean()", "CVaR(0.9)", "two options"])
def test_the_known_answers(case):
    found = worth.figures(case, 0, 600_000)
    for *ends, exact in found.values():
        assert_holds(bx.Estimate(*ends, 0), exact, found["all"][3])


def noisy(key, x, theta):
    return x**2 / 2 - x * (theta["a"] + jax.random.normal(key))


def test_an_input_teaches_about_those_that_depend_on_it(key):
    first, second, third = np.random.default_rng(0).normal(size=(3, 20_000))
    draws = pd.DataFrame({"a": first**2 + second, "b": first, "c": second / 2 + third})
    groups = {"b": "b", "c": ["c"], "both": ["b", "c"]}
    found = bx.value_of_information(
        key, noisy, 1.0, draws, bx.Mean(), groups=groups, budget=3_000_000
    )
    for name, exact in {"b": 1.0, "c": 0.1, "both": 1.1}.items():
        assert_holds(found.inputs[name], exact, 1.5)
    assert found.total.simulations < 3_000_000 / 4 and "all of θ" in repr(found)


def linear(key, x, theta):
    return -x @ theta


@pytest.mark.parametrize(
    ("constraint", "exact"),
    [
        (bx.Simplex(), np.pi**-0.5),
        (bx.Ball(), (np.pi / 2) ** 0.5),
        (bx.Box(0, 1, integer=True) & bx.Linear(jnp.sum, 1, 1), np.pi**-0.5),
    ],
    ids=["simplex", "ball", "whole"],
)
def test_each_kind_of_set(key, constraint, exact):
    settings = linear, np.array([1.0, 0]), dist.Normal(np.array([0.02, 0])), bx.Mean(), constraint
    found = bx.value_of_information(key, *settings, groups={}, budget=400_000)
    assert_holds(found.total, exact, exact)


def test_a_dominated_option_hides_no_saving(key):
    def cost(key, option, theta):
        return jnp.stack([0.0, 9.0, 0.02 + theta])[option.astype(int)]

    settings = cost, 2, dist.Normal(), bx.Mean(), bx.Box(0, 2, integer=True)
    found = bx.value_of_information(key, *settings, budget=100_000).total
    assert found.value == pytest.approx(0.389, abs=0.02)


def test_a_cost_with_a_jump(key):
    def fined(key, x, theta):
        return x + 10.0 * (theta + jax.random.normal(key) > x)

    known = dist.Normal(20.0, 1.0)
    least = [
        (np.arange(0, 5, 0.001) + 10 * stats.norm.sf(np.arange(0, 5, 0.001) / s)).min()
        for s in (2**0.5, 1)
    ]
    found = bx.value_of_information(
        key, bx.Differences(fined), 22.0, known, bx.Mean(), bx.Box(19.0), budget=1_000_000
    )
    assert found.total.low < least[0] - least[1] < found.total.high < 2 * found.total.low


def test_weights_that_collapse_are_reported(key):
    settings = linear, np.zeros(12), dist.Normal(np.zeros(12) + 0.1), bx.Mean(), bx.Box(-1, 1)
    with pytest.warns(UserWarning, match="draws keep any weight"):
        found = bx.value_of_data(key, *settings, observe=dist.Normal, sizes=[0, 30], budget=60_000)
    assert found.value[0] == 0 < found.value[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sizes": [1]}, "Give observe="), ({"sizes": [0.5], "observe": dist.Normal}, "whole number")],
)
def test_bad_requests_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        bx.value_of_data(key, worth.bowl, 1.0, dist.Normal(), bx.Mean(), **options)
    with pytest.raises(ValueError, match=r"entries: \['a'\]"):
        bx.value_of_information(key, noisy, 1.0, {"a": [1.0, 2.0]}, bx.Mean(), groups={"g": ["z"]})
