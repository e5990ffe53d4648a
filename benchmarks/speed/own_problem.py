"""A newsvendor with exponential demand, written as a user of the command would."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import brojax as bx
from brojax.problems import Problem
from brojax.tables import Table


def _cost(key: jax.Array, order: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
    return 5 * order - 9 * jnp.minimum(order, jax.random.exponential(key) / theta["rate"])


def _score(order: float, days: Table) -> np.ndarray:
    return 5 * order - 9 * np.minimum(order, days.numbers("demand"))


def _model(count: float, total: float) -> None:
    rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
    numpyro.sample("total", dist.Gamma(count, rate), obs=total)


def _problem(**known: Any) -> Problem:
    return Problem(_cost, 10.0, bx.Box(0.0, 200.0), score=_score, **known)


def from_draws(table: Table) -> Problem:
    """With its conjugate posterior."""
    demand = table.numbers("demand")
    rates = np.random.default_rng(0).gamma(1 + len(demand), 1 / (1 + demand.sum()), 20_000)
    return _problem(posterior={"rate": rates})


def from_model(table: Table) -> Problem:
    """With the same posterior left to NUTS."""
    demand = table.numbers("demand")
    return _problem(model=_model, data=(np.array(len(demand), float), np.array(demand.sum())))
