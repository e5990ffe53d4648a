"""What tracing reveals about a simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Laplace, Normal

import brojax as bx
from brojax.base.functions import as_function
from brojax.simulation import program


def stock(x, reorder):
    return jax.lax.scan(lambda level, _: (reorder(level), level), x, length=3)[1].sum()


def inspect(simulate, key, x=1.0):
    return program.inspect(as_function(simulate, "simulate"), key, x, 1.0)


@pytest.mark.parametrize(
    ("simulate", "continuous"),
    [
        (lambda k, x, t: jnp.minimum(x, jax.random.exponential(k) / t), True),
        (lambda k, x, t: x * jax.random.bernoulli(k, t), True),
        (lambda k, x, t: jax.nn.relu(x) + jax.nn.softplus(x), True),
        (lambda k, x, t: stock(x, lambda level: jnp.maximum(level - t, 0)), True),
        (lambda k, x, t: stock(x, lambda level: jnp.where(level < t, 5, level)), False),
        (lambda k, x, t: t * jax.random.bernoulli(k, x), False),
        (lambda k, x, t: jnp.floor(x), False),
        (lambda k, x, t: t * jnp.int32(x), False),
        (lambda k, x, t: jax.lax.cond(x > t, lambda: x, lambda: 0.0), False),
        (lambda k, x, t: x * jax.lax.stop_gradient(x), False),
    ],
)
def test_a_gradient_is_trusted_only_if_x_meets_no_step(key, simulate, continuous):
    assert inspect(simulate, key).continuous == continuous


def test_a_callback_on_x_cannot_be_differentiated(key):
    def outside(value):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), "float32"), value)

    assert not inspect(lambda k, x, t: outside(x), key).differentiable
    assert inspect(lambda k, x, t: x * outside(t), key).differentiable


def test_forward_mode_is_for_small_decisions(key):
    modes = [inspect(lambda k, x, t: x.sum(), key, np.ones(size)).forward for size in (2, 1000)]
    assert modes == [True, False]


def test_a_fingerprint_follows_the_computation_not_the_function_object():
    def digest(table=(1.0, 2.0), operation=jnp.sin, argument=1.0):
        inner = jax.jit(lambda x: operation(x) * np.array(table))
        return program.fingerprint(lambda x: inner(x).sum(), argument)

    others = [digest(table=(1.0, 3.0)), digest(operation=jnp.cos), digest(argument=2.0)]
    assert digest() == digest() not in others


def test_a_fingerprint_tells_distributions_with_equal_parameters_apart():
    normal, laplace = (program.fingerprint(lambda _: 0, law) for law in (Normal(), Laplace()))
    assert normal != laplace


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda key, x, theta: x * np.random.default_rng().normal(), "without its key"),
        (lambda key, x, theta: jnp.sum(x * np.random.rand(9)), "without its key"),
        (lambda key, x, theta: x if x > 0 else 0.0, "jnp.where for if"),
        (lambda key, x, theta: x * theta["mean"], "names in theta are 'rate'"),
    ],
)
def test_a_newcomers_slips_are_explained(key, simulate, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        bx.minimize(key, simulate, 1.0, bx.Posterior({"rate": [1.0]}), bx.Mean())
