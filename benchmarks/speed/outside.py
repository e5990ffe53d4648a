"""What `External` adds to each call, and what a second process gains."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import simpy

_CUSTOMERS, _BUDGET = 250, 3000


def queue(rng: np.random.Generator, rate: float, arrivals: float) -> float:
    """The mean time in an M/M/1 queue, plus a charge on the service rate."""
    clock, times = simpy.Environment(), []
    desk = simpy.Resource(clock)

    def customer(service: float) -> Generator[Any, Any, None]:
        arrived = clock.now
        with desk.request() as turn:
            yield turn
            yield clock.timeout(service)
        times.append(clock.now - arrived)

    def door() -> Generator[Any, Any, None]:
        for gap, service in rng.exponential(size=(_CUSTOMERS, 2)).tolist():
            yield clock.timeout(gap / arrivals)
            clock.process(customer(service / rate))

    clock.process(door())
    clock.run()
    return float(np.mean(times) + 0.1 * rate**2)


def nothing(rng: np.random.Generator, rate: float, arrivals: float) -> float:
    """Just enough to give the search work."""
    return (rate - arrivals - rng.random()) ** 2


def run() -> list[dict[str, Any]]:
    """Solves under CVaR on 3,000 calls, after one that compiles and starts the workers."""
    import jax  # Here, so that the workers need not import it.
    import numpyro.distributions as dist

    import brojax as bx

    def seconds(function: Callable[..., float], executor: Any = None) -> float:
        problem = bx.External(function, executor=executor), 5.0, dist.Gamma(30.0, 20.0)
        each = []
        for seed, budget in enumerate([300, _BUDGET, _BUDGET]):
            began, key = time.perf_counter(), jax.random.key(seed)
            with warnings.catch_warnings(action="ignore"):
                found = bx.minimize(key, *problem, bx.CVaR(0.9), bx.Box(0.5, 10.0), budget=budget)
            each.append((time.perf_counter() - began) / int(found.simulations))
        return min(each[1:])

    overhead, alone = seconds(nothing), seconds(queue)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        shared = seconds(queue, pool)
    return [
        {
            "our µs a call": 1e6 * overhead,
            "the queue's µs": 1e6 * (alone - overhead),
            "ours over the queue's": overhead / (alone - overhead),
            "two processes over one": alone / shared,
        }
    ]
