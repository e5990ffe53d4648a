"""A value that a user's function reads has changed, and the answer follows it."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx
from brojax.base import functions
from brojax.problems import Problem, backtest

MEAN, KNOWN = bx.Mean(), [1.0]
SCALE = 1.0


def through_global(monkeypatch):
    return lambda: SCALE, lambda value: monkeypatch.setitem(globals(), "SCALE", value)


def through_attribute(_):
    settings = types.SimpleNamespace(scale=1.0)
    return lambda: settings.scale, lambda value: setattr(settings, "scale", value)


def in_place(dtype):
    def make(_):
        array = np.ones(2, dtype)
        return lambda: jnp.asarray(array).mean(), array.fill

    return make


def in_a_loop_body(_):
    array = np.ones(2)
    return lambda: jax.lax.fori_loop(0, 1, lambda i, v: (v * array).mean(), 1.0), array.fill


@pytest.mark.parametrize(
    "route",
    [through_global, through_attribute, in_place("float64"), in_place("int64"), in_a_loop_body],
)
def test_each_route_is_followed_and_no_change_compiles_nothing(
    key, monkeypatch, compilations, route
):
    read, write = route(monkeypatch)
    grid = bx.nested_value_and_grad(lambda key, x, theta: read() * x, 1)
    for value in (1.0, 3.0, 1.0):
        write(value)
        assert grid(key, 2.0, jnp.ones(1))[0].tolist() == [2 * value]
        with compilations() as compiled:
            grid(key, 2.0, jnp.ones(1))
        assert compiled == []


def miss(key, x, theta):
    return (x - theta) ** 2


def rising(key, x, theta):
    return -x


def calls(key, now):
    """Each gives what `now()` returns, through one function that is defined once."""

    def simulate(key, x, theta):
        return (x - now() * theta) ** 2

    def risk(losses):
        return now() * losses.mean()

    class Scaled(bx.Risk):
        def _measure(self, losses, where):
            return risk(losses)

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, tangents: (primals[0], now() * tangents[0]))

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal(0, 99.0))), obs=now())

    def likelihood(theta):
        return dist.Normal(theta, 0.1).log_prob(now())

    def project(x):
        return jnp.minimum(x, now())

    def solve(*problem, **options):
        return bx.minimize(key, *problem, **options).x

    linear, small = bx.Linear(lambda x: x / now(), high=1.0), {"budget": 2000}
    rule, one_step = optax.sgd(lambda _: now()), bx.Schedule(1, 2, 1)
    grid = bx.nested_value_and_grad(lambda key, x, theta: same(x), 1)
    fixed = bx.fixed_sample(key, miss, KNOWN, Scaled(), 2, 1)
    prior = bx.Posterior(np.linspace(0, 4, 4001))
    return {
        "minimize": lambda: solve(simulate, 0.0, KNOWN, MEAN, **small),
        "evaluate": lambda: bx.evaluate(key, simulate, 0.0, KNOWN, MEAN, **small).value ** 0.5,
        "risk": lambda: bx.evaluate(key, miss, 0.0, KNOWN, risk, **small).value,
        "subclass": lambda: fixed(0.0)[0],
        "derivative": lambda: grid(key, 0.0, jnp.ones(1))[1][0],
        "linear": lambda: solve(rising, 0.0, KNOWN, MEAN, linear, **small),
        "projection": lambda: solve(rising, 0.0, KNOWN, MEAN, project, **small),
        "optimizer": lambda: solve(rising, 0.0, KNOWN, MEAN, optimizer=rule, schedule=one_step),
        "model": lambda: bx.best_fit(key, model).draws["m"][0],
        "likelihood": lambda: prior.update(likelihood).mean().draws[0],
    }


@pytest.mark.parametrize("kind", list(calls(jax.random.key(0), lambda: 1.0)))
def test_every_kind_of_function_is_followed(key, compilations, kind):
    values = [1.0]
    call = calls(key, lambda: values[0])[kind]
    assert call() == pytest.approx(1, rel=0.01)
    values[0] = 3.0
    assert call() == pytest.approx(3, rel=0.01)
    with compilations() as compiled:
        call()
    assert compiled == []


def test_observe_is_followed(key):
    def observe(theta):
        return dist.Normal(theta, noise)

    for noise in (1.0, 3.0):
        settings = key, miss, 0.5, dist.Normal(), MEAN
        saved = bx.value_of_data(*settings, observe=observe, sizes=[1], budget=200_000)
        assert saved.value[0] == pytest.approx(1 / (1 + noise**2), rel=0.1)


def test_a_model_that_closes_over_its_data_is_fitted_in_either_order(key):
    seen = np.full(9, 3.0)

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal(0, 99.0))), obs=seen)

    assert bx.best_fit(key, model).draws["m"][0] == pytest.approx(3, abs=0.01)
    seen += 1
    fit = bx.variational(key, model, num_samples=1000, num_steps=500)
    assert fit.mean().draws["m"][0] == pytest.approx(4, abs=0.1)


def test_a_window_may_not_change_what_an_earlier_one_reads(key):
    level = [0.0]

    def make(rows):
        level[0] = rows.mean()
        return Problem(lambda k, x, t: (x - level[0]) ** 2, 0.0, posterior=KNOWN, score=np.add)

    with pytest.raises(ValueError, match="changed a value"):
        backtest(key, make, np.arange(9.0), window=3, horizon=3)


DIGEST = """
import jax, jax.numpy as jnp
from brojax.base import functions
step = lambda total, value: (total + jax.nn.relu(value), total)
run = lambda key: jax.lax.scan(step, 0.0, jnp.sort(jax.random.gamma(key, 2.0, (3,))))
digest = functions.digest(functions.trace(run, jax.random.key(0))[0])
"""


def test_a_digest_is_the_same_in_another_process():
    names = {}
    exec(DIGEST, names)
    other = subprocess.run([sys.executable, "-c", DIGEST + "print(digest)"], capture_output=True)
    assert other.stdout.decode().strip() == names["digest"]


@pytest.mark.parametrize(
    "pair",
    [
        (lambda a, b: a - b, lambda a, b: b - a),
        (lambda a, b: a**2, lambda a, b: a**3),
        (lambda a, b: 1.0, lambda a, b: 2.0),
        (lambda a, b: {"cost": a, "wait": b}, lambda a, b: {"cost": a, "late": b}),
    ],
    ids=["order", "parameter", "constant", "name"],
)
def test_versions_tell_programs_apart(pair):
    first, second, again = (functions.version(f, 1.0, 2.0) for f in (*pair, pair[0]))
    assert first == again != second
