"""Three families of random simulators, whose cost and load are both convex in the decision.

θ is a few standard normal factors, which move each coordinate's inputs by its own loadings.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

FACTORS = 3


class Model(NamedTuple):
    """`outputs(x, theta, noise)` is the cost and the load, with a draw for each coordinate."""

    outputs: Callable[[Any, Any, Any], tuple[Any, Any]]
    draw: Callable[..., jax.Array]
    quantile: Callable[[np.ndarray], np.ndarray]  # Of one draw.
    start: np.ndarray
    units: np.ndarray  # Each coordinate's natural size, which only the reference may use.
    low: float = -np.inf
    high: float = np.inf


def _paths(rng: np.random.Generator, tasks: np.ndarray) -> list[list[int]]:
    """Every path from the first node of a random acyclic graph to a node that no arc leaves."""
    nodes = len(tasks) // 2 + 2
    extra = rng.integers(2, nodes, len(tasks) - nodes + 1)
    heads = np.sort(np.append(np.arange(1, nodes), extra))
    tails = rng.integers(np.maximum(heads - 4, 0), heads)
    reaching: list[list[list[int]]] = [[[]], *([] for _ in range(nodes - 1))]
    for task, tail, head in zip(tasks, tails, heads, strict=True):
        reaching[head] += [[*path, task] for path in reaching[tail]]
    return [path for node in range(nodes) if node not in tails for path in reaching[node]]


def network(rng: np.random.Generator, size: int) -> Model:
    """The longest path through each phase of a project, plus a price over each task's mean length.

    The load is labour.
    """
    phases = [_paths(rng, tasks) for tasks in np.array_split(np.arange(size), -(-size // 13))]
    incidence = np.zeros((len(phases), max(map(len, phases)), size))
    for rows, paths in zip(incidence, phases, strict=True):
        rows[: len(paths)] = [np.isin(np.arange(size), path) for path in paths]
    prices, labour = rng.lognormal(0, 0.7, (2, size))
    loadings = rng.normal(0, 0.15, (size, FACTORS))

    def outputs(x: Any, theta: Any, noise: Any) -> tuple[Any, Any]:
        effort = jnp.exp(loadings @ theta) * noise
        longest = jnp.max(incidence @ (x * effort), 1)
        return longest.sum() + jnp.sum(prices / x), jnp.sum(labour * effort / x)

    start = rng.uniform(8, 30, size)
    return Model(outputs, jax.random.exponential, stats.expon.ppf, start, np.ones(size), 0.01, 100)


def newsvendor(rng: np.random.Generator, size: int) -> Model:
    """Items whose leftovers share a store, and pay to overflow it. The load is unmet demand."""
    means = 10 ** rng.uniform(0.5, 2, size)
    holding, bulk, importance = rng.uniform(0.5, 2, (3, size))
    penalties, spreads = rng.uniform(2, 9, size), rng.uniform(0.2, 0.5, size)
    loadings, store = rng.normal(0, 0.1, (size, FACTORS)), 0.3 * bulk @ means

    def outputs(x: Any, theta: Any, noise: Any) -> tuple[Any, Any]:
        demand = means * jnp.exp(loadings @ theta + spreads * noise)
        left, short = jnp.maximum(x - demand, 0), jnp.maximum(demand - x, 0)
        overflow = jnp.maximum(bulk @ left - store, 0)
        return holding @ left + penalties @ short + 2 * overflow, importance @ short

    start = means * rng.uniform(3, 10, size) * (rng.random(size) < 0.7)
    return Model(outputs, jax.random.normal, stats.norm.ppf, start, means, 0.0)


def smooth(rng: np.random.Generator, size: int) -> Model:
    """A soft maximum of misfits, in a rotated valley and in units up to 1,000 times apart.

    The load is a noisy square distance from the origin.
    """
    units, centre = 10 ** rng.uniform(-1.5, 1.5, size), rng.normal(0, 1, size)
    left, right = np.linalg.qr(rng.normal(size=(2, size, size))).Q
    mixing = left * np.geomspace(2, 0.2, size) @ right
    loadings = rng.normal(0, 0.15, (size, FACTORS))

    def outputs(x: Any, theta: Any, noise: Any) -> tuple[Any, Any]:
        shift = loadings @ theta + 0.5 * noise
        misfit = mixing @ (x / units - centre) - shift
        soft = jax.nn.logsumexp(jnp.append(misfit, -misfit)) - np.log(2 * size)
        return 0.5 + soft + 0.1 * jnp.mean(misfit**2), jnp.mean((x / units * (1 + shift / 2)) ** 2)

    start = units * (centre + rng.normal(0, 8, size))
    return Model(outputs, jax.random.normal, stats.norm.ppf, start, units)


FAMILIES = {"network": network, "newsvendor": newsvendor, "smooth": smooth}
