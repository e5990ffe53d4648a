"""The value of information, beside exact answers and beside brute force."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import brojax as bx
from benchmarks.report import Rows
from brojax.problems import market

SIZES = 1, 4, 16
_TAIL = {"Mean()": 0.0, "CVaR(0.9)": 1.754983}
_CHOICE = {"a": dist.Normal(1.0, 1.0), "b": dist.Normal(0.0, 2.0), "idle": dist.Normal()}


def bowl(key: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
    """Least at θ."""
    return x**2 / 2 - x * theta


def _switch(key: jax.Array, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
    return -x * (theta["a"] - theta["b"]) + theta["idle"]


def _observe_bowl(theta: jax.Array) -> dist.Distribution:
    return dist.Normal(theta, 4.0)


def _observe_a(theta: dict[str, jax.Array]) -> dist.Distribution:
    return dist.Normal(theta["a"], 1.0)


def figures(case: str, seed: int, budget: int | None = None) -> dict[str, tuple[float, ...]]:
    """For each saving, the total first: its value, its interval and the exact answer."""
    settings: tuple[Any, ...] = _switch, 0.5, _CHOICE, bx.Mean(), bx.Box(0.0, 1.0)
    observe: Any
    sizes, observe, exact = [100], _observe_a, [0.479811, 0.083315, 0.395593, 0.0, 0.082118]
    if case in _TAIL:
        risk = bx.Mean() if case == "Mean()" else bx.CVaR(0.9)
        settings, sizes, observe = (
            (bowl, 1.0, dist.Normal(20.0, 2.0), risk),
            [*SIZES],
            _observe_bowl,
        )
        left = np.append(0, (1 / 4 + np.array(SIZES) / 16) ** -0.5)
        exact = ((4 - left**2 + _TAIL[case] ** 2 * (2 - left) ** 2) / 2).tolist()
    key = jax.random.key(seed)
    known = bx.value_of_information(key, *settings, budget=budget)
    data = bx.value_of_data(key, *settings, observe=observe, sizes=sizes, budget=budget)
    found = {
        str(name): (saving.value, saving.low, saving.high)
        for name, saving in {"all": known.total, **known.inputs}.items()
    }
    found |= {f"{n} more": (data.value[i], data.low[i], data.high[i]) for i, n in enumerate(sizes)}
    return {
        name: (*map(float, estimate), true)
        for (name, estimate), true in zip(found.items(), exact, strict=True)
    }


def savings(seeds: int = 5, many: int = 100, budget: int = 200_000) -> Rows:
    """The worst miss with default settings, and how often intervals cover on a small budget."""
    rows = []
    for case in (*_TAIL, "two options"):
        exact = [figures(case, seed) for seed in range(seeds)]
        rough = [figures(case, seed, budget) for seed in range(many)]
        for name, (*_, true) in exact[0].items():
            miss = max(abs(run[name][0] - true) for run in exact) / exact[0]["all"][3]
            covered = sum(run[name][1] <= true <= run[name][2] for run in rough)
            row = {
                "case": case,
                "learning": name,
                "exact": true,
                "worst miss, % of all": 100 * miss,
            }
            rows.append(row | {f"covered of {many}": covered})
    return rows


def beside_brute_force(size: int = 100, sets: int = 100) -> Rows:
    """On the market: imagine data, compute the posterior again and solve again."""
    problem, risk, key, rng = (
        market.problem(),
        bx.CVaR(0.9),
        jax.random.key(0),
        np.random.default_rng(0),
    )
    posterior = problem.infer(key)
    settings = problem.simulate, problem.start, posterior, risk, problem.constraint
    today = bx.minimize(key, *settings).x
    for _ in range(2):  # The first compiles.
        began = time.perf_counter()
        ours = bx.value_of_data(key, *settings, observe=problem.observe, sizes=[size])
        seconds = time.perf_counter() - began

    began, saved = time.perf_counter(), []
    sides, prices, counts, totals = problem.data
    for number, key in enumerate(jax.random.split(jax.random.key(1), sets)):
        index = rng.integers(posterior.size or 0)
        rates = market.rates(
            prices[0], {side: float(draws[index]) for side, draws in posterior.draws.items()}, np
        )
        data = sides, prices, counts + size, totals + rng.gamma(size, 1 / np.array(rates))
        later = dataclasses.replace(problem, data=data).infer(key)
        x = bx.minimize(
            key, problem.simulate, today, later, risk, problem.constraint, budget=50_000
        ).x
        score_key = jax.random.fold_in(key, number)
        change = bx.evaluate(
            score_key, problem.simulate, today, later, risk, baseline=x, budget=20_000
        )
        saved.append(float(change.value))
    slow, reach = time.perf_counter() - began, float(ours.high[0] - ours.low[0]) / 2
    theirs = 2 * float(np.std(saved, ddof=1)) / sets**0.5
    return [
        {
            "method": "value_of_data",
            "saving": float(ours.value[0]),
            "±": reach,
            "seconds": seconds,
            "s for the same ±": seconds,
        },
        {
            "method": f"{sets} solves",
            "saving": float(np.mean(saved)),
            "±": theirs,
            "seconds": slow,
            "s for the same ±": slow * (theirs / reach) ** 2,
        },
    ]
