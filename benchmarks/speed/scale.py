"""Memory and time as the problem grows. Run as a module, it prints one grid's peak memory."""

import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import brojax as bx
from benchmarks import cases
from benchmarks.report import Rows
from benchmarks.speed import clock
from benchmarks.speed.grids import QUEUE_RATE, mm1


def _grid(scenarios: int, inner: int, shared: bool) -> Callable[[int], Any]:
    grid, thetas = bx.nested_value_and_grad(mm1, inner, shared), jnp.linspace(1, 2, scenarios)
    return lambda seed: grid(jax.random.key(seed), QUEUE_RATE, thetas)


def _solve(steps: int, dimension: int) -> Callable[[int], Any]:
    case = cases.wide(dimension)
    options = {"schedule": bx.Schedule(steps, 256, 16), "optimizer": optax.sgd(0.01)}
    return lambda seed: case.solve(1, **options).x


def memory() -> Rows:
    """The peak resident size of a fresh process that runs one grid of the queue."""
    rows = []
    for scenarios, inner in ((400, 100), (4000, 1000)):
        command = [sys.executable, "-m", "benchmarks.speed.scale", str(scenarios), str(inner)]
        peak = float(subprocess.check_output(command))
        rows.append({"n": scenarios, "m": inner, "noise": "independent", "peak GB": peak})
    return rows


def scaling() -> Rows:
    """The time for ten times the size, over the time for the size."""
    families: dict[str, tuple[int, Callable[[int], Any]]] = {
        "n, queue, shared noise": (1000, lambda n: _grid(n, 64, True)),
        "m, queue, shared noise": (64, lambda m: _grid(1000, m, True)),
        "n, queue, independent noise": (352, lambda n: _grid(n, 32, False)),
        "m, queue, independent noise": (32, lambda m: _grid(352, m, False)),
        "steps of a solve": (200, lambda steps: _solve(steps, 10)),
        "dimension of a solve": (100, lambda dimension: _solve(20, dimension)),
    }
    rows = []
    for name, (size, make) in families.items():
        small, large = (clock.measure(make(size * factor), 3).seconds for factor in (1, 10))
        rows.append({"what grows": name, "from": size, "seconds": small, "ratio": large / small})
    return rows


def many(count: int = 500) -> Rows:
    """Different solves in one process. Linux ends it if its memory mappings reach 65,530."""
    rows = []
    for number in range(1, count + 1):

        def cost(key: jax.Array, x: jax.Array, theta: jax.Array, aim: int = number) -> jax.Array:
            return (x - aim - theta * jax.random.normal(key)) ** 2

        x = bx.minimize(jax.random.key(0), cost, 0.5, [1.0], bx.Mean(), budget=5000).x
        if abs(x - number) > 0.1:
            raise AssertionError(f"Solve {number} gave {x}.")
        if number % 100 == 0:
            mappings = Path("/proc/self/maps").read_text().count("\n")
            rows.append({"solves": number, "mappings": mappings, "peak GB": _peak_gigabytes()})
    return rows


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    jax.block_until_ready(_grid(int(sys.argv[1]), int(sys.argv[2]), False)(0))
    print(_peak_gigabytes())
