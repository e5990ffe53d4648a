"""Decisions with no gradient: rosters, options, jumps, flat starts and small budgets."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from benchmarks.suites import choices, rosters
from brojax.search import lattice
from brojax.search.interpolation import Interpolation
from brojax.sets.polyhedron import Polyhedron

KNOWN, MEAN = [0.0], bx.Mean()


@pytest.mark.parametrize("seed", [0, 2], ids=["from nobody", "from too many"])
def test_a_roster_meets_every_hour_at_nearly_the_least_cost(seed):
    row = rosters.Roster(7, seed).row()
    assert row["hours short"] == 0 and row["dearer %"] < 3


def test_a_limit_that_bends_is_met_by_cutting_planes(key):
    worth, wages = np.array([3.0, 1, 2, 4, 2]), np.array([5.0, 2, 3, 9, 4])

    def simulate(key, x, theta):
        return {"cost": wages @ x, "reach": worth @ jnp.sqrt(x + jnp.roll(x, 1) / 2)}

    grid = np.array(list(itertools.product(range(13), repeat=5)))
    least = (grid @ wages)[np.sqrt(grid + np.roll(grid, 1, 1) / 2) @ worth >= 30].min()
    problem = np.full(5, 12.0), KNOWN, MEAN, bx.Box(0, 12, integer=True)
    limits = {"reach": bx.Limit(MEAN, at_least=30)}
    found = bx.minimize(key, simulate, *problem, limits=limits, budget=5000)
    assert found.limits["reach"].value >= 30 and wages @ found.x <= 1.02 * least
    assert not (found.error > 12).any()


def test_options_need_no_order():
    assert choices.options(seeds=3)[0]["best found"] == "3 of 3"


def test_switches_that_are_tied_to_shares(key):
    def cost(key, x, theta):
        return jnp.sum(x["share"] ** 2 / jnp.array([4.0, 1, 3]))

    allowed = bx.Box(0.0, 1.0, integer={"on": True}) & bx.Linear(lambda x: x["share"].sum(), 1, 1)
    allowed &= bx.Linear(lambda x: jnp.append(x["share"] - x["on"], x["on"].sum() - 2), high=0)
    start = {"share": np.full(3, 1 / 3), "on": np.zeros(3)}
    found = bx.minimize(key, cost, start, KNOWN, MEAN, allowed, budget=400)
    np.testing.assert_allclose(found.x["share"], [4 / 7, 0, 3 / 7], atol=0.01)


@pytest.mark.parametrize("allowed", [None, bx.Box(0.0), bx.Box(0.0, 500.0, integer=True)])
def test_a_flat_start_looks_further_afield(key, allowed):
    def cost(key, x, theta):
        return jnp.minimum(jnp.abs(x - 100 - jax.random.normal(key)), 80)

    found = bx.minimize(key, bx.Differences(cost), 1.0, KNOWN, MEAN, allowed, budget=1000)
    assert found.x == pytest.approx(100, abs=1)


def test_a_jump_is_found_on_a_small_budget_with_an_honest_error():
    def late(key, x, theta):
        return jnp.sum(x + 50.0 * (2 * jax.random.exponential(key, (2,)) > x))

    problem = bx.Differences(late), np.array([2.0, 20.0]), KNOWN, MEAN, bx.Box(0.0)
    found = [bx.minimize(jax.random.key(seed), *problem, budget=5000) for seed in range(8)]
    misses = np.array([result.x - 2 * np.log(25) for result in found])
    assert np.sqrt(np.mean(misses**2)) < 0.7
    assert np.nanmedian(np.abs(misses) / np.array([result.error for result in found])) < 2


def test_a_small_budget_is_spread_over_the_set():
    rows = choices.small_budgets(first=0, seeds=3, budgets=[500], kinds=["CVaR"])
    assert max(rows[0][way] for way in ("JAX", "8 starts", "External")) < 100  # Local: 560.


def test_a_search_resumes_from_its_checkpoint(key, tmp_path, monkeypatch):
    def cost(key, x, theta):
        return jnp.sum((x - theta - jax.random.normal(key)) ** 2)

    problem = key, bx.Differences(cost), np.ones(2), dist.Normal(5.0), bx.CVaR(0.5), bx.Box(0, 9)
    tell, told = Interpolation.tell, itertools.count()

    def interrupted(*inputs):
        if next(told) == 9:
            raise KeyboardInterrupt
        return tell(*inputs)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Interpolation, "tell", interrupted)
        bx.minimize(*problem, budget=8000, checkpoint=tmp_path / "run")
    resumed = bx.minimize(*problem, budget=8000, checkpoint=tmp_path / "run")
    assert resumed.x.tolist() == bx.minimize(*problem, budget=8000).x.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_the_step_is_the_best_whole_point(seed):
    rng, ones = np.random.default_rng(seed), np.ones(4)
    slopes, curvatures, rows = rng.normal(size=4), rng.random(4), rng.normal(size=(2, 4))
    steps = Polyhedron(-2 * ones, 2 * ones, ones[None], np.zeros(1), np.ones(1))
    step = lattice.solve(
        lattice.SeparableProgram(slopes, curvatures, steps, ones > 0, rows, -ones[:2], ones)
    )
    grid = np.array(list(itertools.product(range(-2, 3), repeat=4)))
    grid = grid[np.isin(grid.sum(1), (0, 1)) & (grid @ rows.T <= 1).all(1)]
    costs = grid @ slopes + grid**2 @ curvatures / 2
    assert costs[(grid == step).all(1)] == pytest.approx([costs.min()], rel=0.01)
