"""Savings where the draws are few, weighted, tangled or rare, or the cost has several minima."""

import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx

pytestmark = pytest.mark.filterwarnings("ignore:Too few posterior draws")
SHARE = bx.Mean(), bx.Box(0.0, 1.0)


def normals(names, count):
    return dict(zip(names, np.random.default_rng(1).normal(size=(len(names), count)), strict=True))


def net(key, x, theta):
    return -x * theta["net"]


def saving(key, draws, group, cost=net):
    groups = {"group": group}
    found = bx.value_of_information(key, cost, 0.5, draws, *SHARE, groups=groups, budget=1_500_000)
    return found.inputs["group"]


def assert_holds(estimate, exact, reach):
    assert estimate.low <= exact <= estimate.high < estimate.low + 2 * reach


@pytest.mark.parametrize("count", [60, 200, 1000])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_unused_input_is_worth_nothing(key, count, weighted):
    weights = np.random.default_rng(2).gamma(9.0, size=count) if weighted else None
    found = saving(key, bx.Posterior(normals(["net", "junk"], count), weights=weights), "junk")
    assert found.low == 0 and found.value < 0.06


def test_a_handful_of_draws_is_a_list_and_says_so(key):
    with pytest.warns(UserWarning, match="list of scenarios"):
        saving(key, normals(["net", "junk"], 20), "junk")


def test_a_tree_of_scenarios_is_exact(key):
    signal, gain = (axis.ravel() for axis in np.mgrid[:8, :8])
    weights = 1.0 + 8 * (signal == gain)
    posterior = bx.Posterior({"net": gain - 3.4, "junk": 1.0 * signal}, weights=weights)
    assert_holds(saving(key, posterior, "junk"), 0.45, 0.1)


def test_weights_can_make_inputs_depend_on_each_other(key):
    draws = normals(["net", "junk"], 20_000)
    posterior = bx.Posterior(draws, weights=np.exp(-((draws["net"] - draws["junk"]) ** 2) / 2))
    assert_holds(saving(key, posterior, "junk"), (1 / 6) ** 0.5 / (2 * np.pi) ** 0.5, 0.03)


def test_a_group_of_four_sees_products(key):
    draws = normals("abcd", 8000)
    found = saving(key, draws | {"net": draws["a"] * draws["b"]}, list("abcd"))
    assert_holds(found, 1 / np.pi, 0.05)


def test_a_dependence_that_the_fit_misses_is_reported(key):
    draws = normals("abcde", 8000)
    with pytest.warns(UserWarning, match="may be far too low"):
        saving(key, draws | {"net": draws["a"] * draws["b"] * draws["c"]}, list("abcde"))


def insure(key, cover, disaster):
    return cover + (1 - cover) * 5000.0 * disaster


@pytest.mark.parametrize(
    "posterior",
    [
        bx.Posterior([0.0, 1.0], weights=[1 - 1e-4, 1e-4]),
        1.0 * (np.arange(10_000) == 77),
        (np.arange(10_000) == 77) + np.linspace(-1e-6, 1e-6, 10_000),
    ],
    ids=["weighted", "repeated", "distinct"],
)
def test_a_rare_scenario_counts(key, posterior):
    found = bx.value_of_information(key, insure, 0.5, posterior, *SHARE, budget=400_000).total
    assert found.value == pytest.approx(0.5, abs=0.02) and found.low < 0.5 < found.high


def test_data_can_reveal_a_rare_scenario(key):
    posterior = bx.Posterior([0.0, 1.0], weights=[1 - 1e-4, 1e-4])
    options = {"observe": lambda t: dist.Normal(t, 0.01), "sizes": [1], "budget": 4_000_000}
    found = bx.value_of_data(key, insure, 0.5, posterior, *SHARE, **options)
    assert found.value[0] == pytest.approx(0.5, abs=0.02)


def test_a_scenario_too_rare_for_the_budget_is_reported(key):
    draws = {"net": np.array([-1.0, -1.0, 5e7]), "junk": np.array([0.0, 1.0, 1.0])}
    with pytest.warns(UserWarning, match="too rare"):
        saving(key, bx.Posterior(draws, weights=[1, 1, 1e-8]), "junk")


@pytest.mark.parametrize(("fixed", "start"), [(30.0, 10.0), (70.0, 0.0)])
def test_a_fixed_cost_is_weighed_against_doing_nothing(key, fixed, start):
    def launch(key, x, theta):
        return fixed * (x > 0) + x**2 / 2 - x * theta

    market = np.random.default_rng(1).normal(10, 4, 6000).clip(0)
    exact = (market**2 / 2 - fixed).clip(0).mean() - max(market.mean() ** 2 / 2 - fixed, 0)
    settings = bx.Differences(launch), start, market, bx.Mean(), bx.Box(0.0, 30.0)
    found = bx.value_of_information(key, *settings, budget=600_000).total
    assert found.value == pytest.approx(exact, rel=0.03)


def test_the_other_well_is_found(key):
    def wells(key, x, theta):
        return 20 * (x**2 - 1) ** 2 - x * theta

    found = bx.value_of_information(key, wells, 1.0, dist.Normal(), bx.Mean(), budget=200_000)
    assert found.total.value == pytest.approx((2 / np.pi) ** 0.5, rel=0.03)
