"""`check_gradient` passes right gradients and names the coordinates of wrong ones."""

import jax
import jax.numpy as jnp
import pytest

import brojax as bx

RIGHT = {
    "kink": lambda key, x, theta: jnp.maximum(x - theta * jax.random.exponential(key), 0),
    "gamma": lambda key, x, theta: (theta * jax.random.gamma(key, x) - 4) ** 2,
    "fixed count": lambda key, x, theta: x**2 * jax.random.poisson(key, theta),
}
WRONG = {
    "poisson": lambda key, x, theta: 1.0 * jax.random.poisson(key, theta * x),
    "bernoulli": lambda key, x, theta: -x * jax.random.bernoulli(key, jnp.exp(-x / theta)),
    "step": lambda key, x, theta: x + 5.0 * (theta * jax.random.exponential(key) > x),
    "rounding": lambda key, x, theta: jnp.floor(10 * x + jax.random.uniform(key)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_raises_no_false_alarm(name):
    keys = jax.random.split(jax.random.key(0), 4)  # `python -m benchmarks alarms` tries 100.
    assert all(bx.check_gradient(key, RIGHT[name], 2.0, 1.5, runs=2048).ok for key in keys)


@pytest.mark.parametrize("name", WRONG)
def test_names_only_the_wrong_coordinate(key, name):
    def cost(key, x, theta):
        return WRONG[name](key, x["bad"], theta) + x["good"] ** 2

    report = bx.check_gradient(key, cost, {"bad": 2.0, "good": 1.0}, 1.5, runs=4096)
    assert not report.ok and len(report.disagreeing) == 1 and "bad" in report.disagreeing[0]
    assert "Differences" in report.message


def test_explains_a_nan_gradient(key):
    report = bx.check_gradient(key, lambda k, x, t: jnp.where(x > 1, jnp.sqrt(x - 1), 0), 0.0, 0.0)
    assert not report.ok and "second where" in report.message
