"""The conversions that every public function applies to its input."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from brojax.base import trees
from brojax.base.functions import as_function


def test_integer_decisions_become_floats():
    x = trees.as_decision({"a": 1, "b": np.arange(2)})
    expected = {"a": jnp.float32(1), "b": jnp.array([0, 1], "float32")}
    chex.assert_trees_all_equal(x, expected, strict=True)


def test_float64_is_used_when_enabled_unless_the_decision_is_float32():
    with jax.enable_x64():
        assert trees.as_decision(1).dtype == "float64"
        assert trees.as_decision(np.float32(1)).dtype == "float32"


def test_a_raw_key_is_the_same_key(key):
    assert trees.as_key(jax.random.PRNGKey(0)) == key


@pytest.mark.parametrize("frozen", [False, True])
def test_an_object_holding_arrays_can_be_a_simulator(frozen):
    @dataclasses.dataclass(frozen=frozen)
    class Scale:
        factors: np.ndarray

        def __call__(self, x):
            return x * self.factors.sum()

    def structure(function):
        return jax.tree.structure(as_function(function, "simulate"))

    two, three = Scale(np.ones(2)), Scale(np.ones(3))
    assert structure(two) == structure(two) != structure(three)
    run = jax.jit(lambda function: function(1.0))
    assert [run(as_function(scale, "simulate")) for scale in (two, three)] == [2, 3]


def test_coordinates_are_labelled_in_raveled_order():
    assert trees.describe({"b": np.array([2, 3]), "a": 1}) == "a = 1, b[0] = 2, b[1] = 3"
    assert trees.describe((1, 2, 3), most=2) == "x[0] = 1, x[1] = 2 and 1 more"
    assert trees.describe({"a\x1b": 1}) == r"a\x1b = 1"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trees.as_key(0), r"jax\.random\.key\(0\)"),
        (lambda: trees.as_key(jax.random.split(jax.random.key(0))), "one random key"),
        (lambda: trees.as_decision({}), "empty"),
        (lambda: trees.as_decision("5"), "real numbers"),
        (lambda: trees.as_decision({"order": np.nan}), "order = nan"),
        (lambda: as_function(3, "simulate"), "simulate must be a function"),
        (lambda: trees.as_count(2.5, "inner"), "inner must be a whole number"),
        (lambda: trees.as_count(0, "inner"), "from 1 to"),
        (lambda: trees.as_count(np.inf, "budget"), "got inf"),
        (lambda: jax.jit(lambda n: trees.as_count(n, "budget"))(5), "plain number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
