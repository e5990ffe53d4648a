"""The paper's Algorithm 1."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx
from tests import quadratic

SGD = optax.sgd(lambda count: 0.05 / (2 + count) ** 0.8)


def test_steps_and_sizes_are_the_papers(key):
    def parabola(key, x, theta):
        return theta * x**2

    schedule = bx.Schedule(40, lambda t: 3 + t / 2, lambda t: 1 + t // 4)
    settings = {"optimizer": SGD, "schedule": schedule}
    result = bx.minimize(key, parabola, 2, [10.0], bx.CVaR(0.75), bx.Box(0.05, 5), **settings)
    path = [2.0]
    for t in range(1, 41):
        path.append(max(path[-1] - 0.05 / (1 + t) ** 0.8 * 20 * path[-1], 0.05))
    np.testing.assert_allclose(result.path, path, rtol=1e-5)
    assert (result.x, result.status) == (result.path[-1], bx.Status.SCHEDULE_FINISHED)
    assert result.simulations == sum((3 + t // 2) * (1 + t // 4) for t in range(1, 41))

    capped = bx.minimize(
        key, parabola, 2, [10.0], bx.CVaR(0.75), bx.Box(0.05, 5), budget=20, **settings
    )
    assert (capped.steps, capped.simulations, capped.status) == (3, 11, bx.Status.OUT_OF_BUDGET)


def test_the_papers_growing_sizes_compile_once_and_reach_the_optimum(key, compilations):
    schedule = bx.Schedule(400, lambda t: 100 + t // 2, lambda t: 10 + t // 20)
    problem = quadratic.simulate, 2, quadratic.posterior(), bx.CVaR(0.75)
    with compilations() as compiled:
        result = bx.minimize(key, *problem, optimizer=SGD, schedule=schedule)
    assert compiled.count("jit(kernel)") <= 1 and len(compiled) == len(set(compiled))
    assert result.simulations == sum((100 + t // 2) * (10 + t // 20) for t in range(1, 401))
    # The iterates' spread, over several times their memory, stands for their standard error.
    assert abs(result.x - 0.474775) < 4 * result.path[200:].std() < 0.02


@pytest.mark.parametrize("dimension", [1, 12], ids=["forward", "reverse"])
def test_the_mean_variance_gradient_is_unbiased_with_one_noisy_run(key, dimension):
    def simulate(key, x, theta):
        return quadratic.simulate(key, x[0], theta) + 10 * x[0] * jax.random.normal(key)

    def gradient(key):
        problem = simulate, jnp.ones(dimension), quadratic.posterior(), bx.MeanVariance(0.1)
        settings = {"optimizer": optax.sgd(1.0), "schedule": bx.Schedule(1, 4, 1)}
        result = bx.minimize(key, *problem, **settings)
        return 1 - result.x[0], result.simulations

    solve_all = jax.jit(jax.vmap(gradient), compiler_options=quadratic.QUICK_TO_COMPILE)
    gradients, simulations = solve_all(jax.random.split(key, 500))
    exact = quadratic.slope(lambda x: quadratic.mean(x) + 0.1 * quadratic.variance(x), 1.0)
    quadratic.assert_centred(gradients, exact)  # Reusing the runs would add about 15.
    assert gradients.std() / len(gradients) ** 0.5 < 15 / 8
    assert set(simulations.tolist()) == {8}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bx.Schedule(0, 1, 1), "steps must be"),
        (lambda: bx.Schedule(5, lambda t: 4 - t, 1), "scenarios at step 5"),
        (lambda: bx.Schedule(5, 1, lambda t: np.nan), "inner at step 1"),
        (lambda: bx.Schedule(10**4, 10**3, 10**3), "number of simulations"),
    ],
)
def test_bad_sizes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_function_risk_needs_constant_scenarios(key):
    settings = {"optimizer": SGD, "schedule": bx.Schedule(5, lambda t: 4 + t, 1)}
    with pytest.raises(ValueError, match="constant `scenarios`"):
        bx.minimize(key, quadratic.simulate, 1, quadratic.posterior(), jnp.std, **settings)
