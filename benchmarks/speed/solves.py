"""Whole solves of the market at CVaR 0.7, beside the paper's schedule run without JAX."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import numpy as np
import optax

import brojax as bx
from benchmarks import accuracy, exact
from benchmarks.paper.algorithm import SCHEDULE
from benchmarks.report import Rows
from benchmarks.speed import baselines, clock
from brojax.problems import market

ALPHA = 0.7
AUTHORS_GAP = accuracy.AUTHORS_GAPS["cvar"][2]
_SEEDS = 30


def _step_size(t: Any) -> Any:
    return 20 / (100 + t) ** 0.8


def numba_schedule(seed: int, draws: dict[str, np.ndarray]) -> float:
    """Algorithm 1 around the Numba kernel."""
    rng, price = np.random.default_rng(seed), market.START
    for t in range(1, 1001):
        index = rng.integers(len(draws["customer"]), size=100 + t // 2)
        thetas = {side: column[index] for side, column in draws.items()}
        values, slopes = baselines.fused(1000 * seed + t, price, thetas, 10 + t // 20, shared=False)
        tail = (1 - ALPHA) * len(index)
        weights = np.clip(tail - np.arange(len(index)), 0, 1) / tail
        price = max(price - _step_size(t) * weights @ slopes[np.argsort(-values)], 1.0)
    return price


def run() -> Rows:
    """Each method's time and exact gap. The Python loops' times are extrapolated from one grid."""
    data, risk = exact.Market(), bx.CVaR(ALPHA)
    draws = data.draws(0, 400_000)
    posterior, thetas = bx.Posterior(draws), data.draws(1, 352)
    loops = {
        name: clock.measure(functools.partial(loop, price=21.0, thetas=thetas, runs=32)).seconds
        * (SCHEDULE.simulations / (352 * 32))
        for name, loop in baselines.LOOPS.items()
    }

    def row(method: str, shared: bool, timing: clock.Timing) -> dict[str, Any]:
        prices = [float(price) for price in timing.results]
        gaps = accuracy.market_gaps(data, "cvar", ALPHA, prices) if prices else None
        return {
            "method": method,
            "noise": "shared" if shared else "independent",
            "seconds": timing.seconds,
            "s compiling": round(timing.compiling, 1),
            "mean gap": None if gaps is None else float(gaps.mean()),
        } | {f"times the {name}": seconds / timing.seconds for name, seconds in loops.items()}

    paper = {"schedule": SCHEDULE, "optimizer": optax.sgd(lambda count: _step_size(count + 1))}

    def scheduled(seed: int) -> jax.Array:
        problem = market.simulate, market.START, posterior, risk, market.CONSTRAINT
        return bx.minimize(jax.random.key(seed), *problem, **paper).x  # type: ignore[arg-type]

    rows = [
        *(
            row(f"schedule, {name} (extrapolated)", False, clock.Timing(seconds, 0.0, []))
            for name, seconds in loops.items()
        ),
        row("schedule, Numba", False, clock.measure(lambda seed: numba_schedule(seed, draws), 1)),
        row("schedule, brojax", False, clock.measure(scheduled, 1)),
    ]
    for budget in 25_000 * 2 ** np.arange(8):  # The first that matches the authors' accuracy.
        timing = clock.measure(
            lambda seed, b=int(budget): accuracy.solve_market(seed, posterior, risk, b).x,  # type: ignore[misc]
            _SEEDS,
            0.0,
        )
        default = row(f"default solver, budget {budget:,}", True, timing)
        if default["mean gap"] <= AUTHORS_GAP:
            break
    with tempfile.TemporaryDirectory() as cache:
        commands = [
            row(f"command, {state} cache", True, _command(cache)) for state in ("cold", "warm")
        ]
    return [*rows, default, *commands]


def _command(cache: str) -> clock.Timing:
    """The whole process: imports, NUTS, both solves and both scores."""
    command = [sys.executable, "-m", "brojax", "solve", "market", f"--risk=cvar:{ALPHA}", "--json"]
    began = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache})
    return clock.Timing(time.perf_counter() - began, 0.0, [json.loads(output)["x"]])
