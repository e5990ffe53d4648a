"""Users' functions, as they are now.

JAX compiles a function once, with whatever globals, attributes and variables it read at the time.
So each public call traces its functions again, which is cheap, and marks them with a digest of what
they computed. The mark is part of the pytree's structure, so only a change compiles again.
"""

import contextlib
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base import labels, trees
from brojax.base.jaxprs import Atom, Program, apply, is_key, open_jaxpr, trusted_rule
from brojax.base.trees import Node, PyTree

Tree = TypeVar("Tree")

_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p
_ADDRESSES = re.compile(r"0x[0-9a-f]+| at \S+:\d+")  # In memory and in files. They vary by process.
_DIGESTS: "weakref.WeakKeyDictionary[core.Jaxpr, str]" = weakref.WeakKeyDictionary()


class Function(Node):
    """A user's function. Values bound with `jax.tree_util.Partial` are its leaves."""

    partial: jax.tree_util.Partial

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        return self.partial(*args, **kwargs)

    def __repr__(self) -> str:
        return getattr(self.partial.func, "__name__", "function")


def as_function(function: Callable[..., PyTree], name: str) -> Function:
    """Wrap a function as a pytree. `name` is what an error calls it."""
    if isinstance(function, Function):
        return function
    if isinstance(function, jax.tree_util.Partial):
        return Function(labels.adopt(function))
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    try:
        hash(function)
    except TypeError:  # Such as a dataclass of arrays. A method hashes by its object's identity.
        function = types.MethodType(type(function).__call__, function)
    return Function(jax.tree_util.Partial(function))


def current(tree: Tree, *args: PyTree, chosen: Callable[[object], bool] | None = None) -> Tree:
    """The tree with each `Function`, or each `chosen` node, marked by what it makes of `args`."""
    chosen = chosen or (lambda node: isinstance(node, Function))

    def marked(node: PyTree) -> PyTree:
        return node._replace(_version=version(labels.call, node, *args)) if chosen(node) else node

    return jax.tree.map(marked, tree, is_leaf=chosen)


def version(function: Callable[..., PyTree], *args: PyTree) -> Hashable:
    """A mark that is equal for two functions only if they compute the same from such arguments.

    A function that cannot be traced, or that holds a tracer, gets a mark equal to no other.
    """
    try:
        program, shape = trace(function, *args)
        if not trees.is_traced(list(constants(program))):
            return digest(program), jax.tree.structure(shape), *_rules(program.jaxpr)
    except Exception:  # It is raised again where the function is used, which can say more of it.
        pass
    return object()


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    """The function's jaxpr and the shape of its result, past JAX's caches."""

    def once() -> tuple[core.ClosedJaxpr, PyTree]:
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

    traced = once()
    return once() if forget_arrays(traced[0]) else traced


def forget_arrays(program: core.ClosedJaxpr) -> bool:
    """Have JAX read the program's NumPy arrays again, and say whether it has any.

    JAX remembers its copy of an array for as long as a compiled program holds that copy, even if
    the array has since been edited in place, or the precision has changed. It forgets through a
    weak reference's callback, which is called here.
    """
    arrays = (value for value in constants(program) if isinstance(value, np.ndarray))
    copies = [array for array in arrays if array.base is not None]
    references = [reference for copy in copies for reference in weakref.getweakrefs(copy)]
    for reference in references:
        if callback := getattr(reference, "__callback__", None):
            callback(reference)
    return bool(references)


def digest(program: core.ClosedJaxpr, *values: PyTree) -> str:
    """A hash of a program, its constants and further arrays. It is the same in every process."""
    found = hashlib.sha256(_digest_of_operations(program.jaxpr).encode())
    for value in (*constants(program), *values):
        if isinstance(value, jax.Ref):  # A program reads it when it runs.
            found.update(b"%d" % id(value))
        elif not trees.is_traced(value):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(value) if is_key(value) else value
                found.update(np.asarray(array).tobytes())
    return found.hexdigest()


def constants(program: Program) -> Iterator[PyTree]:
    """The values that a jaxpr holds, in nested ones too."""
    yield from getattr(program, "consts", ())
    jaxpr = open_jaxpr(program)
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in _programs_in(equation):
            yield from constants(inner)


def _programs_in(equation: core.JaxprEqn) -> Iterator[Program]:
    """Like `core.jaxprs_in_params`, but each keeps its constants."""
    for parameter in equation.params.values():
        for value in parameter if type(parameter) is tuple else [parameter]:
            if isinstance(value, Program):
                yield value


def _digest_of_operations(jaxpr: core.Jaxpr) -> str:
    """A hash of a jaxpr without its constants. This is many times quicker than printing it."""
    if jaxpr in _DIGESTS:
        return _DIGESTS[jaxpr]
    numbers: dict[core.Var, int] = {}

    def numbered(atoms: Sequence[Atom]) -> list[object]:
        return [
            atom.aval if isinstance(atom, core.Literal) else numbers.setdefault(atom, len(numbers))
            for atom in atoms
        ]

    def shown(parameter: object) -> object:
        if isinstance(parameter, Program):
            return _digest_of_operations(open_jaxpr(parameter))
        return list(map(shown, parameter)) if type(parameter) is tuple else parameter

    inputs = *jaxpr.constvars, *jaxpr.invars
    parts: list[object] = [numbered(inputs), [variable.aval for variable in inputs]]
    for equation in jaxpr.eqns:
        params = [(name, shown(value)) for name, value in sorted(equation.params.items())]
        takes, gives = numbered(equation.invars), numbered(equation.outvars)
        parts.append((equation.primitive, takes, params, gives))
    text = _ADDRESSES.sub("", repr([parts, numbered(jaxpr.outvars)]))
    return _DIGESTS.setdefault(jaxpr, hashlib.sha256(text.encode()).hexdigest())


def _rules(jaxpr: core.Jaxpr) -> Iterator[str]:
    """Digests of custom derivatives, which JAX traces only when it needs them."""
    for equation in jaxpr.eqns:
        if equation.primitive in _RULES and not trusted_rule(equation):
            with contextlib.suppress(Exception):  # The rule may never be needed.
                avals: list[Any] = [atom.aval for atom in equation.invars]
                inputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
                yield digest(trace(_gradient_of(equation), *inputs)[0])
        elif equation.primitive is not primitives.jit_p:  # JAX keeps those, with their rules.
            for inner in _programs_in(equation):
                yield from _rules(open_jaxpr(inner))


def _gradient_of(equation: core.JaxprEqn) -> Callable[..., PyTree]:
    """The gradient of the sum of an equation's real outputs, which brings out its rule."""

    def total(*inputs: jax.Array) -> jax.Array | int:
        results = apply(equation, inputs)
        return sum(jnp.sum(part) for part in results if jnp.issubdtype(part.dtype, jnp.floating))

    varied = range(equation.params["num_consts"], len(equation.invars))
    return jax.grad(total, tuple(varied), allow_int=True)
