"""One grid of values and gradients, by every method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from benchmarks import exact
from benchmarks.report import Rows
from benchmarks.speed import baselines, clock
from benchmarks.speed.spellings import SPELLINGS
from brojax.problems import market

SCENARIOS, INNER, PRICE = 352, 32, 21.0
QUEUE_RATE = 2.8


def mm1(key: jax.Array, rate: jax.Array, arrival_rate: jax.Array) -> jax.Array:
    """The mean sojourn of 250 customers, plus the server's cost."""
    gaps, services = jax.random.exponential(key, (2, 250))

    def serve(before: jax.Array, times: Any) -> tuple[jax.Array, jax.Array]:
        sojourn = jnp.maximum(before - times[0], 0) + times[1]
        return sojourn, sojourn

    _, sojourns = jax.lax.scan(serve, jnp.zeros(()), (gaps / arrival_rate, services / rate))
    return sojourns.mean() + 0.1 * rate**2


def plain_vmaps(simulate: Callable[..., Any], shared: bool) -> Callable[..., Any]:
    """What a JAX user would write."""

    def grid(key: jax.Array, x: jax.Array, thetas: Any) -> Any:
        keys = jax.random.split(key, INNER if shared else (SCENARIOS, INNER))
        runs = jax.vmap(jax.value_and_grad(simulate, 1), (0, None, None))
        values, slopes = jax.vmap(runs, (None if shared else 0, None, 0))(keys, x, thetas)
        return values.mean(1), slopes.mean(1)

    return jax.jit(grid)


def run() -> Rows:
    """Nanoseconds a simulation, and how many times faster brojax is with each kind of noise."""
    thetas = exact.Market().draws(0, SCENARIOS)
    methods = _in_jax(market.simulate, PRICE, thetas)
    grid = {"price": PRICE, "thetas": thetas, "runs": INNER}
    methods["Python loop", False] = functools.partial(baselines.simulation_loop, **grid)
    for name, method in (("NumPy", baselines.vectorized), ("Numba", baselines.fused)):
        for shared in (False, True):
            methods[name, shared] = functools.partial(method, **grid, shared=shared)
    arrival_rates = np.random.default_rng(0).gamma(50, 0.03, SCENARIOS)
    return _race("market", methods) + _race("queue", _in_jax(mm1, QUEUE_RATE, arrival_rates))


def spellings() -> Rows:
    """How many times faster than two plain vmaps with independent noise, however it is written."""
    thetas, rows = exact.Market().draws(0, SCENARIOS), []
    for name, simulate in SPELLINGS.items():
        [plain] = (
            row
            for row in _race(name, _in_jax(simulate, PRICE, thetas))
            if (row["method"], row["noise"]) == ("two vmaps", "independent")
        )
        rows.append(
            {"spelling": name} | {k: v for k, v in plain.items() if k.startswith(("ns", "over"))}
        )
    return rows


def _in_jax(simulate: Callable[..., Any], x: float, thetas: Any) -> dict[tuple[str, bool], Any]:
    keys, inputs = list(jax.random.split(jax.random.key(0), 4096)), jax.device_put((x, thetas))

    def seeded(grid: Callable[..., Any]) -> Callable[[int], Any]:
        return lambda seed: grid(keys[seed % len(keys)], *inputs)

    grids = {s: bx.nested_value_and_grad(simulate, INNER, s) for s in (False, True)}
    ours = {("brojax", s): jax.jit(grid) for s, grid in grids.items()}
    plain = {("two vmaps", s): plain_vmaps(simulate, s) for s in (False, True)}
    return {label: seeded(grid) for label, grid in (ours | plain).items()}


def _race(problem: str, methods: dict[tuple[str, bool], Any]) -> Rows:
    timings = {label: clock.measure(method, calls=12) for label, method in methods.items()}
    for label, timing in timings.items():
        check_agreement(f"{problem}: {label}", timing.results, timings["two vmaps", False].results)
    return [
        {
            "problem": problem,
            "method": name,
            "noise": "shared" if shared else "independent",
            "ns a simulation": 1e9 * timing.seconds / (SCENARIOS * INNER),
            "s compiling": round(timing.compiling, 1),
            "over brojax shared": timing.seconds / timings["brojax", True].seconds,
            "over brojax independent": timing.seconds / timings["brojax", False].seconds,
        }
        for (name, shared), timing in timings.items()
    ]


def check_agreement(label: str, results: list[Any], reference: list[Any]) -> None:
    """The mean value and slope of repeated grids must match within five standard errors."""
    ours, theirs = (np.array(each[:1000], float).mean(2) for each in (results, reference))
    error = np.sqrt(sum(each.var(0, ddof=1) / len(each) for each in (ours, theirs)))
    if not np.all(np.abs(ours.mean(0) - theirs.mean(0)) <= 5 * error):
        raise AssertionError(f"{label} gives {ours.mean(0)}, not {theirs.mean(0)} ± {error}.")
