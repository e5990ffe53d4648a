"""Regret, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx


def shifted(key, x, theta):
    return (x - theta - jax.random.normal(key)) ** 2 + 100 * theta


def test_regret_ignores_what_no_decision_can_change(key):
    regret, known = bx.Regret(bx.CVaR(0.9)), dist.Normal()
    found = bx.minimize(key, shifted, 1.0, known, regret, budget=600_000)
    assert abs(found.x) < 0.04 and found.simulations <= 600_000
    scored = bx.evaluate(key, shifted, 0.0, known, regret, budget=600_000)
    assert scored.low < 4.3929 < scored.high < 5  # The mean of the top tenth of a χ².
    rows = bx.compare(key, shifted, 1.0, known, alphas=[0.9], risks=[regret], budget=100_000)
    assert (
        rows.labels[-1] == "Regret(CVaR(0.9))"
        and abs(rows.results[-1].x) < 0.2 < rows.results[-2].x
    )


def linear(key, x, theta):
    return -x @ theta


def test_regret_is_against_the_best_feasible_decision(key):
    known, regret = (
        bx.Posterior(np.array([[1.0, 0], [0, 3]]), weights=[1, 3]),
        bx.Regret(bx.WorstCase()),
    )
    found = bx.minimize(key, linear, np.ones(2) / 2, known, regret, bx.Simplex(), budget=100_000)
    np.testing.assert_allclose(found.x, [0.25, 0.75], atol=1e-3)
    with pytest.raises(ValueError, match="regret is infinite"):
        bx.evaluate(key, linear, found.x, known, regret)


def missed(key, x, theta):
    return jnp.hypot(1, x["wide"] - theta) + (1e4 * x["fine"] - 1) ** 2 + 5 * theta


@pytest.mark.parametrize("wide", [3.0, 1e5])
def test_regret_does_not_depend_on_the_start_or_the_units(key, wide):
    draws, box = np.linspace(-2, 2, 2001), bx.Box(-1e3, 1e6)
    start, risk = {"wide": wide, "fine": 3e-4}, bx.Regret(bx.CVaR(0.8))
    found = bx.minimize(key, missed, start, draws, risk, box, budget=200_000).x
    assert abs(found["wide"]) < 0.1 and found["fine"] == pytest.approx(1e-4, rel=0.05)
