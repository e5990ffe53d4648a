"""The solver as a JAX function: compiled once, mapped over batches, lowered for a GPU.

A whole solve takes 5 to 30 seconds to compile, so each program here checks several things.
`python -m benchmarks jit` runs whole and continuous numbers, a limit and starts in one program.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx
from tests import quadratic


def compiled_quickly(function):
    return jax.jit(function, compiler_options=quadratic.QUICK_TO_COMPILE)


def test_a_new_key_start_alpha_bound_budget_or_draws_compiles_nothing(compilations):
    def simulate(key, x, theta):
        return quadratic.simulate(key, x, theta)

    def solve(seed, x0, alpha, high):
        key, draws, risk = jax.random.key(seed), quadratic.draws(20_000, seed), bx.CVaR(alpha)
        result = bx.minimize(key, simulate, x0, draws, risk, bx.Box(0, high), budget=30_000 << seed)
        estimate = bx.evaluate(key, simulate, result.x, draws, risk, budget=30_000 << seed)

        def exact_risk(x):
            return np.sort(draws @ [x, x**2])[round(alpha * len(draws)) :].mean()

        best = quadratic.optimum(exact_risk)
        assert abs(float(result.x) - best) < 4 * float(result.error)
        reach = float(estimate.high) - float(estimate.low)
        assert float(estimate.value) == pytest.approx(exact_risk(best), abs=reach)

    solve(0, 2, 0.75, 5)
    with compilations() as compiled:
        solve(1, 1.5, 0.5, 4.0)
        solve(2, np.float32(3), np.float64(0.8), np.inf)
    assert compiled == []


def test_whole_solves_map_over_seeds_alpha_and_data_sets_in_float64(key, compilations):
    alphas, units = np.array([0.5, 0.75, 0.9]), np.array([1.0, 1e-3, 1e3])
    draws = np.stack([quadratic.draws(20_000, seed) * [unit, 1] for seed, unit in enumerate(units)])

    @compiled_quickly
    @bx.batch
    def solve(key, alpha, draws, x0):
        return bx.minimize(key, quadratic.simulate, x0, draws, bx.CVaR(alpha), budget=30_000)

    keys = jax.random.split(key, 3)
    with jax.enable_x64(), compilations() as compiled:
        result = jax.device_get(solve(keys, alphas, draws, units))
        reordered = jax.device_get(solve(keys, alphas[::-1], draws, units))
    assert compiled.count("jit(run)") == 1
    assert result.x.dtype == "float64" and result.simulations.max() <= 30_000
    assert reordered.x[1] == result.x[1]  # Its neighbours changed, and it did not.
    best = units * [quadratic.optimum(lambda x, a=a: quadratic.cvar(x, a)) for a in alphas]
    errors = np.hypot(result.error, result.draws_error)
    np.testing.assert_array_less(np.abs(result.x - best), 4 * errors)


def test_a_limit_that_can_be_met_and_one_that_cannot(key):
    """The draws' weighted mean is 3.2, and their plain mean is 7."""
    posterior = bx.Posterior(np.array([1.0, 5.0, 15.0]), weights=[0.7, 0.2, 0.1])

    def simulate(key, x, theta):
        return {"cost": jnp.sum((x - theta) ** 2), "load": x[1]}

    def solve(most):
        problem = simulate, np.array([9.0, 1.0]), posterior, bx.Mean(), bx.Box(0, 10)
        limits = {"load": bx.Limit(bx.Mean(), at_most=most)}
        return bx.minimize(key, *problem, limits=limits, budget=20_000, check=False)

    found = compiled_quickly(jax.vmap(solve))(np.array([2.0, -1.0]))
    np.testing.assert_allclose(found.x[0], [3.2, 2], rtol=0.01)
    assert found.limits["load"].price[0] == pytest.approx(2 * (3.2 - 2), rel=0.02)
    assert found.status[0] == bx.Status.CONVERGED and found.status[1] == bx.Status.INFEASIBLE
    assert found.x[1, 1] == 0 and found.simulations.max() <= 20_000


def test_whole_numbers_from_several_starts(key):
    """The start is in the worse of two wells, which is near 200."""

    def cost(key, x, theta):
        wells = jnp.minimum((x - 200) ** 2 + 1000, (x + theta) ** 2)
        return jnp.where(x % 1 == 0, wells, jnp.nan)

    problem = cost, 180, [206.3], bx.Mean(), bx.Box(-400, 400, integer=True)
    found = compiled_quickly(lambda key: bx.minimize(key, *problem, starts=4, budget=60_000))(key)
    assert found.x == -206 and found.simulations <= 60_000


def test_a_wrong_gradient_switches_to_differences(key):
    """The pathwise gradient sees no jump, and would lead to 0."""

    def cost(key, x, theta):
        return x + 5.0 * (jax.random.exponential(key) > x)

    problem = cost, 1.0, [0.0], bx.Mean(), bx.Box(0.0, 9.0)
    settings = {"optimizer": optax.sgd(0.1), "schedule": bx.Schedule(60, 1, 1000)}
    found = compiled_quickly(lambda key: bx.minimize(key, *problem, **settings))(key)
    assert found.switched and found.x == pytest.approx(np.log(5), rel=0.1)


def test_the_whole_job_lowers_for_cuda_at_full_precision_with_no_host_call(key, monkeypatch):
    def model(returns):
        mean = numpyro.sample("mean", dist.Normal(jnp.zeros(12), 1.0))
        numpyro.sample("returns", dist.Normal(mean), obs=returns)

    def loss(key, weights, theta):
        gain = weights @ (theta["mean"] + jax.random.normal(key, (12,)))
        return -gain + (gain < 0)

    def job(key, returns):
        posterior, risk = bx.nuts(key, model, returns), bx.CVaR(0.9)
        result = bx.minimize(key, loss, jnp.ones(12), posterior, risk, bx.Simplex(0.2))
        return result, bx.evaluate(key, loss, result.x, posterior, risk)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    lowered = jax.jit(job).trace(key, np.ones((5, 12))).lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    assert not re.search("callback|infeed|outfeed|stablehlo.send", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and [line for line in products if "HIGHEST" not in line] == []
