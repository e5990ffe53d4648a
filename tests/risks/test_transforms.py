"""The transforms, chained with stock Optax optimizers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import brojax as bx
from tests import quadratic

RISK, BOX = bx.CVaR(0.75), bx.Box(0.0, 1.0)
RATE = optax.cosine_decay_schedule(0.05, 400)
X = {"a": np.float32(0.5), "b": np.array([0.1, 0.9], "float32")}
VALUES = np.array([3.0, 0.0, 4.0, 1.0, 2.0], "float32")
WEIGHTS = np.array([0.2, 0.0, 0.8, 0.0, 0.0], "float32")
GRADS = {"a": np.arange(5, dtype="float32"), "b": np.linspace(-2, 1, 10, dtype="f").reshape(5, 2)}

OPTIMIZERS = {
    "sgd": optax.sgd(0.1, momentum=0.5),
    "adam": optax.adam(0.1),
    "clipped": optax.chain(optax.clip_by_global_norm(0.5), optax.adamw(0.1)),
    "injected": optax.inject_hyperparams(optax.sgd)(learning_rate=RATE),
    "finite": optax.apply_if_finite(optax.sgd(0.1), 3),
    "accumulated": optax.MultiSteps(optax.sgd(0.1), 2).gradient_transformation(),
}


def walk(optimizer, grads, after=lambda x: x, **extra):
    def step(carry, _):
        updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
        x = after(optax.apply_updates(carry[0], updates))
        return (x, state), x

    return jax.jit(lambda: jax.lax.scan(step, (X, optimizer.init(X)), length=6)[1])()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_chain_is_the_optimizer_on_the_weighted_gradient_then_clipped(name):
    chain = optax.chain(bx.risk_gradient(RISK), OPTIMIZERS[name], bx.project(BOX))
    weighted = jax.tree.map(lambda leaf: WEIGHTS @ leaf, GRADS)
    by_hand = walk(OPTIMIZERS[name], weighted, lambda x: jax.tree.map(lambda v: v.clip(0, 1), x))
    chex.assert_trees_all_close(walk(chain, GRADS, values=VALUES), by_hand, atol=1e-6)


def test_alpha_can_be_an_injected_hyperparameter():
    transform = optax.inject_hyperparams(lambda alpha: bx.risk_gradient(bx.CVaR(alpha)))(alpha=0.75)
    state, update = transform.init(X), jax.jit(transform.update)
    gradient, state = update(GRADS, state, X, values=VALUES)
    assert (gradient["a"], state.inner_state.risk) == pytest.approx((1.6, 3.8))
    state.hyperparams["alpha"] = jnp.float32(0)
    assert update(GRADS, state, X, values=VALUES)[0]["a"] == pytest.approx(2)


def test_a_loop_of_ones_own_finds_the_optimum(key):
    grid = bx.nested_value_and_grad(quadratic.simulate, inner=16)
    posterior = bx.Posterior(quadratic.posterior())
    optimizer = optax.chain(bx.risk_gradient(RISK), optax.adam(RATE), bx.project(bx.Box(0, 5)))

    def step(carry, key):
        (x, state), (run_key, theta_key) = carry, jax.random.split(key)
        values, grads = grid(run_key, x, posterior.sample(theta_key, 512))
        updates, state = optimizer.update(grads, state, x, values=values)
        return (optax.apply_updates(x, updates), state), None

    def solve(keys):
        return jax.lax.scan(step, (2.0, optimizer.init(2.0)), keys)[0][0]

    answers = jax.jit(jax.vmap(solve))(jax.random.split(key, (8, 400)))
    assert answers.std() < 0.01
    quadratic.assert_centred(answers, 0.474775)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_outside_the_tail_still_spoils_the_step(bad):
    transform = bx.risk_gradient(bx.VaR(0.5))
    values = np.where(np.arange(5) == 1, bad, VALUES)
    assert np.isnan(jax.jit(transform.update)(GRADS, transform.init(X), values=values)[0]["a"])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_never_leaves_the_box(dtype):
    x, updates = (np.random.default_rng(0).normal(size=(2, 5000)) * [[30], [100]]).astype(dtype)
    low, high = np.array([0.1, 0.7], dtype)
    transform = bx.project(bx.Box(low, high))
    with jax.enable_x64(dtype == "float64"):
        steps = np.asarray(jax.jit(transform.update)(updates, transform.init(x), x)[0])
    assert steps.dtype == dtype
    assert low <= (x + steps).min() and (x + steps).max() <= high
    np.testing.assert_allclose(x + steps, (x + updates).clip(low, high), atol=2e-5)


def test_misuse_is_named():
    transform = bx.risk_gradient(RISK)
    with pytest.raises(ValueError, match="values=values"):
        transform.update(GRADS, transform.init(X), X)
    with pytest.raises(ValueError, match="first in the chain"):
        jax.jit(transform.update)(X, transform.init(X), X, values=VALUES)
    with pytest.raises(ValueError, match="needs the decision"):
        bx.project(BOX).update(X, optax.EmptyState())
