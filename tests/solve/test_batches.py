"""The default solver as a JAX function: compiled once, mapped over batches, lowered for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import brojax as bx
from tests import quadratic


def test_a_new_key_start_alpha_bound_budget_or_draws_compiles_nothing(compilations):
    def simulate(key, x, theta):
        return quadratic.simulate(key, x, theta)

    def solve(seed, x0, alpha, high):
        key, draws, risk = jax.random.key(seed), quadratic.draws(20_000, seed), bx.CVaR(alpha)
        result = bx.minimize(key, simulate, x0, draws, risk, bx.Box(0, high), budget=30_000 << seed)
        estimate = bx.evaluate(key, simulate, result.x, draws, risk, budget=30_000 << seed)

        def own_risk(x):
            return np.sort(draws @ [x, x**2])[round(alpha * len(draws)) :].mean()

        best = quadratic.optimum(own_risk)
        assert abs(float(result.x) - best) < 4 * float(result.error)
        reach = float(estimate.high) - float(estimate.low)
        assert float(estimate.value) == pytest.approx(own_risk(best), abs=reach)

    solve(0, 2, 0.75, 5)
    with compilations() as compiled:
        solve(1, 1.5, 0.5, 4.0)
        solve(2, np.float32(3), np.float64(0.8), np.inf)
    assert compiled == []


def test_whole_solves_map_over_seeds_alpha_and_data_sets_in_float64(key, compilations):
    alphas, units = np.array([0.5, 0.75, 0.9]), np.array([1.0, 1e-3, 1e3])
    draws = np.stack([quadratic.draws(20_000, seed) * [unit, 1] for seed, unit in enumerate(units)])

    @jax.jit(compiler_options=quadratic.QUICK_TO_COMPILE)
    @jax.vmap
    def solve(key, alpha, draws, x0):
        return bx.minimize(key, quadratic.simulate, x0, draws, bx.CVaR(alpha), budget=30_000)

    keys = jax.random.split(key, 3)
    with jax.enable_x64(), compilations() as compiled:
        result = jax.device_get(solve(keys, alphas, draws, units))
        reordered = jax.device_get(solve(keys, alphas[::-1], draws, units))
    assert compiled.count("jit(solve)") == 1
    assert result.x.dtype == "float64" and result.simulations.max() <= 30_000
    assert reordered.x[1] == result.x[1]  # Its neighbours changed, and it did not.
    best = units * [quadratic.optimum(lambda x, a=a: quadratic.cvar(x, a)) for a in alphas]
    errors = np.hypot(result.error, result.draws_error)
    np.testing.assert_array_less(np.abs(result.x - best), 4 * errors)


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


@pytest.mark.parametrize("call", [bx.minimize, bx.evaluate])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "random key"),
        ({"simulate": lambda key, x, theta: x * theta}, "one real scalar"),
        ({"x": np.nan}, "must be finite"),
        ({"posterior": {"a": np.ones(2), "b": np.ones(3)}}, "unequal lengths"),
        ({"posterior": np.ones((0, 2))}, "empty"),
        ({"risk": 0.9}, r"CVaR\(0\.9\)"),
    ],
)
def test_bad_input_is_named_before_any_simulation(key, call, change, message):
    good = {
        "key": key,
        "simulate": quadratic.simulate,
        "x": 1,
        "posterior": quadratic.draws(10),
        "risk": bx.Mean(),
    }
    with pytest.raises((TypeError, ValueError), match=message):
        call(*(good | change).values())
