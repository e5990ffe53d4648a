"""Bad arguments are refused, by name and with the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx
from benchmarks import cases
from tests import quadratic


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "Give at least"),
        ({"budget": -1}, "budget"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
        ({"optimizer": optax.chain(bx.risk_gradient(bx.Mean()))}, "applies risk_gradient itself"),
        ({"schedule": bx.Schedule(3, 4, 4)}, "with an optimizer"),
    ],
)
def test_bad_settings_name_the_remedy(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cases.bowl().solve(1, **options)


def loaded(key, x, theta):
    return {"cost": x.sum(), "load": x @ x + theta + jax.random.normal(key)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 2, "optimizer": optax.sgd(0.1)}, "starts= cannot be combined with optimizer="),
        ({"constraint": bx.Box(integer=True) & bx.Ball()}, "not with Ball"),
        ({"constraint": bx.Box(0.2, 0.8, integer=True)}, "no whole number between"),
        ({"constraint": bx.Box(integer=True) & bx.Simplex(total=2.5)}, "No whole numbers"),
        ({"limits": {"wait": bx.Limit(bx.Mean(), at_most=1)}}, r"no output 'wait', only \["),
        ({"limits": {"load": 3}}, "limits must map outputs"),
        ({"limits": {"load": bx.Limit(bx.Outcomes(bx.Mean()), at_most=1)}}, "Outcomes cannot be"),
        ({"starts": 500, "budget": 1000}, "too small"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(key, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bx.minimize(key, loaded, jnp.ones(2), dist.Normal(), bx.CVaR(0.5), **options)
