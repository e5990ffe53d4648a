"""What an executor's workers run. It does not import JAX, so they start quickly."""

import time
import traceback
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Finished(NamedTuple):
    """The results of some calls. After a failure, those of the calls before it."""

    results: list[object]
    seconds: float
    failure: str = ""  # With its traceback, as text, since not every exception can be pickled.


def run(function: Callable[..., object], calls: Sequence[tuple[int, object, object]]) -> Finished:
    """Make each call, given as its seed, x and θ."""
    results, start = [], time.perf_counter()
    try:
        for seed, x, theta in calls:
            results.append(function(np.random.default_rng(seed), x, theta))
    except Exception:
        return Finished(results, time.perf_counter() - start, traceback.format_exc())
    return Finished(results, time.perf_counter() - start)
