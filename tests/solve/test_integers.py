"""Decisions with whole numbers, on budgets that allow a gradient search."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks import limits
from brojax.search.race import Race

KNOWN = [0.0]


def only_whole(simulate):
    def checked(key, x, theta):
        return jnp.where(jnp.all(x % 1 == 0), simulate(key, x, theta), jnp.nan)

    return checked


def test_a_whole_order(key):
    problem = 1.5, dist.Gamma(8.0, 2.0), bx.Mean(), bx.Box(0, integer=True)
    found = bx.minimize(key, only_whole(limits.poisson_order), *problem, budget=100_000)
    assert (found.x, found.error, found.status) == (6, 0, bx.Status.CONVERGED)
    assert (found.path % 1 == 0).all()


def test_whole_numbers_are_searched_and_not_rounded(key):
    """The relaxed optimum is (2.25, 3.75), and the best whole point is far from it."""
    allowed = bx.Box(0, integer=True) & bx.Linear(
        lambda x: np.array([[1, 1], [5, 9]]) @ x, high=[6, 45]
    )
    simulate = only_whole(lambda key, x, theta: -5 * x[0] - 8 * x[1] + jax.random.normal(key))
    assert bx.minimize(key, simulate, np.zeros(2), KNOWN, bx.Mean(), allowed).x.tolist() == [0, 5]


def test_whole_numbers_keep_their_sum(key):
    worth, best = np.arange(1.0, 7), np.zeros(6)
    for _ in range(20):  # Greedy is exact for a concave sum.
        best[np.argmax(worth * (np.sqrt(best + 1) - np.sqrt(best)))] += 1
    simulate = only_whole(lambda key, x, theta: -worth @ jnp.sqrt(x))
    allowed = bx.Box(integer=True) & bx.Simplex(total=20)
    found = bx.minimize(key, simulate, np.ones(6), KNOWN, bx.Mean(), allowed, budget=60_000)
    assert found.x.tolist() == best.tolist() and found.simulations <= 60_000


def test_a_tie_is_named(key):
    def cost(key, x, theta):
        return (x - 2.5 - jax.random.normal(key)) ** 2

    found = bx.minimize(key, cost, 9, KNOWN, bx.Mean(), bx.Box(integer=True), budget=30_000)
    assert "could not be told apart" in found.warnings[0]
    assert {float(found.x), float(found.rival)} == {2, 3} and found.error == 1


def test_mixed_numbers_under_a_limit_save_load_and_resume(key, tmp_path, monkeypatch):
    found = limits.staff(key, budget=100_000)
    assert found.x == pytest.approx({"nurses": 6, "minutes": 120 / 11}, rel=2e-3)
    assert found.limits["wait"].price == pytest.approx(2.75, rel=0.02)
    bx.save(tmp_path / "result", found)
    assert repr(bx.load(tmp_path / "result")) == repr(found)

    def interrupted(self, state, measured):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Race, "tell", interrupted)
        assert limits.staff(key, budget=100_000, checkpoint=tmp_path / "run").x["nurses"] % 1 == 0
    assert limits.staff(key, budget=100_000, checkpoint=tmp_path / "run").x == found.x
