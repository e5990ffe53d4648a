"""With the rewrites on or off, a simulator gives the same."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx

N = 16
THETAS = jnp.array([0.0, -0.0, -1.5, 0.3, 2.0, jnp.inf])


def awkward_simulator(seed):
    """A random chain whose steps meet zeros of either sign, infinities and NaN.

    Only terms of one sign are scaled by an infinity, since others are a documented difference.
    """

    def simulate(key, x, theta):
        choose = random.Random(seed)
        sampler = choose.choice([jax.random.exponential, jax.random.normal, jax.random.uniform])
        steps = [
            lambda v: jnp.cumsum(v * jnp.minimum(theta, 9)),
            lambda v: jnp.cumsum((1 + jnp.abs(v)) / theta),
            lambda v: jnp.cumsum((1 + jnp.abs(v)) * theta),
            lambda v: jnp.cumsum(jnp.floor(v) / x),
            lambda v: jnp.clip(1 / v, -9, 9),
            lambda v: jnp.copysign(x, v),
            lambda v: jnp.where(jnp.isnan(v), 7.0, v),
            lambda v: jax.lax.scan(lambda c, e: (jnp.maximum(c + e, 0), c), theta, v)[1],
        ]
        values = sampler(key, (N,))
        for step in choose.choices(steps, k=choose.randint(1, 4)):
            values = step(values)
        return jnp.nan_to_num(values, nan=7.0, posinf=9.0, neginf=-9.0).clip(-9, 9).mean() * x

    return simulate


def test_random_simulators_give_the_same_costs(key, monkeypatch):
    def costs():
        """One program for all the simulators, without their gradients, compiles far sooner."""
        grids = [bx.nested_value_and_grad(awkward_simulator(seed), inner=4) for seed in range(10)]
        return jax.jit(lambda *args: [grid(*args)[0] for grid in grids])(key, 1.3, THETAS)

    rewritten = costs()
    monkeypatch.setenv("BROJAX_REWRITES", "0")
    np.testing.assert_allclose(rewritten, costs(), rtol=1e-3, atol=1e-4)


def test_an_exponential_draw_of_zero_is_positive(key):
    def signs(key, x, theta):
        draws = jax.random.exponential(key, (4096,), "bfloat16")  # Which is often zero.
        return jnp.where(draws == 0, 1 - 2.0 * jnp.signbit(draws), 0).sum()

    assert bx.nested_value_and_grad(signs, inner=1)(key, 1.0, jnp.ones(1))[0][0] > 0


def test_the_switch_turns_every_rewrite_off(key, monkeypatch):
    def simulate(key, x, theta):
        return x * jnp.cumsum(jax.random.exponential(key, (N,))).mean()

    def program():
        return str(jax.make_jaxpr(bx.nested_value_and_grad(simulate, 4))(key, 1.0, jnp.ones(1)))

    def reach():
        found = bx.evaluate(key, simulate, 1.0, [0.0], bx.Mean(), budget=50_000)
        assert found.value == pytest.approx((N + 1) / 2, abs=float(found.high - found.low))
        return found.high - found.low

    on, narrow = program(), reach()
    monkeypatch.setenv("BROJAX_REWRITES", "0")
    assert "unrolled" in on and "cumsum" not in on
    assert "unrolled" not in program() and "cumsum" in program() and reach() > 3 * narrow
