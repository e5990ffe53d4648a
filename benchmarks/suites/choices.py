"""Small budgets and unordered options, beside random search."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from benchmarks.report import Rows
from benchmarks.suites.outcome import attempt

ALPHA, NOISE = 0.7, 10.0
_SETTINGS = np.stack(np.meshgrid([0.25, 0.5, 0.75], [0.2, 0.4, 0.6, 0.8], indexing="ij"), -1)
_CHANCES = np.outer([0.25, 0.5, 0.25], [0.15, 0.35, 0.35, 0.15]).ravel()
_OPTIONS, _STEP, _SPREAD = 25, 0.25, 2.0


def branin_williams(x: Any, theta: Any, module: Any = np) -> Any:
    """Williams, Santner and Notz's (2000) product of two Branin functions."""

    def branin(u: Any, v: Any) -> Any:
        valley = v - 5.1 * (u / (2 * np.pi)) ** 2 + 5 * u / np.pi - 6
        return valley**2 + (10 - 10 / (8 * np.pi)) * module.cos(u) + 10

    return branin(15 * x[0] - 5, 15 * theta[0]) * branin(15 * theta[1] - 5, 15 * x[1])


def _in_jax(key: chex.PRNGKey, x: jax.Array, theta: jax.Array) -> jax.Array:
    return branin_williams(x, theta, jnp) + NOISE * jax.random.normal(key)


def _in_python(rng: np.random.Generator, x: np.ndarray, theta: np.ndarray) -> float:
    return branin_williams(x, theta) + NOISE * rng.normal()


def _risks(kind: str, points: np.ndarray, noise: Any = 0.0) -> np.ndarray:
    values = branin_williams(points.T[..., None], _SETTINGS.reshape(-1, 2).T) + noise
    order = values.argsort(1)
    values, ends = np.take_along_axis(values, order, 1), _CHANCES[order].cumsum(1)
    if kind == "VaR":
        return values[np.arange(len(points)), (ends > ALPHA - 1e-9).argmax(1)]
    return np.sum(values * np.diff(np.maximum(ends - ALPHA, 0), prepend=0), 1) / (1 - ALPHA)


def _gaps(kind: str, budget: int, seed: int, least: float) -> dict[str, float]:
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    posterior = bx.Posterior(_SETTINGS.reshape(-1, 2), weights=_CHANCES)
    problem = rng.random(2), posterior, getattr(bx, kind)(ALPHA), bx.Box(0.0, 1.0)
    tries = rng.random((budget // len(_CHANCES), 2))
    noise = NOISE * rng.normal(size=(len(tries), len(_CHANCES)))
    found = {"random search": tries[_risks(kind, tries, noise).argmin()]}
    ways: Any = {
        "JAX": (_in_jax, 1),
        "8 starts": (_in_jax, 8),
        "External": (bx.External(_in_python), 1),
    }
    for name, (simulate, starts) in ways.items():
        solve = functools.partial(bx.minimize, key, simulate, *problem)
        found[name] = attempt(functools.partial(solve, budget=budget, starts=starts))[0]
    return {name: float(_risks(kind, x[None])[0] - least) for name, x in found.items()}


def small_budgets(
    first: int = 100, seeds: int = 30, budgets: Any = (500, 2000), kinds: Any = ("VaR", "CVaR")
) -> Rows:
    """Median gaps. Random search runs each of the twelve scenarios once at each of its points."""
    rows, grid = [], np.mgrid[0:1:501j, 0:1:501j].reshape(2, -1).T
    for kind in kinds:
        least = _risks(kind, grid).min()
        for budget in budgets:
            gaps = [_gaps(kind, budget, seed, least) for seed in range(first, first + seeds)]
            medians = {
                name: float(np.median([of_seed[name] for of_seed in gaps])) for name in gaps[0]
            }
            rows.append({"risk": kind, "runs": budget} | medians)
    return rows


def _option(means: jax.Array, key: chex.PRNGKey, x: jax.Array, _: Any) -> jax.Array:
    return (means + _SPREAD * jax.random.normal(key, means.shape))[x.astype(int)]


def options(seeds: int = 100, budget: int = 100_000) -> Rows:
    """How often the best is found, among options in a random order with noise of their own."""
    right = 0
    for seed in range(seeds):
        means = _STEP * np.random.default_rng(seed).permutation(_OPTIONS)
        simulate, allowed = (
            jax.tree_util.Partial(_option, means),
            bx.Box(0, _OPTIONS - 1, integer=True),
        )
        found = bx.minimize(
            jax.random.key(seed), simulate, 0, [0.0], bx.Mean(), allowed, budget=budget
        )
        right += int(found.x) == means.argmin()
    return [{"options": _OPTIONS, "runs": budget, "best found": f"{right} of {seeds}"}]
