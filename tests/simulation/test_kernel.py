"""One small program serves every call, and old programs are let go."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np

import brojax as bx
from brojax.base import compiled
from brojax.simulation import host

DRAWS = np.random.default_rng(0).normal(3, 1, 5000)


def test_solving_checking_and_scoring_share_their_compilations(key, compilations):
    def cost(key, x, theta):
        return (x - theta - jax.random.normal(key)) ** 2

    theta = jnp.ones(())
    with compilations() as names:
        for budget, risk in ((5000, bx.CVaR(0.9)), (70_000, bx.VaR(0.6)), (None, bx.Mean())):
            result = bx.minimize(key, cost, 1.0, DRAWS, risk, bx.Box(0, 9), budget=budget)
            bx.evaluate(key, cost, result.x, DRAWS, risk, budget=budget)
        assert bx.check_gradient(key, cost, 2.0, theta)
    assert names.count("jit(kernel)") == 2  # For shared noise, and for independent.


def test_threads_change_no_result(key, monkeypatch):
    def cost(key, x, theta):
        return jnp.abs(x - theta * jax.random.exponential(key))

    together = bx.minimize(key, cost, 1.0, DRAWS, bx.CVaR(0.9), budget=200_000)
    monkeypatch.setattr(host, "_on_all_cores", map)
    assert bx.minimize(key, cost, 1.0, DRAWS, bx.CVaR(0.9), budget=200_000).x == together.x


def test_old_programs_are_freed_and_the_users_are_kept(compilations):
    users, ours = jax.jit(lambda x: x + 1), weakref.ref(compiled.program_for(jnp.cos, 1.0))
    users(ours()(1.0))
    for number in range(compiled._KEPT):
        compiled.program_for(jnp.sum, np.ones(number))
    gc.collect()
    value = jnp.cos(1.0)
    with compilations() as names:
        users(value)
    assert ours() is None and not names
