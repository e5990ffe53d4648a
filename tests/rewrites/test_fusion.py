"""The rearranged simulator must give the values and gradients of the one that was written."""

import random

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from brojax.base.functions import as_function
from brojax.simulation.program import accelerated
from tests.quadratic import QUICK_TO_COMPILE

N = 12
TABLE = np.linspace(0.5, 2.0, N)


def noise(key, n=N):
    return jax.random.exponential(key, (n,))


def lindley(wait, gap):
    wait = jnp.maximum(wait + gap, 0.0)
    return wait, wait


def waits(key, x, theta):
    return lax.scan(lindley, 0.0, noise(key) * x - theta)[1]


def market(key, x, theta):
    first, second = jax.random.split(key)
    return jnp.maximum(jnp.cumsum(noise(first) / x) - jnp.cumsum(noise(second) * theta), 0).mean()


def two_outputs(key, x, theta):
    def step(carry, row):
        stock, count = carry
        stock = jnp.maximum(stock + x - row["demand"].sum(), 0)
        return (stock, count + 1), (stock * count, jnp.stack([stock, x]), stock > theta)

    demand = {"demand": jax.random.uniform(key, (N, 3))}
    _, (stock, _, high) = lax.scan(step, (theta, 0), demand)
    return jnp.where(high, stock, -stock * theta).sum()


def nested_scans(key, x, theta):
    def day(level, key):
        level = level / 2 + waits(key, x, theta).mean()
        return level, level**2

    return lax.scan(day, x, jax.random.split(key, N))[1][2:].mean()


def own_constant(key, x, theta):
    sums = jnp.cumsum(noise(key) + x)
    return lax.scan(lambda c, s: (c + s, c * sums[3] * theta), 0.0, sums)[1].sum()


def carry_and_outputs(key, x, theta):
    last, outputs = lax.scan(lindley, 0.0, noise(key) * x - theta)
    return (outputs * last).sum()


def vector_carry(key, x, theta):
    return lax.scan(lambda c, e: (c * theta + e * x, None), noise(key), noise(key))[0].sum()


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))


@jax.custom_vjp
def flipped(x):
    return x


flipped.defvjp(lambda x: (x, None), lambda _, cotangent: (-cotangent,))


def rule_closes_over_noise(key, x, theta):
    shock = noise(key) * theta

    @jax.custom_jvp
    def scaled(x):
        return x * shock

    scaled.defjvp(lambda primals, tangents: (scaled(*primals), 2 * tangents[0] * shock))
    return jnp.cumsum(scaled(x)).sum()


def custom_vjp(key, x, theta):
    return lax.scan(lambda c, e: lindley(flipped(c), e), theta, noise(key) * x)[1].sum()


def while_loop(key, x, theta):
    def step(state):
        key, draw = jax.random.split(state[0])
        return key, state[1] + waits(draw, x, theta).mean() + 1

    return lax.while_loop(lambda state: state[1] < 5, step, (key, 0.0))[1]


def mutable_array(key, x, theta):
    total = jax.new_ref(1.0)
    outputs = lax.scan(lambda c, e: (c + e, c * x), theta, noise(key))[1]
    total[...] += 2.0
    return outputs.sum() + total[...]


def numpyro_draws(key, x, theta):
    first, second = jax.random.split(key)
    gaps = dist.LogNormal(x, theta).sample(first, (N,))
    return jnp.cumsum(gaps + dist.Weibull(x, theta).sample(second, (N,))).mean()


FUSED = {
    "market": market,
    "queue": lambda k, x, t: waits(k, x, t).mean(),
    "warm-up": lambda k, x, t: waits(k, x, t)[3:][2:-1].mean(),
    "one element": lambda k, x, t: waits(k, x, t)[4:5].sum(),
    "two outputs": two_outputs,
    "nested scans": nested_scans,
    "no inputs": lambda k, x, t: lax.scan(lambda c, _: (c * t + x, c), 1.0, length=N)[1].sum(),
    "scan of a scan": lambda k, x, t: lax.scan(lindley, x, jnp.cumsum(waits(k, x, t)))[1].sum(),
    "booleans": lambda k, x, t: x * (jnp.cumsum(noise(k) / t) < 4).sum(),
    "integers": lambda k, x, t: x * jnp.cumsum((noise(k) > t) * 3).sum(),
    "integer division": lambda k, x, t: x * jnp.cumsum(lax.div(jnp.arange(N), 3)).sum(),
    "divided by noise": lambda k, x, t: jnp.cumsum(x / (1 + noise(k))).sum(),
    "closed-over array": lambda k, x, t: (jnp.cumsum(TABLE * x / t) * TABLE).sum(),
    "scaled twice": lambda k, x, t: (jnp.cumsum(e := noise(k) * x) * e).sum() + e[0],
    "masked NaN": lambda k, x, t: jnp.sqrt(jnp.cumsum(jnp.ones(N)) * x - 1.5 * x)[1:].sum(),
    "custom_jvp": lambda k, x, t: jnp.cumsum(steep(noise(k) * x)).sum(),
    "custom_vjp": custom_vjp,
    "poisson": lambda k, x, t: jnp.cumsum(x - jax.random.poisson(k, 3 * t, (N,))).sum(),
    "gamma": lambda k, x, t: jnp.cumsum(jax.random.gamma(k, x, (N,)) / t).sum(),
    "numpyro": numpyro_draws,
}
OTHERS = {
    "reversed cumsum": lambda k, x, t: (lax.cumsum(noise(k) * x, reverse=True) * TABLE).sum(),
    "reversed scan": lambda k, x, t: lax.scan(lindley, t, noise(k) - x, reverse=True)[1].sum(),
    "strided": lambda k, x, t: lax.slice(waits(k, x, t), (1,), (N,), (2,)).sum(),
    "empty": lambda k, x, t: waits(k, x, t)[3:3].sum() + x,
    "shared": lambda k, x, t: (w := waits(k, x, t)).sum() + w.max() + w.var(),
    "shifted": lambda k, x, t: ((w := waits(k, x, t))[1:] * w[:-1]).sum(),
    "matrix": lambda k, x, t: jnp.cumsum(noise(k).reshape(3, 4) * x, 1)[1].sum(),
    "own constant": own_constant,
    "carry and outputs": carry_and_outputs,
    "vector carry": vector_carry,
    "cond": lambda k, x, t: lax.cond(t > 1, market, lambda *a: waits(*a).sum(), k, x, t),
    "while_loop": while_loop,
    "checkpoint": jax.checkpoint(market),
    "mutable array": mutable_array,
    "rule closes over noise": rule_closes_over_noise,
    "half-precision sum": lambda k, x, t: jnp.cumsum(jnp.full(600, x, "bfloat16")).mean(
        dtype=float
    ),
    "half-precision range": lambda k, x, t: jnp.cumsum(jnp.full(N, 3e4, "float16") / 1024)[-1] * x,
    "constant": lambda k, x, t: 2.0,
    "identity": lambda k, x, t: x,
}


def rearranged(simulate):
    return accelerated(as_function(simulate, "simulate"))


def assert_same(simulate, key, derivative, tolerance=2e-5):
    def grid(run, keys, x, thetas):
        def both(key, theta):
            return derivative(lambda x: (cost := run(key, x, theta) * 1.0, cost), has_aux=True)(x)

        over_tile = jax.vmap(jax.vmap(both, (None, 0)), (0, None))
        return over_tile(keys, thetas)

    ours, plain = jax.jit(
        lambda *args: (grid(rearranged(simulate), *args), grid(simulate, *args)),
        compiler_options=QUICK_TO_COMPILE,
    )(jax.random.split(key, 2), 1.3, np.array([0.4, 0.9, 1.6]))
    chex.assert_trees_all_equal_dtypes(ours, plain)
    chex.assert_tree_all_finite(plain)
    chex.assert_trees_all_close(ours, plain, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", [*FUSED, *OTHERS])
def test_values_and_gradients_are_unchanged(key, name):
    reverse = name in ("custom_vjp", "market", "mutable array", "two outputs")
    derivative = jax.jacrev if reverse else jax.jacfwd
    assert_same({**FUSED, **OTHERS}[name], key, derivative)


@pytest.mark.parametrize("name", FUSED)
def test_no_array_of_running_sums_is_left(key, name):
    program = jax.make_jaxpr(rearranged(FUSED[name]))(key, 1.0, 1.0)
    assert not {"cumsum", "reduce_sum"} & {equation.primitive.name for equation in program.eqns}
    assert "scan" in {equation.primitive.name for equation in program.eqns}


def test_a_closed_over_tracer_keeps_its_gradient(key):
    def slope(wrap):
        def total(scale):
            return wrap(lambda k, x, t: waits(k, x * scale, t).sum())(key, 1.0, 0.5)

        return jax.jit(jax.vmap(jax.grad(total)))(jnp.array([1.0, 2.0]))

    np.testing.assert_allclose(slope(rearranged), slope(lambda f: f), rtol=1e-5)


def test_side_effects_in_a_scan_all_happen(key):
    seen = []

    def simulate(key, x, theta):
        def step(carry, _):
            jax.debug.callback(seen.append, carry)
            return carry + x, carry

        return lax.scan(step, 0.0, length=N)[1][:2].sum()

    rearranged(simulate)(key, 1.0, 1.0)
    jax.effects_barrier()
    assert len(seen) == N


def random_simulator(seed):
    """A random graph of vector operations, so that intermediates are shared in every way."""

    def simulate(key, x, theta):
        choose = random.Random(seed)
        vectors, scalars = [noise(key), jnp.asarray(TABLE), noise(key) * x], [x, theta, 0.7]

        def v():
            return vectors[-min(1 + int(choose.expovariate(0.7)), len(vectors))]

        def s():
            return choose.choice(scalars)

        def scan():
            gain, whole = s(), choose.choice([TABLE, TABLE, v()])

            def step(carry, row):
                carry = jnp.tanh(carry * gain + row[0]) + whole[1]
                return carry, (carry - row[1], carry * row[1])

            last, outputs = lax.scan(step, s(), (v(), v()), reverse=choose.random() < 0.1)
            scalars.append(last)
            vectors.append(outputs[0])
            return outputs[1]

        def total(vector):
            start, stop = choose.choice([(0, N), (0, N), (3, N), (0, 7), (2, 9)])
            return vector[start:stop].mean()

        operations = [
            lambda: jnp.cumsum(v()),
            lambda: jnp.cumsum(v() * s()),
            lambda: jnp.cumsum(v() / (1 + s() ** 2)),
            lambda: jnp.cumsum(v() > s()) * s(),
            lambda: jnp.where(v() > 1.1, v(), s()),
            lambda: jnp.maximum(v() - s(), 0.1),
            lambda: jnp.tanh(v()) * v(),
            lambda: jax.jit(lambda a, b: a - b / 2)(v(), v()),
            lambda: v() - total(v()),
            lambda: choose.choice([jnp.sin, jnp.flip, jax.nn.relu])(v()),
            scan,
            scan,
        ]
        for _ in range(choose.randint(2, 6)):
            vectors.append(choose.choice(operations)())
        return total(vectors[-1]) + (total(v()) if choose.random() < 0.3 else s())

    return simulate


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_in_float64(key, seed):
    with jax.enable_x64():
        assert_same(random_simulator(seed), key, [jax.jacfwd, jax.jacrev][seed % 2], 1e-10)
