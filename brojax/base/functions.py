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
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base import labels, trees
from brojax.base.jaxprs import apply, is_key, trusted_rule
from brojax.base.trees import Node

Tree = TypeVar("Tree")

_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p
_PLACES = re.compile(r"0x[0-9a-f]+| at \S+:\d+")  # In memory and in files.
_TEXTS: "weakref.WeakKeyDictionary[core.Jaxpr, str]" = weakref.WeakKeyDictionary()


class Function(Node):
    """A user's function. Values bound with `jax.tree_util.Partial` are its leaves."""

    partial: jax.tree_util.Partial

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.partial(*args, **kwargs)

    def __repr__(self) -> str:
        return getattr(self.partial.func, "__name__", "function")


def as_function(function: Callable[..., Any], name: str) -> Function:
    """Wrap it as a pytree."""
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


def current(tree: Tree, *args: Any, chosen: Callable[[Any], bool] | None = None) -> Tree:
    """The tree with each `Function`, or each `chosen` node, marked by what it makes of `args`."""
    chosen = chosen or (lambda node: isinstance(node, Function))

    def marked(node: Any) -> Any:
        return node._replace(_version=version(labels.call, node, *args)) if chosen(node) else node

    return jax.tree.map(marked, tree, is_leaf=chosen)


def version(function: Callable[..., Any], *args: Any) -> Any:
    """Equal for two calls only if they compute the same from arguments of these shapes."""
    try:
        program, shape = trace(function, *args)
        if not trees.is_traced(list(constants(program))):
            return digest(program), jax.tree.structure(shape), *_rules(program.jaxpr)
    except Exception:  # It is raised again where the function is used, which can say more of it.
        pass
    return object()


def trace(function: Callable[..., Any], *args: Any) -> tuple[core.ClosedJaxpr, Any]:
    """The function's jaxpr and the shape of its result, past JAX's caches."""

    def once() -> tuple[core.ClosedJaxpr, Any]:
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

    traced = once()
    return once() if forget_arrays(traced[0]) else traced


def forget_arrays(program: core.ClosedJaxpr) -> bool:
    """Have JAX read the program's NumPy arrays again, and say whether it has any.

    JAX remembers its copy of an array for as long as a compiled program holds that copy, even if
    the array has since been edited in place, or the precision has changed. It forgets through a
    weak reference's callback, which is called here.
    """
    copies = [v for v in constants(program) if isinstance(v, np.ndarray) and v.base is not None]
    references = [own for copy in copies for own in weakref.getweakrefs(copy)]
    for reference in references:
        if callback := getattr(reference, "__callback__", None):
            callback(reference)
    return bool(references)


def digest(program: core.ClosedJaxpr, *values: Any) -> str:
    """Of a program, its constants and further arrays. It is the same in every process."""
    found = hashlib.sha256(_text(program.jaxpr).encode())
    for value in (*constants(program), *values):
        if isinstance(value, jax.Ref):  # A program reads it when it runs.
            found.update(b"%d" % id(value))
        elif not trees.is_traced(value):
            with jax.ensure_compile_time_eval():
                found.update(
                    np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes()
                )
    return found.hexdigest()


def constants(program: Any) -> Iterator[Any]:
    """The values that a jaxpr holds, in nested ones too."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in _inner(equation):
            yield from constants(inner)


def _inner(equation: core.JaxprEqn) -> list[Any]:
    values = (v for own in equation.params.values() for v in (own if type(own) is tuple else [own]))
    return [value for value in values if isinstance(value, core.ClosedJaxpr | core.Jaxpr)]


def _text(jaxpr: core.Jaxpr) -> str:
    """Its operations, without constants. This is many times quicker than printing it."""
    if jaxpr in _TEXTS:
        return _TEXTS[jaxpr]
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> list[Any]:
        return [
            v.aval if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers))
            for v in atoms
        ]

    def shown(value: Any) -> Any:
        value = value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
        if isinstance(value, core.Jaxpr):
            return _text(value)
        return list(map(shown, value)) if type(value) is tuple else value

    inputs = *jaxpr.constvars, *jaxpr.invars
    parts: list[Any] = [names(inputs), [name.aval for name in inputs]]
    for own in jaxpr.eqns:
        params = [(name, shown(value)) for name, value in sorted(own.params.items())]
        parts.append((own.primitive, names(own.invars), params, names(own.outvars)))
    text = _PLACES.sub("", repr([parts, names(jaxpr.outvars)]))
    return _TEXTS.setdefault(jaxpr, hashlib.sha256(text.encode()).hexdigest())


def _rules(jaxpr: core.Jaxpr) -> Iterator[str]:
    """Digests of custom derivatives, which JAX traces only when it needs them."""
    for equation in jaxpr.eqns:
        if equation.primitive in _RULES and not trusted_rule(equation):
            with contextlib.suppress(Exception):  # The rule may never be needed.
                kinds: Any = (name.aval for name in equation.invars)
                inputs = (jax.ShapeDtypeStruct(own.shape, own.dtype) for own in kinds)
                yield digest(trace(_pullback(equation), *inputs)[0])
        elif equation.primitive is not primitives.jit_p:  # JAX keeps those, with their rules.
            for inner in _inner(equation):
                yield from _rules(getattr(inner, "jaxpr", inner))


def _pullback(equation: core.JaxprEqn) -> Callable[..., Any]:
    def total(*inputs: Any) -> Any:
        results = apply(equation, inputs)
        return sum(jnp.sum(own) for own in results if jnp.issubdtype(own.dtype, jnp.floating))

    varied = range(equation.params["num_consts"], len(equation.invars))
    return jax.grad(total, tuple(varied), allow_int=True)
