"""What tracing a simulator reveals, before any run is spent on it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base import functions, labels, trees
from brojax.base.compiled import rewriting
from brojax.base.jaxprs import (
    CONTROL,
    LAYOUT,
    Atom,
    equations,
    is_key,
    named,
    shape_of,
    trusted_rule,
)
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior
from brojax.rewrites.bits import with_unrolled_bits
from brojax.rewrites.fusion import evaluate_fused

Simulator = Callable[[jax.Array, PyTree, PyTree], PyTree]

# Operations whose derivatives are what they seem. They can still add up to a jump, so a decision
# that meets only these gets a hunt for one. Any other operation gets a statistical check.
_CONTINUOUS = (
    LAYOUT
    | CONTROL
    | named(
        "abs add add_jaxvals atan cholesky clamp copy cos cosh cummax cummin cumprod cumsum div "
        "dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2 expm1 gather "
        "integer_pow lgamma log log1p logistic max min mul neg pad pow reduce_max reduce_min "
        "reduce_prod reduce_sum rev rsqrt scatter scatter_add select_n sin sinh sqrt square "
        "sub tanh"
    )
)
_CALLBACKS = frozenset(["pure_callback", "io_callback"])  # By name, as JAX does not export them.

# Forward mode costs a pass for each coordinate, but stores nothing and allows while_loop.
_MOST_FORWARD = 8  # Past so many coordinates, reverse mode is used where it works.
_STAND_INS = 256  # Draws that stand for a distribution in a fingerprint. More would only be slower.

_PLACEHOLDER_REMEDY = (
    "JAX runs the simulator on placeholders. Write jnp.where for if, jnp for np and math, and "
    "jax.lax.scan for long loops. The manual's page on simulators lists the rest."
)


class Traits(NamedTuple):
    """Static facts about a simulator."""

    continuous: bool  # The decision meets only continuous operations.
    differentiable: bool  # JAX can differentiate it at all.
    forward: bool  # Forward mode is the right one.
    reversible: bool  # Reverse mode works too.
    selects: bool  # The decision passes through a `where`.
    width: int  # Elements in its largest array.
    work: int  # Elements that one run computes.
    random: bool  # It uses its key.
    effects: bool  # It calls back to Python, or changes a reference.
    traced: bool  # It closes over a tracer.


def inspect(simulate: Simulator, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> Traits:
    """Trace one run of a simulator that is a pytree. JAX caches the trace."""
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
    met: set[core.Primitive] = set()
    _follow(program.jaxpr, [variable in decision for variable in program.jaxpr.invars], met)
    reversible = primitives.while_p not in met
    every = list(equations(program.jaxpr))
    prefers_forward = trees.size(x) <= _MOST_FORWARD or not reversible
    calls_back = any(equation.primitive.name in _CALLBACKS for equation in every)
    return Traits(
        continuous=met <= _CONTINUOUS,
        differentiable=not any(primitive.name in _CALLBACKS for primitive in met),
        forward=primitives.custom_vjp_call_p not in met and prefers_forward,
        reversible=reversible,
        selects=primitives.select_n_p in met,
        width=max([1, *map(_elements, every)]),
        work=max(_work(program.jaxpr), 1),
        random=any(map(_uses_key, every)),
        effects=bool(program.effects) or calls_back,
        traced=trees.is_traced(program.consts),
    )


def accelerated(simulate: Simulator) -> Simulator:
    """The same simulator, at full precision and rearranged to run fast over a grid."""

    def run(key: chex.PRNGKey, x: PyTree, theta: PyTree) -> PyTree:
        trace = jax.make_jaxpr(lambda *args: _call(simulate, *args), return_shape=True)
        program, shape = trace(key, x, theta)
        if any(map(_is_rule_with_closure, equations(program.jaxpr))):
            return _as_written(simulate, key, x, theta)
        if jax.default_backend() != "cpu" or not rewriting():
            return _call(simulate, key, x, theta)
        results = evaluate_fused(with_unrolled_bits(program), key, *jax.tree.leaves((x, theta)))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return run


def fingerprint(function: Callable[..., PyTree], *args: PyTree) -> str:
    """A digest of what `function` computes and of its arguments, the same in every process."""

    def is_distribution(node: object) -> bool:
        return isinstance(node, Posterior) and node.size is None

    def as_draws(node: PyTree) -> PyTree:
        """NumPyro orders leaves differently in each process, so draws stand for a distribution."""
        if not is_distribution(node):
            return node
        return Posterior(node.sample(jax.random.key(0), _STAND_INS), chains=False)

    args = jax.tree.map(as_draws, args, is_leaf=is_distribution)
    program = functions.trace(function, *args)[0]
    kinds = np.frombuffer(_node_types(jax.tree.structure(args)).encode(), np.uint8)
    return functions.digest(program, kinds, *jax.tree.leaves(args))


def _as_written(simulate: Simulator, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> PyTree:
    with jax.default_matmul_precision("highest"):  # GPUs otherwise round products to 10 bits.
        return labels.call(simulate, key, x, theta)


_call = jax.jit(_as_written)


@jax.jit  # So that it runs once for each simulator.
def _refuse_outside_randomness(simulate: Simulator, *args: PyTree) -> None:
    """Raise if two traces differ, as they do when a number drawn by NumPy is frozen into each."""
    first, second = (functions.trace(simulate, *args)[0] for _ in range(2))
    if functions.digest(first) != functions.digest(second):
        raise ValueError(
            "The simulator draws random numbers without its key, as np.random does. JAX would "
            "freeze them at one draw. Use jax.random with the key, such as "
            "mean + spread * jax.random.normal(key)."
        )


def _is_rule_with_closure(equation: core.JaxprEqn) -> bool:
    """Whether a custom derivative closes over values, which a rewrite would lose before it runs."""
    custom = equation.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
    return custom and bool(equation.params["num_consts"])


def _uses_key(equation: core.JaxprEqn) -> bool:
    """Whether an equation takes a key, other than to pass it to an inner jaxpr."""
    passes_on = bool(list(core.jaxprs_in_params(equation.params)))
    return not passes_on and any(is_key(atom.aval) for atom in equation.invars)


def _elements(equation: core.JaxprEqn) -> int:
    """The size of an equation's largest output."""
    return max([0, *(math.prod(shape_of(atom)) for atom in equation.outvars)])


def _work(jaxpr: core.Jaxpr) -> int:
    """The elements that a jaxpr computes. A while loop counts as one turn."""

    def work_of(equation: core.JaxprEqn) -> int:
        inner = sum(map(_work, core.jaxprs_in_params(equation.params)))
        return inner * equation.params.get("length", 1) or _elements(equation)

    return sum(map(work_of, jaxpr.eqns))


def _follow(jaxpr: core.Jaxpr, marked: list[bool], met: set[core.Primitive]) -> list[bool]:
    """Add to `met` each operation that the marked inputs reach; say which outputs they reach."""
    reached = {atom for atom, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def marks(atoms: Sequence[Atom]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, primitive, params = marks(equation.invars), equation.primitive, equation.params
        if not any(inputs):
            continue
        outputs = [True] * len(equation.outvars)
        if primitive is primitives.jit_p:
            outputs = _follow(params["jaxpr"].jaxpr, inputs, met)
        elif primitive is primitives.convert_element_type_p:
            if jnp.issubdtype(params["new_dtype"], jnp.floating):
                primitive = primitives.copy_p
        elif trusted_rule(equation):
            primitive = primitives.copy_p
        else:
            # In a loop or a branch, any real input may come to depend on the decision.
            for inner in core.jaxprs_in_params(params):
                types = (getattr(atom.aval, "dtype", bool) for atom in inner.invars)
                real = [jnp.issubdtype(dtype, jnp.inexact) for dtype in types]
                _follow(inner, real, met)
        met.add(primitive)
        reached.update(atom for atom, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)


def _node_types(structure: PyTree) -> str:
    """The classes in a tree's structure, which tell a Normal's two numbers from a Laplace's."""
    node = structure.node_data()
    return f"{node[0].__name__}({','.join(map(_node_types, structure.children()))})" if node else ""
