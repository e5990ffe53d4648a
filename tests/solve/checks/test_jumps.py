"""A solve finds the jumps that mislead a pathwise gradient, whatever they are made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx

KNOWN = [0.0]


JUMPS = {
    "ratio": lambda u: jnp.maximum(u, 0) / jnp.maximum(u, 1e-9),
    "sign": lambda u: (1 + u / (jnp.abs(u) + 1e-30)) / 2,
    "ramp": lambda u: jnp.clip(1e9 * u, 0, 1),
    "sigmoid": lambda u: jax.nn.sigmoid(1e8 * u),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_made_of_continuous_operations_is_found(key, name):
    def cost(key, x, theta):
        return x + 50 * JUMPS[name](jax.random.exponential(key) - x)

    with pytest.warns(UserWarning, match="switched to differences"):
        found = bx.minimize(key, cost, 1.0, KNOWN, bx.Mean(), bx.Box(0.0, 20.0), budget=300_000)
    assert found.x == pytest.approx(np.log(50), rel=0.03)


def test_a_small_jump_beside_a_curve_is_found(key):
    def cost(key, x, theta):
        return (x - 5) ** 2 + JUMPS["ramp"](5 + jax.random.normal(key) - x)

    with pytest.warns(UserWarning, match="switched to differences"):
        found = bx.minimize(key, cost, 1.0, KNOWN, bx.Mean(), budget=300_000)
    assert found.x == pytest.approx(5.196, abs=0.03)
    with pytest.warns(UserWarning, match="disagrees"):
        bx.evaluate_gradient(key, cost, 5.0, KNOWN, bx.Mean())


def test_a_function_keeps_its_meaning_whatever_it_is_called(key):
    @jax.jit
    def _exponential(u):
        return jnp.log1p(u)

    @jax.custom_jvp
    def relu(u):
        return 2 * u

    relu.defjvps(lambda tangent, *_: 2 * tangent)

    def cost(key, x, theta):
        return relu(jnp.cumsum(-x * _exponential(1e-8 + 0 * jax.random.uniform(key, (3,))))).sum()

    values, slopes = bx.nested_value_and_grad(cost, 4)(key, 1.0, jnp.zeros(1))
    np.testing.assert_allclose([values[0], slopes[0]], -12e-8, rtol=1e-5)
