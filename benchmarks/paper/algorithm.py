"""Algorithm 1 on the two-sided market, with the data and settings of section 4.2."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import brojax as bx
from benchmarks import exact
from brojax.problems import market

SCHEDULE = bx.Schedule(1000, lambda t: 100 + t // 2, lambda t: 10 + t // 20)


def step_size(t: Any) -> Any:
    """The paper's, for t from 1."""
    return 20 / (100 + t) ** 0.8


OPTIMIZER = optax.sgd(lambda count: step_size(count + 1))


def observations(totals: jax.Array, count: int = 10) -> tuple[jax.Array, ...]:
    """The model's arguments for `count` customer gaps and as many provider gaps, at price 10."""
    return jnp.array([False, True]), jnp.full(2, 10.0), jnp.full(2, count), totals


@functools.cache
def posterior() -> bx.Posterior:
    """A million draws, as in the paper."""
    data = observations(jnp.array(exact.PAPER_TOTALS))
    return bx.nuts(jax.random.key(2020), market.model, *data, num_chains=64, num_samples=15_625)


def solve(replication: int, objectives: Sequence[tuple[str, float]]) -> np.ndarray:
    """The path of prices for each objective, which is "var" or "cvar" with its level.

    The objectives share the replication's key. Within each, every run is independent.
    """
    is_var = jnp.array([kind == "var" for kind, _ in objectives], float)
    alphas = jnp.array([alpha for _, alpha in objectives])
    results = _solve(jax.random.key(replication), posterior(), is_var, alphas, SCHEDULE)
    if np.any(results.status != bx.Status.SCHEDULE_FINISHED):
        raise RuntimeError(f"Replication {replication} ended early: {results}")
    return np.asarray(results.path, float)


@jax.jit(static_argnums=4)
def _solve(
    key: jax.Array, draws: bx.Posterior, is_var: jax.Array, alphas: jax.Array, schedule: bx.Schedule
) -> bx.Result:
    def one(is_var: jax.Array, alpha: jax.Array) -> bx.Result:
        risk = is_var * bx.VaR(alpha) + (1 - is_var) * bx.CVaR(alpha)
        return bx.minimize(
            key,
            _simulate,
            market.START,
            draws,
            risk,
            market.CONSTRAINT,
            optimizer=OPTIMIZER,
            schedule=schedule,
            shared_noise=False,
            check=False,
        )

    return jax.vmap(one, axis_name="objective")(is_var, alphas)


def _simulate(key: jax.Array, price: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
    """The market, with random numbers generated once for all objectives.

    Every objective has the same key here, so the maximum changes nothing. It tells `vmap` so.
    """
    common = jax.lax.pmax(jax.random.key_data(key), "objective")
    return market.simulate(jax.random.wrap_key_data(common), price, theta)
