"""Timing a function of a seed."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """`compiling` is how much longer the first call took than the median of the rest."""

    seconds: float
    compiling: float
    results: list[Any]


def measure(function: Callable[[int], Any], calls: int = 5, seconds: float = 1.0) -> Timing:
    """Call `function(seed)` once to compile, then at least `calls` times and for `seconds`."""
    times: list[float] = []
    results: list[Any] = []
    while len(times) <= calls or sum(times[1:]) < seconds:
        began = time.perf_counter()
        results.append(jax.block_until_ready(function(len(times))))
        times.append(time.perf_counter() - began)
    typical = statistics.median(times[1:])
    return Timing(typical, max(times[0] - typical, 0.0), results)
