"""The tiled grid against two plain vmaps."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import brojax as bx
from brojax.base import trees
from brojax.simulation.estimators import Pathwise
from brojax.simulation.grid import Grid

THETAS = {"rate": np.linspace(0.5, 2, 7), "shift": (np.linspace(-1, 1, 14).reshape(7, 2),)}


def smooth(key, x, theta):
    point = trees.ravel(x)
    noise = jax.random.exponential(key, point.shape, point.dtype) / theta["rate"]
    return jnp.sum(jnp.sin(point * noise + theta["shift"][0][1]))


def renewal(key, x, theta):
    def arrive(state):
        key, draw = jax.random.split(state[0])
        return key, state[1] + 1 + smooth(draw, x, theta) ** 2

    return jax.lax.while_loop(lambda state: state[1] < 4, arrive, (key, 0.0))[1]


@jax.custom_vjp
def flipped(x):
    return x


flipped.defvjp(lambda x: (x, None), lambda _, cotangent: (-cotangent,))


def with_mutable_array(key, x, theta):
    total = jax.new_ref(1.0)
    total[...] += 2.0
    return total[...] * smooth(key, x, theta)


SMALL, LARGE = {"a": 0.3, "b": (np.array([0.5, -1.0]),)}, {"w": np.linspace(0, 1, 12).reshape(3, 4)}
CASES = {
    "forward": (smooth, SMALL, jax.grad),
    "reverse": (smooth, LARGE, jax.grad),
    "while_loop with a large x": (renewal, LARGE, jax.jacfwd),
    "custom_vjp with a small x": (lambda k, x, t: smooth(k, flipped(x), t), 0.3, jax.grad),
    "mutable array": (with_mutable_array, 0.3, jax.grad),
}


def plain_runs(simulate, key, x, inner, shared, derivative=jax.grad):
    """Costs and gradients, indexed by scenario and run."""

    def one(scenario, theta, run):
        run_key = jax.random.fold_in(key, run)
        run_key = run_key if shared else jax.random.fold_in(run_key, scenario)
        return simulate(run_key, x, theta), derivative(simulate, 1)(run_key, x, theta)

    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(
        jnp.arange(7), THETAS, jnp.arange(inner)
    )


@pytest.mark.parametrize(
    ("name", "shared"), [*((name, True) for name in CASES), ("forward", False), ("reverse", False)]
)
def test_the_grid_is_two_vmaps(key, name, shared):
    simulate, x, derivative = CASES[name]
    with jax.enable_x64():
        found = bx.nested_value_and_grad(simulate, 5, shared)(key, x, THETAS)
        runs = jax.jit(lambda x: plain_runs(simulate, key, x, 5, shared, derivative))(x)
        expected = jax.tree.map(lambda leaf: np.mean(np.asarray(leaf), 1), runs)
        chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
        chex.assert_trees_all_close(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("forward", "shared"), [(True, False), (False, True)])
def test_ragged_tiles_change_nothing(key, forward, shared):
    x, weights = trees.as_decision(SMALL), np.arange(7.0)

    @jax.jit
    def run():
        grid = Grid(Pathwise(smooth), key, x, THETAS, 6, shared)
        vars(grid).update(forward=forward, tile_scenarios=3, rows=3, tile_runs=4, columns=2)
        values, grads = plain_runs(smooth, key, x, 6, shared)
        plain = values.mean(1), jax.vmap(jax.vmap(trees.ravel))(grads).mean(1).T
        return grid.values_and_gradients(), grid.risk_and_gradient(lambda v: v @ weights)[1], plain

    found, weighted, plain = jax.device_get(run())
    chex.assert_trees_all_close(found, plain, atol=1e-5)
    np.testing.assert_allclose(weighted, plain[1] @ weights, rtol=1e-5)


def test_a_while_loop_that_adds_x_three_times_has_slope_three(key):
    def thrice(key, x, theta):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + x), (0, 0.0))[1]

    values, grads = bx.nested_value_and_grad(thrice, 2)(key, 2, np.zeros(1))
    assert (values.tolist(), grads.tolist()) == ([6], [3])


def test_the_users_generator_reaches_the_simulator():
    generators = set()

    def simulate(key, x, theta):
        generators.add(str(jax.random.key_impl(key)))
        return x * jax.random.normal(key)

    jax.eval_shape(bx.nested_value_and_grad(simulate, 2), jax.random.key(0, impl="rbg"), 1, THETAS)
    assert generators == {"rbg"}


def test_memory_is_flat_in_the_size_of_the_grid(key):
    def longest_wait(key, x, theta):
        return jnp.cumsum(jax.random.exponential(key, (250,)) / x - theta).max()

    def scratch(scenarios, inner):
        grid = jax.jit(bx.nested_value_and_grad(longest_wait, inner, shared_noise=False))
        return grid.lower(key, 1.0, np.ones(scenarios)).compile().memory_analysis()

    small, large = scratch(400, 100), scratch(4000, 1000)
    assert large.temp_size_in_bytes < min(1.5 * small.temp_size_in_bytes, 2**28)


@pytest.mark.parametrize(
    ("simulate", "thetas", "message"),
    [
        (lambda k, x, t: x * jnp.ones(3), THETAS, r"one real scalar.*float32\[3\]"),
        (lambda k, x, t: (x, x), THETAS, "LikelihoodRatio"),
        (lambda k, x, t: None, THETAS, "one real scalar.*None"),
        (smooth, {"rate": np.ones(3), "shift": np.ones(4)}, "same number of scenarios"),
        (smooth, 1.0, "leading axis"),
    ],
)
def test_bad_input_is_named(key, simulate, thetas, message):
    with pytest.raises(ValueError, match=message):
        bx.nested_value_and_grad(simulate, 2)(key, 1.0, thetas)
