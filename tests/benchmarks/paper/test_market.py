"""The scripts that reproduce the paper's market, on small slices."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import brojax as bx
from benchmarks import exact
from benchmarks.paper import algorithm, chains, datasets, objectives, paths, plug_in, table2
from benchmarks.paper.__main__ import main
from benchmarks.paper.published import TABLE_2

KEPT, STEPS = [("var", 0.5), ("cvar", 0.7)], 100
FIRST_STEPS = bx.Schedule(STEPS, algorithm.SCHEDULE.scenarios, algorithm.SCHEDULE.inner)
DRAWS = datasets.PAPER.draws(0, 20_000)


@pytest.fixture
def small_slice(monkeypatch):
    """Two objectives of Table 2, for the first steps of the schedule, on exact draws."""
    for part in (paths, table2):
        monkeypatch.setattr(part, "TABLE_2", {objective: TABLE_2[objective] for objective in KEPT})
    monkeypatch.setattr(algorithm, "SCHEDULE", FIRST_STEPS)
    monkeypatch.setattr(algorithm, "posterior", lambda: bx.Posterior(DRAWS))


def algorithm_1(kind, alpha, runs):
    """The final prices of Algorithm 1 in NumPy, on the exact expected cost."""
    random, price = np.random.default_rng(0), np.full((runs, 1), 5.0)
    for t in range(1, STEPS + 1):
        n = 100 + t // 2
        theta = [random.choice(side, (runs, n)) for side in DRAWS.values()]
        values = exact.market_cost(price, *theta)
        slopes = (exact.market_cost(price + 1e-3, *theta) - values) / 1e-3
        tail = np.clip(np.arange(1, n + 1) - alpha * n, 0, 1)
        weights = tail / tail.sum() if kind == "cvar" else np.arange(n) == np.ceil(alpha * n) - 1
        slope = np.take_along_axis(slopes, values.argsort(1), 1) @ weights
        price = np.maximum(price - 20 / (100 + t) ** 0.8 * slope[:, None], 1)
    return price.ravel()


def test_the_schedule_is_the_authors():
    assert algorithm.SCHEDULE.simulations == 14_175_250


def test_table2_agrees_with_an_independent_algorithm_1(small_slice, capsys):
    main(["table2", "--replications", "4", "--json"])
    rows = json.loads(capsys.readouterr().out)
    assert [(row["risk"], row["alpha"]) for row in rows] == KEPT
    for row in rows:
        prices = algorithm_1(row["risk"], row["alpha"], 40)
        error = prices.std() * (1 / 4 + 1 / 40) ** 0.5
        assert row["mean"] == pytest.approx(prices.mean(), abs=4 * error)
        assert row["gap"] > 0


def test_paths_prints_a_table_and_draws_its_figure(small_slice, capsys, tmp_path):
    main(["paths", "--figures", str(tmp_path / "new")])
    header, _, *rows = [line for line in capsys.readouterr().out.splitlines() if "|" in line]
    assert f"step_{STEPS}" in header
    printed = [float(row.split("|")[-2]) for row in rows]
    assert printed == pytest.approx(algorithm.solve(0, KEPT)[:, -1], rel=1e-4)
    assert (tmp_path / "new" / "paper-paths.png").read_bytes().startswith(b"\x89PNG")


def test_resuming_solves_only_the_missing_replications(tmp_path):
    solved, path = [], tmp_path / "runs.json"

    def solve(replication):
        solved.append(replication)
        return [float(replication)]

    assert [table2.replicate(solve, n, path).ravel().tolist() for n in (2, 3, 1)] == [
        [0, 1],
        [0, 1, 2],
        [0],
    ]
    assert solved == [0, 1, 2]


def test_true_and_plug_in_optima_are_the_papers():
    true, fitted = table2.known_optima()
    assert (true["price"], true["true_cost"]) == pytest.approx((20.47, -7.160), abs=1e-3)
    assert fitted["price"] == pytest.approx(211, abs=1)


def test_metropolis_samples_the_exact_posterior():
    means = chains.metropolis(30, 2000).mean(2)
    truth = [datasets.PAPER.quantiles(side, (np.arange(10_000) + 0.5) / 10_000) for side in (0, 1)]
    assert np.all(abs(means.mean(0) - np.mean(truth, 1)) < 4 * stats.sem(means))


def test_the_parabola_finds_the_best_price_from_beside_it():
    draws = np.array(list(DRAWS.values()))
    best, _ = exact.minimum(
        lambda price: exact.empirical_risk(exact.market_cost(price, *draws), "cvar", 0.7),
        np.linspace(15, 25, 5),
    )
    assert chains.best_price(draws, 1.02 * best, "cvar", 0.7) == pytest.approx(best, rel=2e-3)


class Found(NamedTuple):
    x: jax.Array
    status: int = bx.Status.CONVERGED


def search(key, simulate, start, posterior, risk, constraint, budget):
    """Stands in for the default solver, whose compilation would dominate these tests."""
    prices = np.geomspace(10, 200, 150)

    def costs(customer, provider):
        theta = np.asarray(customer), np.asarray(provider)
        return exact.market_cost(prices[:, None], *theta).astype("float32")

    shape = jax.ShapeDtypeStruct((prices.size, posterior.size), "float32")
    table = jax.pure_callback(costs, shape, **posterior.draws, vmap_method="sequential")
    return Found(jnp.asarray(prices)[jax.vmap(risk)(table).argmin()])


def test_objectives_are_posed_rightly_and_an_impossible_mle_is_clipped(
    monkeypatch, capsys, tmp_path
):
    totals = np.array([[0.2, 2.0], [0.5, 2.0]])  # Ten customers in 0.2 exceed the potential rate.
    draws = [exact.Market(tuple(each)).draws(0, 1000) for each in totals]
    sampled = {side: np.array([each[side] for each in draws], "float32") for side in DRAWS}
    monkeypatch.setattr(datasets, "totals", lambda *_: totals)
    monkeypatch.setattr(objectives, "sample", lambda _: sampled)
    monkeypatch.setattr(bx, "minimize", search)
    main(["objectives", "--json", "--figures", str(tmp_path)])
    *rows, counts = json.loads(capsys.readouterr().out)

    assert counts == {"data_sets": 2, "mle_outside": 1, "mle_negative": 1}
    customer, provider = plug_in.maximum_likelihood(totals)
    prices = [plug_in.best_price(max(c, 0.01), p) for c, p in zip(customer, provider, strict=True)]
    assert rows[0]["median_price"] == pytest.approx(np.median(prices), rel=0.02)  # One grid step.
    assert [row["failed"] for row in rows] == [0] * 9
    assert max(row["worst_gap"] for row in rows) < 0.05  # Half a percent of a typical risk.
    assert {file.name for file in tmp_path.iterdir()} == {"paper-prices.png", "paper-costs.png"}
