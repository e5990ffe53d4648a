"""The same promises, for every search and every way of calling it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx
from brojax.problems import Problem, backtest
from tests.quadratic import QUICK_TO_COMPILE

pytestmark = pytest.mark.filterwarnings("ignore:Too few posterior draws")

BUDGET, START = 40_000, np.array([9.0, 1.0], "f4")
DRAWS, WEIGHTS = np.array([1.0, 5.0, 15.0], "f4"), np.array([0.7, 0.2, 0.1], "f4")
MEAN, CAP = 3.2, 2.0  # With equal weights the mean would be 7.
POSTERIOR, BOX = bx.Posterior(DRAWS, weights=WEIGHTS), bx.Box(0.0, np.array([10.0, CAP], "f4"))


def cost(key, x, theta):
    """Both coordinates want the weighted mean, and the box stops the second short of it."""
    return jnp.sum((x - theta - 0.1 * jax.random.normal(key)) ** 2)


def with_load(key, x, theta):
    return {"cost": cost(key, x, theta), "load": x.sum()}


def exact(x):
    return WEIGHTS @ ((np.asarray(x) - DRAWS[:, None]) ** 2).sum(1)


SEARCHES = {
    "default": {},
    "limits": {"simulate": with_load, "limits": {"load": bx.Limit(bx.Mean(), at_most=11.0)}},
    "starts": {"starts": 3},
    "whole": {"constraint": bx.Box(0.0, BOX.high, integer=np.array([False, True]))},
    "differences": {"simulate": bx.Differences(cost)},
    "own risk": {"risk": jnp.mean},
    "autostep": {"optimizer": bx.autostep()},
    "optax": {"optimizer": optax.sgd(0.05)},
    "schedule": {"optimizer": optax.sgd(0.02), "schedule": bx.Schedule(200, 100, 2)},
    "regret": {"risk": bx.Regret(bx.Mean())},
}
SEARCHES["regret, limits, starts"] = SEARCHES["limits"] | SEARCHES["starts"] | SEARCHES["regret"]
SEARCHES["regret, optax"] = SEARCHES["regret"] | SEARCHES["optax"]


def solve(search, key):
    given = {"simulate": cost, "risk": bx.Mean(), "constraint": BOX} | SEARCHES[search]
    given |= {} if "schedule" in given else {"budget": BUDGET}
    return bx.minimize(key, x0=START, posterior=POSTERIOR, **given)


def keeps_the_promises(x, simulations=0):
    assert np.all((x >= 0) & (x <= BOX.high)), "within the set"
    assert simulations <= BUDGET, "within the budget"
    np.testing.assert_allclose(x, [MEAN, CAP], atol=0.3, err_msg="weights honoured")
    assert exact(x) <= exact(START), "no worse than the start"


@pytest.mark.parametrize("search", SEARCHES)
def test_called_directly(search, key):
    result = solve(search, key)
    keeps_the_promises(result.x, result.simulations)


@pytest.mark.parametrize("search", ["regret, optax", "schedule"])
def test_under_jit(search, key):
    """The other searches are slow to compile, and share the programs of test_under_jit.py."""
    result = jax.jit(functools.partial(solve, search), compiler_options=QUICK_TO_COMPILE)(key)
    keeps_the_promises(result.x, result.simulations)


def score(x, later):
    return (x[0] - later) ** 2


def test_as_many_groups_each_with_its_own_bounds(key):
    caps = np.linspace(0.5, CAP, 13)

    def make(past):
        box = bx.Box(0.0, np.array([10.0, past[-1]]))
        return Problem(cost, START, box, posterior=POSTERIOR, score=score)

    found = backtest(key, make, caps, window=1, horizon=1, budget=BUDGET)
    x = np.asarray(found.x[1])  # Under the mean.
    np.testing.assert_allclose(x[:, 0], MEAN, atol=0.3)
    np.testing.assert_allclose(x[:, 1], caps[:-1], rtol=1e-6)
    assert np.all(np.asarray(found.x)[..., 1] <= caps[:-1] * (1 + 1e-6))


def test_in_step_as_on_an_accelerator(key, monkeypatch):
    """There, the members' runs share tiles, and each must still get its own."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    draws, keys = DRAWS + np.arange(3, dtype="f4")[:, None], jax.random.split(key, 3)

    def risk(key, draws):
        posterior = bx.Posterior(draws, weights=WEIGHTS)
        return bx.evaluate(key, lambda *run: cost(*run), START, posterior, bx.Mean(), budget=2_000)

    found = jax.jit(jax.vmap(risk), compiler_options=QUICK_TO_COMPILE)(keys, draws).value
    np.testing.assert_allclose(found, [exact(START - shift) for shift in range(3)], rtol=0.01)
