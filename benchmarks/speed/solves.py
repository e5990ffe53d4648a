"""Whole solves of the market at CVaR 0.7, beside the paper's schedule run without JAX."""

import functools
from typing import Any

import jax
import numpy as np

import brojax as bx
from benchmarks import accuracy, exact
from benchmarks.paper.algorithm import OPTIMIZER, SCHEDULE, step_size
from benchmarks.report import Rows
from benchmarks.speed import baselines, clock
from brojax.problems import market

ALPHA = 0.7
AUTHORS_GAP = accuracy.AUTHORS_GAPS["cvar"][2]
_SEEDS = 30


def numba_schedule(seed: int, draws: dict[str, np.ndarray]) -> float:
    """Algorithm 1 around the Numba kernel."""
    rng, price = np.random.default_rng(seed), market.START
    for t in range(1, 1001):
        index = rng.integers(len(draws["customer"]), size=100 + t // 2)
        thetas = {side: column[index] for side, column in draws.items()}
        values, slopes = baselines.fused(1000 * seed + t, price, thetas, 10 + t // 20, shared=False)
        tail = (1 - ALPHA) * len(index)
        weights = np.clip(tail - np.arange(len(index)), 0, 1) / tail
        price = max(price - step_size(t) * weights @ slopes[np.argsort(-values)], 1.0)
    return price


def run() -> Rows:
    """Each method's time and exact gap."""
    data, risk = exact.Market(), bx.CVaR(ALPHA)
    draws = data.draws(0, 400_000)
    posterior = bx.Posterior(draws)

    def row(method: str, timing: clock.Timing) -> dict[str, Any]:
        gaps = accuracy.market_gaps(data, "cvar", ALPHA, [float(x) for x in timing.results])
        times = {"seconds": timing.seconds, "s compiling": round(timing.compiling, 1)}
        return {"method": method} | times | {"mean gap": float(gaps.mean())}

    def solve(seed: int, **options: Any) -> jax.Array:
        return accuracy.solve_market(seed, posterior, risk, **options).x

    scheduled = functools.partial(solve, schedule=SCHEDULE, optimizer=OPTIMIZER)
    rows = [
        row("schedule, Numba", clock.measure(lambda seed: numba_schedule(seed, draws), 1)),
        row("schedule, brojax", clock.measure(scheduled, 1)),
    ]
    for budget in (3125 << shift for shift in range(10)):
        timing = clock.measure(functools.partial(solve, budget=budget), _SEEDS, 0.0)
        default = row(f"default solver, budget {budget:,}", timing)
        if default["mean gap"] <= AUTHORS_GAP:
            break
    return [*rows, default]
