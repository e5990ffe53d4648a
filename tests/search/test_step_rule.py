"""The default step rule on its own, fed gradients with known roots."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx

STEPS = 600
TURN = np.array([[1.0, 1.0], [-1.0, 1.0]], "float32")
# Each gradient is zero in expectation at x = 3, and gets standard normal noise.
GRADIENTS = {
    "bowl": lambda x, noise: x - 3 + noise / 10,
    "kink": lambda x, noise: jnp.where(x > 3, 5.0, -1.0) + noise / 10,
    "wall": lambda x, noise: jnp.where(x > 3, 1000.0, -1.0) + noise / 10,
    "barrier": lambda x, noise: 1 - 9 / x**2 + noise / 10,
    "flat": lambda x, noise: (x - 3) ** 3 * (1 + noise),
    "valley": lambda x, noise: TURN @ (jnp.array([100, 1]) * ((x - 3) @ TURN) + noise / 10),
}


def descend(gradient, start, constraint=None):
    optimizer = bx.autostep(constraint)

    def step(carry, noise):
        x, state = carry
        update, state = optimizer.update(gradient(x, noise), state, x)
        return (optax.apply_updates(x, update), state), x

    noise = jax.random.normal(jax.random.key(0), (STEPS, *start.shape))
    (_, state), path = jax.lax.scan(step, (start, optimizer.init(start)), noise)
    return optax.tree.get(state, "average"), path


@pytest.mark.parametrize("name", GRADIENTS)
def test_finds_the_root_from_any_start(name):
    starts = jnp.array([[0.01, 40.0], [20.0, 25.0], [3.0, 1.0]])
    found, paths = jax.vmap(lambda x: descend(GRADIENTS[name], x, bx.Box(0.01)))(starts)
    np.testing.assert_allclose(found, 3, rtol=0.02)
    assert paths.min() >= np.float32(0.01)


def test_units_change_nothing():
    def solve(units, cost_unit):
        def gradient(x, noise):
            return cost_unit * GRADIENTS["bowl"](x / units, noise) / units

        return descend(gradient, 10 * units)[0] / units

    units = 2.0 ** jnp.array([[0, 0], [17, -17], [-17, 17]])  # Exact in floating point.
    found = jax.vmap(solve)(units, 2.0 ** jnp.array([0, 17, -17]))
    np.testing.assert_allclose(found, np.tile(found[0], (3, 1)), rtol=1e-4)


def test_stops_at_the_right_point_of_a_simplex():
    curvature = jnp.array([1.0, 2.0, 4.0])
    found, _ = descend(lambda x, noise: curvature * x + noise / 100, jnp.eye(3)[2], bx.Simplex())
    np.testing.assert_allclose(found, np.array([4, 2, 1]) / 7, atol=3e-3)


def test_asks_for_the_decision():
    optimizer = bx.autostep()
    with pytest.raises(ValueError, match="needs the decision"):
        optimizer.update(1.0, optimizer.init(1.0))
