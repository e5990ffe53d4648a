"""Evenly spread noise leaves each run's own distribution as it was."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

from brojax.base.arrays import NumPyBackend
from brojax.rewrites.stratify import NoiseIndex, can_stratify, stratified
from tests.quadratic import QUICK_TO_COMPILE

RUNS = 4096
ARGUMENTS = {
    "beta": (0.7, 2.0),
    "binomial": (np.array([8.0, 200.0]), 0.3),
    "categorical": (np.log([0.2, 0.5, 0.3]),),
    "choice": (np.arange(5.0), (2,), False),
    "dirichlet": (np.array([0.5, 2.0, 1.0]),),
    "double_sided_maxwell": (0.0, 1.0),
    "gamma": (np.array([0.3, 4.0]),),
    "geometric": (0.2,),
    "multinomial": (10.0, np.array([0.2, 0.5, 0.3])),
    "multivariate_normal": (np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])),
    "orthogonal": (2,),
    "pareto": (2.0,),
    "permutation": (4,),
    "poisson": (np.array([2.0, 40.0]),),
    "randint": ((2,), 0, 7),
    "rayleigh": (1.0,),
    "triangular": (0.0, 1.0, 3.0),
    "truncated_normal": (-1.0, 2.0),
    "wald": (1.0,),
    "weibull_min": (1.0, 1.5),
}
NOT_SAMPLERS = {"clone", "fold_in", "split", "wrap_key_data"}
# These are arithmetic on the draws of gamma's loop, which is slow to compile. The samplers gamma,
# beta and dirichlet test that loop, in its plain and its logarithmic form, alone and twice over.
FROM_GAMMA = {"ball", "chisquare", "f", "generalized_normal", "loggamma", "t"}
NAMES = [
    name
    for name in dir(random)
    if name.islower()
    and not name.startswith(("_", "key", "random"))
    and name not in NOT_SAMPLERS | FROM_GAMMA
]


def split_in_a_scan(key):
    def step(key, _):
        key, draw = random.split(key)
        return key, random.normal(draw)

    return jax.lax.scan(step, key, length=3)[1]


def folded_in_a_loop(key):
    def step(i, total):
        return total + random.exponential(random.fold_in(key, i))

    return jax.lax.fori_loop(0, 5, step, 0.0)


def arrivals_until_a_time(key):
    def step(state):
        key, draw = random.split(state[0])
        return key, state[1] + random.exponential(draw), state[2] + 1

    return jnp.array(jax.lax.while_loop(lambda s: s[1] < 3, step, (key, 0.0, 0))[1:])


def one_key_twice(key):
    return jnp.array([random.normal(key) - random.normal(key), random.uniform(key)])


def in_a_branch(key):
    first, second = random.split(key)
    return jax.lax.cond(random.bernoulli(first), random.normal, random.exponential, second)


def through_raw_words(key):
    return random.normal(random.wrap_key_data(random.key_data(key)))


def with_a_key_of_its_own(key):
    return random.normal(key) + random.normal(random.key(7))


def builtin(name):
    return lambda key: getattr(random, name)(key, *ARGUMENTS.get(name, ()))


SPREAD = [split_in_a_scan, folded_in_a_loop, arrivals_until_a_time, one_key_twice, in_a_branch]
GROUPS = [{name: builtin(name) for name in NAMES[first::3]} for first in range(3)]
GROUPS += [{f.__name__: f for f in SPREAD}, {"raw": through_raw_words}]
GROUPS += [{"own": with_a_key_of_its_own}]


def at(function, key, place, count=RUNS):
    places = NoiseIndex(*place.stacked(NumPyBackend(), count).T)
    return jax.vmap(functools.partial(stratified, function, key))(places)


@pytest.mark.parametrize("group", GROUPS, ids=" ".join)
def test_one_place_has_the_samplers_own_distribution(key, group):
    def draw(key):
        parts = {name: jnp.ravel(sampler(key)).astype(float) for name, sampler in group.items()}
        return {name: jnp.append(part, part.sum()) for name, part in parts.items()}

    # Each row has a hypercube of its own, and the same cell in it.
    jit = functools.partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
    ours = jit(lambda key: at(draw, key, NoiseIndex(np.arange(RUNS), 5, 12, 2, 8)))(key)
    plain = jit(jax.vmap(draw))(random.split(key, RUNS))
    for name in group:
        rounded = (np.round(np.asarray(each[name], float), 4) for each in (ours, plain))
        assert stats.ks_2samp(*rounded, method="asymp").pvalue.min() > 1e-4, name


def test_only_draws_that_can_be_followed_are_spread(key):
    def spreads(function):
        return can_stratify(jax.make_jaxpr(function)(key))

    assert all(map(spreads, [*SPREAD, *map(builtin, ["gamma", "poisson", "binomial", "beta"])]))
    assert not spreads(through_raw_words) and not spreads(with_a_key_of_its_own)


@pytest.mark.parametrize("wide", [False, True])
def test_runs_fill_every_stratum_alone_and_together(key, wide):
    scenario, run = np.divmod(np.arange(128), 16)
    with jax.enable_x64(wide):
        draws = at(
            lambda key: random.uniform(key, (3,)), key, NoiseIndex(0, scenario, 8, run, 16), 128
        )
    draws = np.asarray(draws)
    assert (np.arange(128) == np.sort(draws * 128, 0).astype(int).T).all()
    assert (np.sort(draws.reshape(8, 16, 3) * 16, 1).astype(int) == np.arange(16)[:, None]).all()


def test_different_draws_are_independent(key):
    place = NoiseIndex(0, 0, 1, np.arange(RUNS), RUNS)
    draws = np.asarray(at(lambda key: random.uniform(key, (40,)), key, place))
    assert np.abs(np.corrcoef(draws.T) - np.eye(40)).max() < 4.5 / RUNS**0.5
