"""What tracing a simulator reveals, before any run is spent on it."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from brojax import housekeeping, trees
from brojax.simulation.bits import with_unrolled_bits
from brojax.simulation.fusion import evaluate_fused
from brojax.trees import PyTree

Simulator = Callable[[jax.Array, PyTree, PyTree], Any]

# Operations that are continuous in their real inputs. A decision that meets only these has a
# right pathwise gradient (the paper's Lemma 3.1). Any other operation gets a statistical check.
_CONTINUOUS = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "atan",
        "broadcast_in_dim",
        "cholesky",
        "clamp",
        "concatenate",
        "copy",
        "cos",
        "cosh",
        "cummax",
        "cummin",
        "cumprod",
        "cumsum",
        "div",
        "dot_general",
        "dynamic_slice",
        "dynamic_update_slice",
        "erf",
        "erf_inv",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "gather",
        "integer_pow",
        "lgamma",
        "log",
        "log1p",
        "logaddexp",
        "logistic",
        "max",
        "min",
        "mul",
        "neg",
        "pad",
        "pow",
        "reduce_max",
        "reduce_min",
        "reduce_prod",
        "reduce_sum",
        "relu",
        "reshape",
        "rev",
        "rsqrt",
        "scatter",
        "scatter-add",
        "select_n",
        "sin",
        "sinh",
        "slice",
        "split",
        "sqrt",
        "square",
        "squeeze",
        "stack",
        "sub",
        "tanh",
        "transpose",
        "unstack",
        "jit",
        "scan",
        "while",
        "cond",
    ]
)


_PLACEHOLDER_REMEDY = (
    "JAX runs the simulator on placeholders. Write jnp.where for if, jnp for np and math, and "
    "jax.lax.scan for long loops. The manual's page on simulators lists the rest."
)


class Traits(NamedTuple):
    """Static facts about a simulator."""

    continuous: bool  # The pathwise gradient needs no check.
    differentiable: bool  # JAX can differentiate it at all.
    forward: bool  # Forward mode is the right one.
    reversible: bool  # Reverse mode works too.
    width: int  # Elements in its largest array.
    traced: bool  # It closes over a tracer.


def inspect(simulate: Simulator, key: jax.Array, x: PyTree, theta: PyTree) -> Traits:
    """Trace one run of a simulator that is a pytree. JAX caches the trace."""
    housekeeping.make_room()  # Whatever inspects a simulator is about to compile it.
    try:
        program = jax.make_jaxpr(_call)(simulate, key, x, theta)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(_PLACEHOLDER_REMEDY)
        raise
    except KeyError as error:
        if isinstance(theta, dict):
            error.add_note(f"The names in theta are {', '.join(map(repr, theta))}.")
        raise
    jax.eval_shape(_refuse_outside_randomness, simulate, key, x, theta)
    before = len(jax.tree.leaves((simulate, key)))
    decision = program.jaxpr.invars[before : before + len(jax.tree.leaves(x))]
    met: set[str] = set()
    _follow(program.jaxpr, [name in decision for name in program.jaxpr.invars], met)
    # Forward mode costs a pass for each coordinate, but stores nothing and allows while_loop.
    forward = "custom_vjp_call" not in met and (trees.size(x) <= 8 or "while" in met)
    made = (name.aval for equation in _equations(program.jaxpr) for name in equation.outvars)
    sizes = (math.prod(getattr(aval, "shape", ())) for aval in made)
    return Traits(
        continuous=met <= _CONTINUOUS,
        differentiable=not met & {"pure_callback", "io_callback"},
        forward=forward,
        reversible="while" not in met,
        width=max([1, *sizes]),
        traced=trees.is_traced(program.consts),
    )


def accelerated(simulate: Simulator) -> Simulator:
    """The same simulator, at full precision and rearranged to run fast over a grid."""

    def run(key: jax.Array, x: PyTree, theta: PyTree) -> Any:
        trace = jax.make_jaxpr(lambda *args: _call(simulate, *args), return_shape=True)
        program, shape = trace(key, x, theta)
        if any(map(_is_rule_with_closure, _equations(program.jaxpr))):
            return _as_written(simulate, key, x, theta)
        if jax.default_backend() != "cpu":
            return _call(simulate, key, x, theta)
        results = evaluate_fused(with_unrolled_bits(program), key, *jax.tree.leaves((x, theta)))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return run


def fingerprint(function: Callable[..., Any], *args: Any) -> str:
    """A digest of what `function` computes and of its arguments, the same in every process."""
    program = jax.make_jaxpr(function)(*args)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(program)).encode())
    digest.update(_node_types(jax.tree.structure(args)).encode())
    for value in [*jax.tree.leaves(args), *_constants(program)]:
        digest.update(_bytes(value))
    return digest.hexdigest()


def _as_written(simulate: Simulator, key: jax.Array, x: PyTree, theta: PyTree) -> Any:
    with jax.default_matmul_precision("highest"):  # GPUs otherwise round products to 10 bits.
        return simulate(key, x, theta)


_call = jax.jit(_as_written)


@jax.jit  # So that it runs once for each simulator.
def _refuse_outside_randomness(simulate: Simulator, *args: Any) -> None:
    """A number drawn by NumPy is frozen into the program, and differs between two traces."""

    def constants() -> list[bytes]:
        values = _constants(jax.make_jaxpr(lambda: simulate(*args))())
        with jax.ensure_compile_time_eval():
            return [_bytes(value) for value in values if _is_plain(value)]

    if constants() != constants():
        raise ValueError(
            "The simulator draws random numbers without its key, as np.random does. JAX would "
            "freeze them at one draw. Use jax.random with the key, such as "
            "mean + spread * jax.random.normal(key)."
        )


def _is_plain(value: Any) -> bool:
    return not (trees.is_traced(value) or isinstance(value, jax.Ref))


def _bytes(value: Any) -> bytes:
    is_key = jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _is_rule_with_closure(equation: core.JaxprEqn) -> bool:
    """JAX traces a custom derivative late, when values it closed over in a jaxpr are gone."""
    custom = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return custom and bool(equation.params["num_consts"])


def _follow(jaxpr: core.Jaxpr, marked: list[bool], met: set[str]) -> list[bool]:
    """Add to `met` each operation that the marked inputs reach; say which outputs they reach."""
    reached = {name for name, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def marks(atoms: Any) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, name, params = marks(equation.invars), equation.primitive.name, equation.params
        if not any(inputs):
            continue
        outputs = [True] * len(equation.outvars)
        if name == "jit":
            outputs = _follow(params["jaxpr"].jaxpr, inputs, met)
        elif name == "convert_element_type":
            name = "copy" if jnp.issubdtype(params["new_dtype"], jnp.floating) else name
        elif name == "custom_jvp_call":
            name = params["call_jaxpr"].jaxpr.debug_info.func_name
            name = name if name in ("relu", "logaddexp") else "custom_jvp_call"
        else:
            # In a loop or a branch, any real input may come to depend on the decision.
            for inner in core.jaxprs_in_params(params):
                types = (getattr(v.aval, "dtype", bool) for v in inner.invars)
                real = [jnp.issubdtype(dtype, jnp.inexact) for dtype in types]
                _follow(inner, real, met)
        met.add(name)
        reached.update(v for v, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _node_types(structure: Any) -> str:
    """Such as which distribution a pair of parameters belongs to."""
    node = structure.node_data()
    return f"{node[0].__name__}({','.join(map(_node_types, structure.children()))})" if node else ""


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for value in equation.params.values():
            for inner in value if type(value) is tuple else [value]:
                if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                    yield from _constants(inner)
