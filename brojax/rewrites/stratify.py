"""Evenly spread noise, for a simulator that knows nothing of it.

All runs of a tile get one key, and wherever the simulator draws a word of random bits, each run
gets that word XORed with a pattern of its own. The word is uniform and independent of the pattern,
so each run alone has exactly the distribution it had, whatever the sampler makes of its bits.
The patterns are made in `hypercube`.
"""

import functools
from collections.abc import Callable, Sequence

import chex
import jax
from jax.extend import core
from jax.extend.core import primitives

from brojax.base.arrays import JaxBackend
from brojax.base.compiled import rewriting
from brojax.base.hashing import digest
from brojax.base.jaxprs import (
    CALLS,
    CONTROL,
    Atom,
    Program,
    apply,
    equations,
    is_key,
    open_jaxpr,
    scan_layout,
)
from brojax.base.trees import PyTree
from brojax.rewrites.bits import UNROLLED
from brojax.rewrites.hypercube import NoiseIndex as NoiseIndex
from brojax.rewrites.hypercube import Stratum, bits_in, stratum_of, words_for

_BITS = primitives.random_bits_p, UNROLLED
_SAMPLERS = "random_gamma", "random_poisson"  # Loops that JAX keeps folded up, and may not export.


def stratified(
    function: Callable[..., PyTree], key: chex.PRNGKey, place: NoiseIndex, *args: PyTree
) -> PyTree:
    """`function(key, *args)` with the noise of one place. Map it over places, with one key."""
    program, shape = jax.make_jaxpr(function, return_shape=True)(key, *args)
    if not (rewriting() and can_stratify(program)):
        for part in (place.stream, place.scenario, place.run):
            key = jax.random.fold_in(key, part)
        return function(key, *args)
    results = _replay(stratum_of(place), program, key, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def can_stratify(program: core.ClosedJaxpr) -> bool:
    """Whether every draw comes from the first argument, in a place that can be rewritten."""
    if sum(map(is_key, [*program.in_avals, *program.consts])) != 1:
        return False
    for equation in equations(program.jaxpr):
        inner = list(core.jaxprs_in_params(equation.params))
        if any(_has_key(jaxpr.constvars) for jaxpr in inner):
            return False
        if _draws(equation) or equation.primitive in CONTROL:
            continue
        # Any other operation may turn keys into keys, but not make one, read one or hide a draw.
        takes, gives = _has_key(equation.invars), _has_key(equation.outvars)
        if takes != gives or (takes and inner):
            return False
    return True


def _has_key(atoms: Sequence[Atom]) -> bool:
    return any(is_key(atom.aval) for atom in atoms)


def _draws(equation: core.JaxprEqn) -> bool:
    return equation.primitive in _BITS or equation.primitive.name in _SAMPLERS


def _replay(stratum: Stratum, program: Program, *args: PyTree) -> list[jax.Array]:
    """Evaluate a jaxpr, with each of its draws moved into the stratum."""
    jaxpr = open_jaxpr(program)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*getattr(program, "consts", ()), *args], strict=True))

    def read(atoms: Sequence[Atom]) -> list[jax.Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = _step(stratum, equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _step(stratum: Stratum, equation: core.JaxprEqn, args: list[jax.Array]) -> list[jax.Array]:
    """Replay one equation."""
    primitive, params = equation.primitive, equation.params
    if primitive in _BITS:
        width = params["bit_width"]
        plain = equation.replace(primitive=primitives.random_bits_p)
        [words] = apply(plain, args, shape=(*params["shape"], words_for(width)), bit_width=32)
        return [bits_in(stratum, words, width)]
    if primitive.name in _SAMPLERS:
        return _sampler(stratum, equation, args)
    inner = core.jaxprs_in_params(params)
    if not any(_draws(nested) for jaxpr in inner for nested in equations(jaxpr)):
        return apply(equation, args)
    if primitive is primitives.cond_p:
        branches = [functools.partial(_replay, stratum, branch) for branch in params["branches"]]
        return jax.lax.switch(args[0], branches, *args[1:])
    if primitive is primitives.while_p:
        return _while(stratum, equation, args)
    if primitive is primitives.scan_p:
        return _scan(stratum, equation, args)
    if primitive in CALLS:
        return _replay(stratum, params.get("jaxpr") or params["call_jaxpr"], *args)
    return apply(equation, args)  # It takes no key, so its draws are constants.


def _sampler(stratum: Stratum, equation: core.JaxprEqn, args: list[jax.Array]) -> list[jax.Array]:
    primitive = equation.primitive
    unfolded = jax.make_jaxpr(functools.partial(primitive.impl, **equation.params))(*args)
    if not any(nested.primitive is primitive for nested in equations(unfolded.jaxpr)):
        return _replay(stratum, unfolded, *args)
    # Later versions of JAX show no loop, so each run gets a key of its own there.
    seed, keys = digest(JaxBackend(), stratum.scenario_seed, stratum.run), args[0]
    keys = jax.vmap(jax.random.fold_in, (0, None))(keys.ravel(), seed).reshape(keys.shape)
    return apply(equation, [keys, *args[1:]])


def _while(stratum: Stratum, equation: core.JaxprEqn, args: list[jax.Array]) -> list[jax.Array]:
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]
    for_condition, for_body, start = args[:first], args[first:second], args[second:]

    def going(state: list[jax.Array]) -> jax.Array:
        return _replay(stratum, params["cond_jaxpr"], *for_condition, *state)[0]

    def advance(state: list[jax.Array]) -> list[jax.Array]:
        """A loop that was mapped has a condition for each row, and finished rows stay put."""
        rows = going(state)
        new = _replay(stratum, params["body_jaxpr"], *for_body, *state)
        if not rows.ndim:
            return new
        masks = (jax.lax.broadcast_in_dim(rows, part.shape, range(rows.ndim)) for part in new)
        return list(map(jax.lax.select, masks, new, state))

    return jax.lax.while_loop(lambda state: going(state).any(), advance, start)


def _scan(stratum: Stratum, equation: core.JaxprEqn, args: list[jax.Array]) -> list[jax.Array]:
    fixed, carried = scan_layout(equation)
    constants, start, rows = args[:fixed], args[fixed : fixed + carried], args[fixed + carried :]

    def turn(state: list[jax.Array], row: list[jax.Array]) -> tuple[PyTree, PyTree]:
        results = _replay(stratum, equation.params["jaxpr"], *constants, *state, *row)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    state, stacked = jax.lax.scan(turn, start, rows, **options)
    return [*state, *stacked]
