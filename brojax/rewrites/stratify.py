"""Evenly spread noise, for a simulator that knows nothing of it.

All runs of a tile get one key, and wherever the simulator draws a word of random bits, each run
gets that word XORed with a pattern of its own. The word is uniform and independent of the pattern,
so each run alone has exactly the distribution it had, whatever the sampler makes of its bits.

The patterns form a sliced Latin hypercube (Qian, 2012). Their leading bits put one of a
scenario's runs in each equal stratum, and the next bits do so among scenarios within a stratum.
Each draw has its own shuffles, so the part of the variance that is a sum over single draws all but
vanishes. With uniformly random permutations the rest could not pass the variance of one run fewer
(Owen, 1997). These shuffles are hashes from a far smaller family, so that bound is not assured.
Errors do not rest on it: they come from independent replicates.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base.arrays import Array, Backend, Int, JaxBackend
from brojax.base.compiled import rewriting
from brojax.base.hashing import digest, mix
from brojax.base.jaxprs import CALLS, CONTROL, apply, equations, is_key, scan_layout
from brojax.rewrites.bits import UNROLLED

_MOST_BITS = 14  # A hypercube has at most this many bits of runs, and as many of scenarios.
_BITS = primitives.random_bits_p, UNROLLED
_SAMPLERS = "random_gamma", "random_poisson"  # Loops that JAX keeps folded up, and may not export.


class NoiseIndex(NamedTuple):
    """Where a run is. Equal places get equal noise, and different streams are independent."""

    stream: Int
    scenario: Int
    scenarios: Int
    run: Int
    runs: Int

    def stacked(self, xp: Backend, count: int) -> Array:
        """A row of words for each of `count` runs."""
        return xp.stack([xp.broadcast_to(xp.words(part), count) for part in self], 1)


class _Cell(NamedTuple):
    """A run's hypercube, and its scenario and run with the number of bits in each."""

    cube: jax.Array
    own: jax.Array
    scenario: jax.Array
    scenario_bits: jax.Array
    run: jax.Array
    run_bits: jax.Array


def stratified(
    function: Callable[..., Any], key: chex.PRNGKey, place: NoiseIndex, *args: Any
) -> Any:
    """`function(key, *args)` with the noise of one place. Map it over places, with one key."""
    program, shape = jax.make_jaxpr(function, return_shape=True)(key, *args)
    if not (rewriting() and can_stratify(program)):
        for part in (place.stream, place.scenario, place.run):
            key = jax.random.fold_in(key, part)
        return function(key, *args)
    results = _replay(_cell(place), program, key, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def can_stratify(program: core.ClosedJaxpr) -> bool:
    """Whether every draw comes from the first argument, in a place that can be rewritten."""
    if sum(map(is_key, [*program.in_avals, *program.consts])) != 1:
        return False
    for equation in equations(program.jaxpr):
        takes, gives = (
            any(is_key(name.aval) for name in names)
            for names in (equation.invars, equation.outvars)
        )
        inner = list(core.jaxprs_in_params(equation.params))
        if any(is_key(name.aval) for jaxpr in inner for name in jaxpr.constvars):
            return False
        followed = _draws(equation) or equation.primitive in CONTROL
        if not followed and (takes != gives or (takes and inner)):
            return False
    return True


def _draws(equation: core.JaxprEqn) -> bool:
    return equation.primitive in _BITS or equation.primitive.name in _SAMPLERS


def _cell(place: NoiseIndex) -> _Cell:
    def block(index: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A count splits into powers of two by its binary digits."""
        bits = jnp.minimum(31 - jax.lax.clz((index ^ count) | 1), _MOST_BITS)
        return bits, index >> bits << bits

    scenario_bits, first_scenario = block(place.scenario, place.scenarios)
    run_bits, first_run = block(place.run, place.runs)
    cube = digest(JaxBackend(), place.stream, first_scenario, first_run)
    own = digest(JaxBackend(), cube, place.scenario)
    return _Cell(cube, own, place.scenario, scenario_bits, place.run, run_bits)


def _shuffle(index: jax.Array, bits: jax.Array, seed: jax.Array) -> jax.Array:
    """A permutation of the last `bits` bits. Each line is one-to-one on them."""
    mask, half = (1 << bits) - 1, (bits + 1) >> 1
    other = seed * np.uint32(0x9E3779B1) >> 16
    index = (index + (seed >> 16)) * (seed | 1) & mask
    index = ((index ^ index >> half) + (other >> 3)) * (other | 1) & mask
    return (index ^ index >> half) * np.uint32(0x2C1B3C6D) + (seed >> 7) & mask


@jax.jit(static_argnums=2)
def _bits(cell: _Cell, words: jax.Array, width: int) -> jax.Array:
    salt = words[..., 0]
    coarse = _shuffle(cell.run, cell.run_bits, mix(salt ^ cell.own))
    seed = mix((salt ^ cell.cube) + coarse * np.uint32(0x9E3779B9))
    fine, used = (
        _shuffle(cell.scenario, cell.scenario_bits, seed),
        cell.run_bits + cell.scenario_bits,
    )
    jitter = mix(seed + cell.own)
    word = (coarse << 32 - cell.run_bits | fine << 32 - used | jitter >> used) ^ words[..., 1]
    if width == 64:
        return word.astype("uint64") << 32 | (mix(jitter + salt) ^ words[..., 2]).astype("uint64")
    return (word >> 32 - width).astype(f"uint{width}")


def _replay(cell: _Cell, program: Any, *args: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    names = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(names, [*getattr(program, "consts", ()), *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = _step(cell, equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _step(cell: _Cell, equation: core.JaxprEqn, args: list[Any]) -> list[Any]:
    primitive, params, run = equation.primitive, equation.params, functools.partial(_replay, cell)
    if primitive in _BITS:
        shape = *params["shape"], 2 + (params["bit_width"] == 64)
        [words] = apply(
            equation.replace(primitive=primitives.random_bits_p), args, shape=shape, bit_width=32
        )
        return [_bits(cell, words, params["bit_width"])]
    if primitive.name in _SAMPLERS:
        unfolded = jax.make_jaxpr(functools.partial(primitive.impl, **params))(*args)
        if not any(e.primitive is primitive for e in equations(unfolded.jaxpr)):
            return run(unfolded, *args)
        # Later versions of JAX show no loop, so each run gets a key of its own there.
        own, keys = digest(JaxBackend(), cell.own, cell.run), args[0]
        keys = jax.vmap(jax.random.fold_in, (0, None))(keys.ravel(), own).reshape(keys.shape)
        return apply(equation, [keys, *args[1:]])
    inner = list(core.jaxprs_in_params(params))
    if not any(_draws(e) for jaxpr in inner for e in equations(jaxpr)):
        return apply(equation, args)
    if primitive is primitives.cond_p:
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return jax.lax.switch(args[0], branches, *args[1:])
    if primitive is primitives.while_p:
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]

        def going(state: list[Any]) -> jax.Array:
            return run(params["cond_jaxpr"], *args[:first], *state)[0]

        def advance(state: list[Any]) -> list[Any]:
            """A loop that was mapped has a condition for each row, and finished rows stay put."""
            rows, new = going(state), run(params["body_jaxpr"], *args[first:second], *state)
            if not rows.ndim:
                return new
            masks = (jax.lax.broadcast_in_dim(rows, v.shape, range(rows.ndim)) for v in new)
            return list(map(jax.lax.select, masks, new, state))

        return jax.lax.while_loop(lambda state: going(state).any(), advance, args[second:])
    if primitive is primitives.scan_p:
        fixed, carried = scan_layout(equation)

        def turn(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = run(params["jaxpr"], *args[:fixed], *state, *row)
            return results[:carried], results[carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        start, rows = args[fixed : fixed + carried], args[fixed + carried :]
        state, stacked = jax.lax.scan(turn, start, rows, **options)
        return [*state, *stacked]
    if primitive in CALLS:
        return run(params.get("jaxpr") or params["call_jaxpr"], *args)
    return apply(equation, args)  # It takes no key, so its draws are constants.
