"""The unrolled generator must give JAX's own bits."""

import chex
import jax
import jax.numpy as jnp
import pytest
from jax.extend import core

from brojax.rewrites.bits import with_unrolled_bits


def unrolled(function):
    def run(key):
        return core.jaxpr_as_fun(with_unrolled_bits(jax.make_jaxpr(function)(key)))(key)

    return run


def assert_same_bits(draw, key):
    keys = jax.random.split(key, (2, 3))
    ours, plain = (
        jax.jit(jax.vmap(jax.vmap(f), 1))(keys) for f in (unrolled(draw), lambda key: [draw(key)])
    )
    chex.assert_trees_all_equal(ours, plain, strict=True)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((), "uint32"), ((7, 11), "uint32"), ((101,), "uint8"), ((65,), "uint64")]
)
def test_bits_are_identical(key, shape, dtype):
    with jax.enable_x64(dtype == "uint64"):
        assert_same_bits(lambda key: jax.random.bits(key, shape, dtype), key)


def test_the_older_stream_is_kept(key):
    def draw(key):
        with jax.threefry_partitionable(False):
            return jax.random.bits(key, (101,))

    assert_same_bits(draw, key)


def test_draws_in_loops_and_branches_are_unrolled(key):
    def draw(key):
        def branch(key):
            return jax.lax.cond(
                jax.random.bernoulli(key),
                lambda: jax.random.bits(key, (99,)),
                lambda: jnp.zeros(99, "uint32"),
            )

        return jax.lax.map(branch, jax.random.split(key, 2))

    assert_same_bits(draw, key)
    assert " random_bits" not in str(jax.make_jaxpr(unrolled(draw))(key))


@pytest.mark.parametrize("generator", ["rbg", "philox4x32"])
def test_other_generators_are_left_alone(generator):
    key = jax.random.key(0, impl=generator)
    assert_same_bits(lambda key: jax.random.bits(key, (101,)), key)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 5e-7), ("float64", 1e-13)])
def test_exponential_draws_change_by_rounding_only(key, dtype, tolerance):
    def draw(key):
        return jax.random.exponential(key, (200_000,), dtype)

    with jax.enable_x64():
        [ours], plain = jax.jit(unrolled(draw))(key), draw(key)
        chex.assert_trees_all_close(ours, plain, rtol=tolerance)
        assert "log1p" not in str(jax.make_jaxpr(unrolled(draw))(key))


def test_a_large_draw_has_no_loop_on_a_cpu(key):
    def draw(key):
        return jax.random.bits(key, (1000,))

    assert "stablehlo.while" not in jax.jit(unrolled(draw)).lower(key).as_text()
