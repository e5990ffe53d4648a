"""The market's grid without JAX, with its gradient worked out by hand.

Each function takes a seed, the price, the scenarios and a number of runs, and returns each
scenario's mean cost and mean slope. With A and B the running sums of standard exponentials, a
customer waits (B/μ − A/λ)⁺, so a run needs only the sums of A and of B over those who wait.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks import exact
from brojax.problems.market import CUSTOMERS, REVENUE_WEIGHT

Pair = tuple[np.ndarray, np.ndarray]
_BLOCK = 2048  # Runs that NumPy takes at a time, so that its arrays stay in cache.


def _grid(sums: Callable[..., Any]) -> Callable[..., Pair]:
    """Turn `sums(rng, λ, μ, runs, ...)`, each scenario's totals of A and B, into a grid."""

    @functools.wraps(sums)
    def grid(seed: int, price: float, thetas: dict[str, Any], runs: int, **options: Any) -> Pair:
        customer, provider = (np.asarray(thetas[side], float) for side in ("customer", "provider"))
        demand, supply = exact.market_rates(price, customer, provider)
        demand_slope = -customer * demand * (1 - demand / 80)
        supply_slope = provider * (10 - supply**2 / 40)
        rates = demand.astype("float32"), supply.astype("float32")
        a, b = (
            np.array(sums(np.random.default_rng(seed), *rates, runs, **options)) / runs / CUSTOMERS
        )
        wait_slope = a * demand_slope / demand**2 - b * supply_slope / supply**2
        return (
            b / supply - a / demand - REVENUE_WEIGHT * price * demand,
            wait_slope - REVENUE_WEIGHT * (demand + price * demand_slope),
        )

    return grid


@_grid
def simulation_loop(rng: np.random.Generator, demand: Any, supply: Any, runs: int) -> Any:
    """One simulation at a time, each with NumPy over its customers."""
    totals = np.zeros((len(demand), 2))
    for total, ratio in zip(totals, (supply / demand).tolist(), strict=True):
        for _ in range(runs):
            times = rng.standard_exponential((2, CUSTOMERS)).cumsum(1)
            total += times @ (times[1] > ratio * times[0])
    return totals.T


@_grid
def vectorized(rng: np.random.Generator, demand: Any, supply: Any, runs: int, shared: bool) -> Any:
    """NumPy over blocks of scenarios."""

    def times(*shape: int) -> np.ndarray:
        gaps = rng.standard_exponential((*shape, 2, runs, CUSTOMERS), "float32")
        return gaps.cumsum(-1).reshape(*shape, 2, -1)

    ratios = (supply / demand)[:, None]
    if shared:
        a, b = both = times()
        return both @ (b / a > ratios).astype("float32").T
    totals = []
    for block in np.array_split(ratios, max(len(ratios) * runs // _BLOCK, 1)):
        arrivals = times(len(block))
        totals.append(
            np.einsum(
                "nsk,nk->sn", arrivals, (arrivals[:, 1] > block * arrivals[:, 0]).astype("float32")
            )
        )
    return np.concatenate(totals, 1)


@_grid
def fused(rng: np.random.Generator, demand: Any, supply: Any, runs: int, shared: bool) -> Any:
    """Numba kernels on all cores. Independent noise comes from one NumPy generator a thread."""
    if shared:
        times = rng.standard_exponential((2, runs, CUSTOMERS), "float32").cumsum(-1)
        return _shared_kernel(times[0].ravel(), times[1].ravel(), supply / demand)
    return _own_kernel(tuple(rng.spawn(numba.get_num_threads())), supply / demand, runs)


@numba.njit(parallel=True, fastmath=True)
def _shared_kernel(a: np.ndarray, b: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    totals = np.empty((2, len(ratios)))
    for scenario in numba.prange(len(ratios)):  # type: ignore[attr-defined]
        ratio, total_a, total_b = ratios[scenario], np.float32(0), np.float32(0)
        for index in range(len(a)):
            waits = np.float32(b[index] > ratio * a[index])
            total_a += waits * a[index]
            total_b += waits * b[index]
        totals[0, scenario], totals[1, scenario] = total_a, total_b
    return totals


@numba.njit(parallel=True, fastmath=True)
def _own_kernel(generators: Any, ratios: np.ndarray, runs: int) -> np.ndarray:
    totals = np.empty((2, len(ratios)))
    for thread in numba.prange(len(generators)):  # type: ignore[attr-defined]
        _own_share(generators[thread], ratios, runs, totals, np.int64(thread), len(generators))
    return totals


@numba.njit(fastmath=True)
def _own_share(
    rng: Any, ratios: np.ndarray, runs: int, totals: np.ndarray, first: Any, stride: int
) -> None:
    for scenario in range(first, len(ratios), stride):
        total_a = total_b = 0.0
        for _ in range(runs):
            a = b = 0.0
            for _ in range(CUSTOMERS):
                a += rng.standard_exponential()
                b += rng.standard_exponential()
                waits = b > ratios[scenario] * a
                total_a += waits * a
                total_b += waits * b
        totals[0, scenario], totals[1, scenario] = total_a, total_b
