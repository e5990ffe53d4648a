"""Faster random bits on a CPU, identical to JAX's.

For CPUs JAX lowers Threefry as a loop over its rounds, which makes five passes over memory.
For TPUs it lowers the same generator unrolled, in portable operations that XLA fuses into one
pass. This module has a simulator use that second lowering on a CPU. It also gives exponential
draws a faster logarithm, which changes them only by rounding.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import chex
import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from brojax.base.jaxprs import CONTROL, Program, origin
from brojax.base.trees import PyTree

_ORIGINAL = core.primitives.random_bits_p
UNROLLED = core.Primitive("unrolled_random_bits")
_WORTH_COMPILING = 256  # Below this many words the loop costs less than compiling its rounds.


def _lower(key: chex.PRNGKey, **params: Any) -> jax.Array:
    """JAX's own draw, exported as for a TPU and then called here."""
    if key.size * math.prod(params["shape"]) < _WORTH_COMPILING:
        return _ORIGINAL.bind(key, **params)
    impl, data = jax.random.key_impl(key), jax.random.key_data(key)
    bits = jax.jit(lambda raw: _ORIGINAL.bind(jax.random.wrap_key_data(raw, impl=impl), **params))
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(bits, platforms=["tpu"], disabled_checks=anywhere)
    return export(jax.ShapeDtypeStruct(data.shape, data.dtype)).call(data)


def _batch(
    keys: Sequence[jax.Array], axes: Sequence[int], **params: object
) -> tuple[PyTree, PyTree]:
    bits = UNROLLED.bind(*keys, **params)  # The keys' axes lead the result, in the same order.
    return bits, jax.tree.map(lambda _: axes[0], bits)


UNROLLED.multiple_results = _MANY = _ORIGINAL.multiple_results
UNROLLED.def_abstract_eval(lambda key, **params: _ORIGINAL.abstract_eval(key, **params)[0])
UNROLLED.def_impl(_ORIGINAL.bind)
batching.primitive_batchers[UNROLLED] = _batch
mlir.register_lowering(UNROLLED, mlir.lower_fun(_ORIGINAL.bind, _MANY))
mlir.register_lowering(UNROLLED, mlir.lower_fun(_lower, _MANY), platform="cpu")


def with_unrolled_bits(program: Any) -> Any:
    """Copy a jaxpr, and those nested in it, with every Threefry draw unrolled.

    It takes any parameter of an equation, and one that holds no jaxpr comes back as it is.
    """
    if type(program) is tuple:
        return tuple(map(with_unrolled_bits, program))
    if isinstance(program, core.Jaxpr):
        return program.replace(eqns=[_rewritten(equation) for equation in program.eqns])
    if isinstance(program, core.ClosedJaxpr):
        return program.replace(jaxpr=with_unrolled_bits(program.jaxpr))
    return program


def _rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive is _ORIGINAL and "key<fry>" in str(equation.invars[0].aval):
        return equation.replace(primitive=UNROLLED)
    if equation.primitive in CONTROL:
        params = {name: with_unrolled_bits(value) for name, value in equation.params.items()}
        if origin(equation) == _exponential():
            params["jaxpr"] = _with_plain_log(params["jaxpr"])
        return equation.replace(params=params)
    return equation


@functools.cache
def _exponential() -> str | None:
    """Where JAX defines its exponential sampler."""
    return origin(jax.make_jaxpr(lambda: jax.random.exponential(jax.random.key(0)))().eqns[-1])


def _with_plain_log(program: Program) -> Program:
    """The sampler with log for log1p. One minus a uniform draw is exact, so log is as accurate."""
    if not isinstance(program, core.Jaxpr):
        return program.replace(jaxpr=_with_plain_log(program.jaxpr))

    def plain(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive is not core.primitives.log1p_p:
            return equation
        [call] = jax.make_jaxpr(_log_of_one_plus)(equation.invars[0].aval).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return program.replace(eqns=list(map(plain, program.eqns)))


@jax.jit
def _log_of_one_plus(value: jax.Array) -> jax.Array:
    return -jax.lax.abs(jax.lax.log(1 + value))  # At zero, log1p keeps its argument's sign.
