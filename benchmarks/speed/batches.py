"""Solves of the market at CVaR 0.7: in a jitted batch, called directly, and with shared noise."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import brojax as bx
from benchmarks import accuracy, exact
from benchmarks.report import Rows
from benchmarks.speed import baselines, clock, grids, waiting
from benchmarks.speed.solves import ALPHA, AUTHORS_GAP
from brojax.problems import market

MEMBERS, BUDGETS = 64, tuple(3125 << shift for shift in range(10))
_DATA = exact.Market()


def batched(budgets: tuple[int, ...] = BUDGETS) -> Rows:
    """`jit(vmap(minimize))` at each budget, up to the first that reaches the authors' gap."""
    with _no_compilation_cache():
        bare = waiting.bare_compile(market.simulate, grids.PRICE, _DATA.draws(0, 8))
        queue = waiting.bare_compile(grids.mm1, grids.QUEUE_RATE, jnp.ones(8))

    def row(budget: int) -> dict[str, Any]:
        inputs = _inputs()
        with _no_compilation_cache():
            began = time.perf_counter()
            batch = _batch(market.simulate, budget).lower(*inputs).compile()
            seconds = time.perf_counter() - began
        jax.block_until_ready(batch(*inputs))
        return _effort(budget, lambda: batch(*inputs)) | {
            "s compiling": seconds,
            "in the market's bare compiles": seconds / bare,
            "in the queue's": seconds / queue,
        }

    return _until_accurate(row, budgets)


def direct(budgets: tuple[int, ...] = BUDGETS) -> Rows:
    """The same solves, one call at a time."""
    keys, posterior = _inputs()

    def row(budget: int) -> dict[str, Any]:
        def solves() -> Any:
            found = [_solve(market.simulate, budget, key, posterior) for key in keys]
            return np.transpose(jax.device_get(found))

        solves()  # Any of them may need a program that the others do not.
        return _effort(budget, solves)

    return _until_accurate(row, budgets)


def waste(budgets: tuple[int, ...] = (BUDGETS[0], BUDGETS[3])) -> Rows:
    """Runs that the batch computes, over those that it counts, with an accelerator's tiles."""
    lanes: list[int] = []

    def count(draw: np.ndarray, *_: Any) -> np.ndarray:
        lanes.append(draw.size)
        return np.zeros(draw.shape, draw.dtype)

    def simulate(key: jax.Array, price: jax.Array, theta: Any) -> jax.Array:
        draw = jax.random.uniform(key)
        inputs = jax.lax.stop_gradient((draw, price, theta))  # So no axis of the grid can skip it.
        shape = jax.ShapeDtypeStruct((), draw.dtype)
        zero = jax.pure_callback(count, shape, *inputs, vmap_method="broadcast_all")
        return market.simulate(key, price + zero, theta)

    inputs, rows = _inputs(), []
    for budget in budgets:
        with mock.patch.object(jax, "default_backend", return_value="gpu"):
            traced = _batch(simulate, budget).trace(*inputs)
        lanes.clear()
        counted = int(np.sum(traced.lower().compile()(*inputs)[1]))
        row = {"budget": budget, "computed": sum(lanes), "counted": counted}
        rows.append(row | {"ratio": sum(lanes) / counted})
    jax.clear_caches()  # They hold traces made for the wrong backend.
    return rows


def shared_noise(budget: int = 20_000_000) -> Rows:
    """A run inside `minimize`, over one of the Numba kernel on a small grid and on a large one."""
    keys, posterior = _inputs()
    solve = functools.partial(_solve, market.simulate, budget, shared_noise=True)
    timing = clock.measure(lambda seed: solve(keys[seed % MEMBERS], posterior), 3)
    runs = float(np.median([used for _, used in timing.results[1:]]))
    ours, rows = 1e9 * timing.seconds / runs, []
    for scenarios, inner in ((grids.SCENARIOS, grids.INNER), (4096, 256)):
        grid = {"price": grids.PRICE, "thetas": _DATA.draws(0, scenarios), "runs": inner}
        kernel = clock.measure(functools.partial(baselines.fused, **grid, shared=True))
        theirs = 1e9 * kernel.seconds / (scenarios * inner)
        row = {"runs a solve": runs, "ns a run": ours, "Numba's grid": f"{scenarios} × {inner}"}
        rows.append(row | {"Numba's ns": theirs, "ratio": ours / theirs})
    return rows


def _inputs() -> tuple[jax.Array, bx.Posterior]:
    return jax.random.split(jax.random.key(0), MEMBERS), bx.Posterior(_DATA.draws(0, 400_000))


def _solve(
    simulate: Callable[..., Any], budget: int, key: jax.Array, posterior: Any, **options: Any
) -> tuple[Any, Any]:
    """The price, and the runs spent."""
    problem = simulate, market.START, posterior, bx.CVaR(ALPHA), market.CONSTRAINT
    result = bx.minimize(key, *problem, budget=budget, **options)
    return result.x, result.simulations


def _batch(simulate: Callable[..., Any], budget: int) -> Any:
    jax.clear_caches()  # Nothing is traced already.
    return jax.jit(jax.vmap(functools.partial(_solve, simulate, budget), (0, None)))


def _until_accurate(row: Callable[[int], dict[str, Any]], budgets: tuple[int, ...]) -> Rows:
    rows = []
    for budget in budgets:
        rows.append(row(budget))
        if rows[-1]["mean gap"] <= AUTHORS_GAP:
            break
    return rows


def _effort(budget: int, solves: Callable[[], Any]) -> dict[str, Any]:
    """The mean gap of all the members, and the CPU time of one."""
    seconds, (prices, _) = _cpu_seconds(solves)
    gaps = accuracy.market_gaps(_DATA, "cvar", ALPHA, np.asarray(prices, float))
    plain = grids.plain_vmaps(market.simulate, shared=False)
    inputs = jax.device_put((jax.random.key(0), grids.PRICE, _DATA.draws(0, grids.SCENARIOS)))
    jax.block_until_ready(plain(*inputs))
    run = _cpu_seconds(lambda: plain(*inputs))[0] / (grids.SCENARIOS * grids.INNER)
    return {
        "budget": budget,
        "mean gap": float(gaps.mean()),
        "CPU ms a solve": 1e3 * seconds / MEMBERS,
        "in plain runs": seconds / MEMBERS / run,
    }


def _cpu_seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    """The mean time of the calls that fill a second, and the result."""
    began, calls = time.process_time(), 0
    while not calls or time.process_time() - began < 1:
        result, calls = jax.block_until_ready(function()), calls + 1
    return (time.process_time() - began) / calls, result


@contextlib.contextmanager
def _no_compilation_cache() -> Iterator[None]:
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        compilation_cache.reset_cache()
