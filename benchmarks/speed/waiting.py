"""How long people wait, in fresh processes. Run as a module, it is one of those processes."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import brojax as bx
from benchmarks.report import Rows
from benchmarks.speed import clock
from benchmarks.speed.grids import QUEUE_RATE, mm1

_ONLY_NUTS = """
import jax, jax.numpy as jnp, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

def model(totals):
    customer = numpyro.sample("customer", dist.Uniform(0.01, 0.5))
    provider = numpyro.sample("provider", dist.Uniform(0.01, 0.5))
    rates = jnp.stack([80 / (1 + jnp.exp(10 * customer)), 20 * jnp.tanh(5 * provider)])
    numpyro.sample("totals", dist.Gamma(10.0, rates), obs=totals)

options = dict(num_chains=4, chain_method="vectorized", progress_bar=False)
chains = MCMC(NUTS(model), num_warmup=500, num_samples=1000, **options)
chains.run(jax.random.key(0), jnp.array([0.257813, 1.743230]))
jax.block_until_ready(chains.get_samples())
"""


def first_answers(processes: int = 3) -> Rows:
    """`minimize` and then `evaluate` on the queue, in bare compiles. Medians over processes."""
    runs = [_in_child("first") for _ in range(processes)]
    return [
        {
            "wait": name,
            "seconds": statistics.median(run[name] for run in runs),
            "bare compiles": statistics.median(run[name] / run["bare compile"] for run in runs),
        }
        for name in runs[0]
    ]


def with_limits(processes: int = 3) -> Rows:
    """The first solve in a process with a limit, and that of the same simulator with none."""
    rows = []
    for output in ("sojourn", "late"):
        pairs = [(_in_child(output), _in_child("free")) for _ in range(processes)]
        ratio = statistics.median(limited / free for limited, free in pairs)
        seconds = statistics.median(limited for limited, _ in pairs)
        rows.append({"limit on": output, "seconds": seconds, "over no limit": ratio})
    return rows


def command(repeats: int = 5) -> Rows:
    """`brojax solve market` as a whole process, beside a script that does part of its work."""

    solve, cold, warm = ("-m", "brojax", "solve", "market"), [], []
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": folder}
        _python(*solve, **cache)
        for seed in range(1, repeats + 1):
            cold.append((process_seconds(*solve), process_seconds("-c", _ONLY_NUTS)))
            again = process_seconds(*solve, f"--seed={seed}", **cache)
            warm.append((again, process_seconds("-c", "import jax, numpyro, optax")))
    return [
        {
            "cache": cache,
            "seconds": statistics.median(ours for ours, _ in pairs),
            "script": script,
            "ratio": statistics.median(ours / theirs for ours, theirs in pairs),
        }
        for cache, script, pairs in (("cold", "only NUTS", cold), ("warm", "only imports", warm))
    ]


def worth(repeats: int = 3) -> Rows:
    """`brojax worth market` over `brojax solve market`, both warm and with new seeds."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": folder}
        pairs = [
            [
                process_seconds("-m", "brojax", name, "market", f"--seed={seed}", **cache)
                for name in ("worth", "solve")
            ]
            for seed in range(repeats + 1)
        ][1:]
    ratio = statistics.median(ours / solve for ours, solve in pairs)
    return [{"seconds": statistics.median(ours for ours, _ in pairs), "over solve": ratio}]


def cores() -> Rows:
    """A compiled solve of the queue on 4 million runs, in a process held to one core or two."""
    one, two = (_in_child("solve", cores=count) for count in (1, 2))
    return [{"s on one core": one, "s on two": two, "ratio": one / two}]


def bare_compile(simulate: Callable[..., Any], x: float, thetas: Any) -> float:
    """Seconds to the first answer of two plain vmaps over eight scenarios: the median of nine."""
    inputs, seconds = (jax.random.split(jax.random.key(0), (8, 8)), x, thetas), []
    for number in range(9):
        runs = jax.vmap(jax.value_and_grad(_edited(number + 1.0, simulate), 1), (0, None, None))
        seconds.append(_seconds(jax.jit(jax.vmap(runs, (0, None, 0))), *inputs))
    return statistics.median(seconds)


def _python(*arguments: str, **settings: str) -> bytes:
    """The output of a fresh process, by default with no compilation cache."""
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | settings
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=settings, check=True, capture_output=True).stdout


def process_seconds(*arguments: str, **settings: str) -> float:
    began = time.perf_counter()
    _python(*arguments, **settings)
    return time.perf_counter() - began


def _in_child(part: str, cores: int | None = None) -> Any:
    if cores is None:
        return json.loads(_python("-m", "benchmarks.speed.waiting", part))
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])  # A child inherits it.
    try:
        return _in_child(part)
    finally:
        os.sched_setaffinity(0, allowed)


def _edited(price: float, simulate: Callable[..., Any] = mm1) -> Callable[..., Any]:
    return lambda key, x, theta: simulate(key, x, theta) + price * x


def _answer(simulate: Callable[..., Any], budget: int, seed: int = 0, score: bool = True) -> Any:
    key, known = jax.random.key(seed), (dist.Gamma(50.0, 33.0), bx.CVaR(0.9))
    x = bx.minimize(key, simulate, 5.0, *known, bx.Box(0.1), budget=budget).x
    return bx.evaluate(key, simulate, x, *known, budget=budget).value if score else x


def _seconds(function: Callable[..., Any], *args: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - began


def _first() -> dict[str, float]:
    edited = _edited(0.01)
    waits = {
        "first in a process": _seconds(_answer, mm1, 50_000),
        "after an edit": _seconds(_answer, edited, 50_000),
        "after a new budget": _seconds(_answer, edited, 60_000),
    }
    return waits | {"bare compile": bare_compile(mm1, QUEUE_RATE, jnp.ones(8))}


def _limited(output: str | None) -> float:
    """The queue on 50,000 runs. `late` is an indicator, and `sojourn` is smooth."""

    def simulate(key: jax.Array, rate: jax.Array, theta: jax.Array) -> dict[str, jax.Array]:
        cost = mm1(key, rate, theta)
        sojourn = cost - 0.1 * rate**2
        return {"cost": cost, "sojourn": sojourn} | (
            {"late": sojourn > 0.7} if output == "late" else {}
        )

    bounds = {"sojourn": 0.6, "late": 0.2}
    limits = {output: bx.Limit(bx.CVaR(0.9), at_most=bounds[output])} if output else None
    settings = simulate, 5.0, dist.Gamma(50.0, 33.0), bx.CVaR(0.9), bx.Box(0.1)
    return _seconds(lambda: bx.minimize(jax.random.key(0), *settings, budget=50_000, limits=limits))


def _solve() -> float:
    return clock.measure(lambda seed: _answer(mm1, 4_000_000, seed, score=False), 2).seconds


if __name__ == "__main__":
    parts: dict[str, Any] = {"first": _first, "solve": _solve, "free": lambda: _limited(None)}
    print(json.dumps(parts.get(sys.argv[1], lambda: _limited(sys.argv[1]))()))
