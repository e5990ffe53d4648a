"""Reading and replaying jaxprs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import primitives

Atom = core.Var | core.Literal  # An input or an output of an equation.
Program = core.Jaxpr | core.ClosedJaxpr


def named(names: str) -> frozenset[core.Primitive]:
    """JAX's own primitives of these names. A user's of the same name is not among them."""
    homes = {**vars(jax.lax.linalg), **vars(jax.lax), **vars(primitives)}
    return frozenset(homes[f"{name}_p"] for name in names.split())


CALLS = named("jit remat closed_call")  # They run another jaxpr once.
CONTROL = CALLS | named("scan while cond")  # They run other jaxprs.
# They only rearrange entries.
LAYOUT = named("broadcast_in_dim concatenate reshape slice split squeeze stack transpose unstack")


def open_jaxpr(program: Program) -> core.Jaxpr:
    """The jaxpr without the values of its constants."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def shape_of(atom: Atom) -> tuple[int, ...]:
    """The shape of an input or an output. A token has none, and counts as a scalar."""
    return getattr(atom.aval, "shape", ())


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def apply(equation: core.JaxprEqn, values: Sequence[Any], **changes: object) -> list[Any]:
    """Run one equation on new values, with any `changes` to its parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return list(result) if primitive.multiple_results else [result]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""

    def whole(atoms: Sequence[Atom], in_body: Sequence[jax.core.ShapedArray]) -> int:
        """How many the body sees whole. Those that are scanned over lose an axis."""
        pairs = zip(atoms, in_body, strict=True)
        return sum(len(shape_of(atom)) == len(aval.shape) for atom, aval in pairs)

    body = equation.params["jaxpr"]
    carried = whole(equation.outvars, body.out_avals)
    return whole(equation.invars, body.in_avals) - carried, carried


def is_key(value: object) -> bool:
    """Whether a value, or its type, is a random key."""
    return jnp.issubdtype(getattr(value, "dtype", bool), jax.dtypes.prng_key)


def origin(equation: core.JaxprEqn) -> str | None:
    """The file and line of the function that an equation calls."""
    inner = next(iter(core.jaxprs_in_params(equation.params)), None)
    return inner.debug_info.func_src_info if inner is not None else None


def trusted_rule(equation: core.JaxprEqn) -> Callable[..., jax.Array] | None:
    """The function, if it is one of JAX's continuous, elementwise ones with its own derivative."""
    custom = equation.primitive is primitives.custom_jvp_call_p
    return _rules().get(origin(equation)) if custom else None


@functools.cache
def _rules() -> dict[str | None, Callable[..., jax.Array]]:
    """The trusted functions, by where JAX defines them."""
    return {
        origin(equation): function
        for function, args in ((jax.nn.relu, [0.0]), (jnp.logaddexp, [0.0, 0.0]))
        for equation in equations(jax.make_jaxpr(function)(*args).jaxpr)
        if equation.primitive is primitives.custom_jvp_call_p
    }
