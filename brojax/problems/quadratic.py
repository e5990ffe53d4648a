"""The paper's quadratic example (section 4.1), whose risks have closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import brojax as bx
from brojax.problems.problem import Problem

START = 2.0


def posterior() -> bx.Posterior:
    """Independent normal coefficients of x and x²."""
    return bx.Posterior(dist.Normal(jnp.array([-15.0, 10.0]), jnp.array([4.0, 2.0])))


def simulate(key: chex.PRNGKey, x: jax.Array, theta: jax.Array) -> jax.Array:
    """A quadratic whose slope has noise of variance θ₁²/100."""
    noise = theta[0] / 10 * jax.random.normal(key)
    return x * (theta[0] + noise) + x**2 * theta[1]


def problem() -> Problem:
    """The posterior is given, so there are no data."""
    inputs = {"the slope": [0], "the curvature": [1]}
    return Problem(simulate, START, posterior=posterior(), inputs=inputs)
