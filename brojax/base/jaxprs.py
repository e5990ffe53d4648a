"""Reading and replaying jaxprs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import primitives


def named(names: str) -> frozenset[core.Primitive]:
    """JAX's own primitives, so that a user's primitive of the same name is not taken for one."""
    homes = {**vars(jax.lax.linalg), **vars(jax.lax), **vars(primitives)}
    return frozenset(homes[f"{name}_p"] for name in names.split())


CALLS = named("jit remat closed_call")
CONTROL = CALLS | named("scan while cond")
LAYOUT = named("broadcast_in_dim concatenate reshape slice split squeeze stack transpose unstack")


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def apply(equation: core.JaxprEqn, values: Sequence[Any], **changes: Any) -> list[Any]:
    """Run one equation on new values."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""

    def whole(names: Sequence[Any], inner: Sequence[Any]) -> int:
        pairs = zip(names, inner, strict=True)
        return sum(len(name.aval.shape) == len(aval.shape) for name, aval in pairs)

    body = equation.params["jaxpr"]
    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried


def is_key(value: Any) -> bool:
    """Whether a value, or its type, is a random key."""
    return jnp.issubdtype(getattr(value, "dtype", bool), jax.dtypes.prng_key)


def origin(equation: core.JaxprEqn) -> str | None:
    """The file and line of the function that an equation calls."""
    inner = next(iter(core.jaxprs_in_params(equation.params)), None)
    return inner.debug_info.func_src_info if inner is not None else None


def trusted_rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """The function, if it is one of JAX's continuous, elementwise ones with its own derivative."""
    custom = equation.primitive is primitives.custom_jvp_call_p
    return _rules().get(origin(equation)) if custom else None


@functools.cache
def _rules() -> dict[str | None, Callable[..., Any]]:
    return {
        origin(equation): function
        for function, args in ((jax.nn.relu, [0.0]), (jnp.logaddexp, [0.0, 0.0]))
        for equation in equations(jax.make_jaxpr(function)(*args).jaxpr)
        if equation.primitive is primitives.custom_jvp_call_p
    }
