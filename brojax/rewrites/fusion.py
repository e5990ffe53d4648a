"""Fuse a simulator's running sums and scans into the sum that consumes them.

Plain simulators build an array over customers or periods with `cumsum` or `scan`, and then
average it. Over a grid, those arrays make a CPU wait for memory. One loop that carries only
running totals computes the same number, up to rounding, while the whole grid stays in cache.

The sum asks for its operand's entry at time t, and each operation passes the question on to its
own inputs. So it does not matter how the arrays were stacked, sliced or transposed. An operation
that cannot answer runs as it was written, and the loop reads its result.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base import jaxprs
from brojax.rewrites.entries import ELEMENTWISE, Index, Time, source_of

_LONGEST = 4096  # A longer running total loses more to rounding than XLA's pairwise sum.
_ABREAST = 8  # The most sequences that one loop sums.


@dataclasses.dataclass(eq=False)
class _Slot:
    """A value in the flattened program."""

    aval: Any
    value: Any = None
    source: "_Op | None" = None
    varies: bool = False  # Whether it depends on the decision, on θ or on a loop.

    @property
    def coarse(self) -> bool:
        """Whether it has so few digits, or so little range, that the order of a sum matters."""
        return jnp.issubdtype(self.aval.dtype, jnp.inexact) and self.aval.dtype.itemsize < 4


@dataclasses.dataclass(eq=False)
class _Op:
    equation: core.JaxprEqn
    inputs: list[_Slot]
    outputs: list[_Slot]


@dataclasses.dataclass(eq=False)
class _Entry:
    """One entry of an array: an operation on other entries, or else read from a slot."""

    op: _Op | None
    inputs: Sequence["_Entry"] = ()
    slot: _Slot | None = None
    index: Index = ()

    @functools.cached_property
    def moves(self) -> bool:
        return self.op is not None or any(isinstance(i, Time) for i in self.index)

    @property
    def kind(self) -> core.Primitive | None:
        return self.op.equation.primitive if self.op else None


def evaluate_fused(program: core.ClosedJaxpr, key: chex.PRNGKey, *args: Any) -> list[Any]:
    """Evaluate the jaxpr of a simulator, whose first argument is its key."""
    ops: list[_Op] = []
    inputs = [_Slot(jax.typeof(arg), arg, varies=arg is not key) for arg in (key, *args)]
    results = _flatten(program, inputs, ops)

    kept_whole: set[_Op] = set()
    while True:
        needed, steps = set(results), []
        for op in reversed(ops):
            if op.equation.effects or needed.intersection(op.outputs):
                loop = _Loop.of(op, kept_whole)
                needed.update(loop.reads if loop else op.inputs)
                steps.append((op, loop))
        # A scan's body can be costly, so it never runs twice.
        runs = [scan for op, loop in steps for scan in (loop.scans if loop else [op])]
        if len(runs) == len(set(runs)):
            break
        kept_whole.update(op for op in runs if runs.count(op) > 1)

    for op, loop in reversed(steps):
        values = [loop.run()] if loop else jaxprs.apply(op.equation, [s.value for s in op.inputs])
        for slot, value in zip(op.outputs, values, strict=True):
            slot.value = value
    return [slot.value for slot in results]


def _flatten(program: core.ClosedJaxpr, inputs: list[_Slot], ops: list[_Op]) -> list[_Slot]:
    """Append the program's operations to `ops`, with nested `jit` calls inlined."""
    constants = [_Slot(jax.typeof(value), value) for value in program.consts]
    names = [*program.jaxpr.constvars, *program.jaxpr.invars]
    slots = dict(zip(names, constants + inputs, strict=True))

    def read(atom: Any) -> _Slot:
        return _Slot(atom.aval, atom.val) if isinstance(atom, core.Literal) else slots[atom]

    for equation in program.jaxpr.eqns:
        arguments = [read(atom) for atom in equation.invars]
        if equation.primitive is primitives.jit_p:
            outputs = _flatten(equation.params["jaxpr"], arguments, ops)
        else:
            op = _Op(equation, arguments, [])
            loops = equation.primitive in (primitives.cumsum_p, primitives.scan_p)
            varies = loops or any(slot.varies for slot in arguments)
            outputs = op.outputs = [_Slot(v.aval, None, op, varies) for v in equation.outvars]
            ops.append(op)
        slots.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in program.jaxpr.outvars]


class _Loop:
    """A sum along one axis, as a loop over entries. Each entry comes after those it needs."""

    def __init__(self, total: _Op, axis: int, kept_whole: set[_Op]) -> None:
        self.total, self.axis, self.kept_whole = total, axis, kept_whole
        self.known: dict[Any, _Entry] = {}
        self.entries: list[_Entry] = []
        self.scaled: list[_Entry] = []  # Multiples of running sums.
        self.lead: int | None = None  # How many steps the running totals take before the sum.
        [summed] = total.inputs
        self.length, lengths = summed.aval.shape[axis], enumerate(summed.aval.shape)
        indices = itertools.product(*([Time(0)] if a == axis else range(n) for a, n in lengths))
        self.terms = [self._pull(summed, index) for index in indices]
        self.scans = {e.op for e in self.entries if e.op and e.kind is primitives.scan_p}
        self.reads = [entry.slot for entry in self.entries if entry.slot]
        for scan in self.scans:
            self.reads += scan.inputs[: sum(jaxprs.scan_layout(scan.equation))]

    @classmethod
    def of(cls, op: _Op, kept_whole: set[_Op]) -> "_Loop | None":
        if op.equation.primitive is not primitives.reduce_sum_p or op.inputs[0].coarse:
            return None
        shape = op.inputs[0].aval.shape
        for axis in op.equation.params["axes"]:
            if 0 < math.prod(shape) <= _ABREAST * shape[axis]:
                loop = cls(op, axis, kept_whole)
                if loop.lead is not None and loop.lead + loop.length <= _LONGEST:
                    return loop
        return None

    def _add(self, entry: _Entry) -> _Entry:
        self.entries.append(entry)
        return entry

    def _pull(self, slot: _Slot, index: Index) -> _Entry:
        if (slot, index) not in self.known:
            found = self._derive(slot, index) or self._add(_Entry(None, (), slot, index))
            self.known[slot, index] = found
        return self.known[slot, index]

    def _derive(self, slot: _Slot, index: Index) -> _Entry | None:
        op, times = slot.source, [(a, i) for a, i in enumerate(index) if isinstance(i, Time)]
        if op is None or not times or op.equation.effects or op in self.kept_whole:
            return None
        [(axis, time)], primitive, params = times, op.equation.primitive, op.equation.params
        if moved := source_of(op.equation, op.outputs.index(slot), index):
            return self._pull(op.inputs[moved[0]], moved[1])
        if slot.varies and (primitive in ELEMENTWISE or jaxprs.trusted_rule(op.equation)):
            return self._add(_Entry(op, [self._pull(s, _within(s, index)) for s in op.inputs]))
        if primitive not in (primitives.cumsum_p, primitives.scan_p):
            return None
        if params["reverse"] or slot.coarse or axis != params.get("axis", 0):
            return None
        if self.lead not in (None, time.offset) or time.offset < 0:
            return None
        if primitive is primitives.cumsum_p:
            self.lead = time.offset
            return self._running_sum(op, self._pull(op.inputs[0], index))
        fixed, carried = jaxprs.scan_layout(op.equation)
        if op.outputs.index(slot) < carried:
            return None
        self.lead = time.offset
        if op not in self.known:
            rows = [
                self._pull(s, (time,))
                if s.aval.ndim == 1
                else self._add(_Entry(None, (), s, (time,)))
                for s in op.inputs[fixed + carried :]
            ]
            self.known[op] = self._add(_Entry(op, rows))
        return self._add(_Entry(op, [self.known[op]], None, (op.outputs.index(slot), *index[1:])))

    def _running_sum(self, op: _Op, term: _Entry) -> _Entry:
        """cumsum(noise / rate) is cumsum(noise) / rate, and scenarios can share the second sum.

        At a rate of zero, noise of both signs makes the first NaN, and the second its limit. A test
        for that would slow the loop by a quarter.
        """
        moving = [entry for entry in term.inputs if entry.moves]
        scaled = term.kind is primitives.mul_p or (
            term.kind is primitives.div_p and term.inputs[0].moves
        )
        dtypes = {s.aval.dtype.name for s in (term.op.inputs if term.op else []) + op.outputs}
        if scaled and len(moving) == 1 and dtypes in ({"float32"}, {"float64"}):
            total = self._running_sum(op, moving[0])
            entry = self._add(_Entry(term.op, [total if e.moves else e for e in term.inputs]))
            self.scaled.append(entry)
            return entry
        return self._add(_Entry(op, [term]))

    def run(self) -> Any:
        lead, dtype = self.lead or 0, self.total.outputs[0].aval.dtype
        fixed, streams, carries = {}, {}, {}
        for number, entry in enumerate(self.entries):
            if entry.slot and entry.moves:
                streams[number] = _stream(entry.slot.value, entry.index, lead, self.length)
            elif entry.slot:
                fixed[entry] = entry.slot.value[entry.index] if entry.index else entry.slot.value
            elif entry.op and entry.kind is primitives.cumsum_p:
                carries[number] = [np.zeros((), entry.op.outputs[0].aval.dtype)]
            elif entry.op and entry.kind is primitives.scan_p and not entry.index:
                first, count = jaxprs.scan_layout(entry.op.equation)
                carries[number] = [slot.value for slot in entry.op.inputs[first : first + count]]

        # A division in the loop would cost more than all the rest of a step.
        factors = {
            entry: 1 / fixed[own] if entry.kind is primitives.div_p else fixed[own]
            for entry in self.scaled
            for own in entry.inputs
            if not own.moves
        }

        def step(state: Any, inputs: Any) -> tuple[Any, None]:
            (totals, before), (counted, row), after = state, inputs, {}
            now = fixed | {self.entries[number]: value for number, value in row.items()}
            for number, entry in enumerate(self.entries):
                if entry in factors:  # A running sum is never −0. XLA would drop a plain + 0.
                    [total] = (now[own] for own in entry.inputs if own.moves)
                    now[entry] = total * factors[entry] + 0 * counted.astype(total.dtype)
                elif entry.op:
                    now[entry] = _advance(entry, [now[e] for e in entry.inputs], before.get(number))
                if number in before:
                    after[number] = (
                        now[entry][: len(before[number])]
                        if entry.kind is primitives.scan_p
                        else [now[entry]]
                    )
            terms = [
                jnp.where(counted, now[e], np.zeros((), dtype)) if lead else now[e]
                for e in self.terms
            ]
            return ([a + b for a, b in zip(totals, terms, strict=True)], after), None

        start = [np.zeros((), dtype)] * len(self.terms), carries
        totals = jax.lax.scan(step, start, (np.arange(-lead, self.length) >= 0, streams))[0][0]
        shape = self.total.inputs[0].aval.shape
        if len(shape) == 1:
            return totals[0]
        abreast = jnp.stack(totals).reshape(*shape[: self.axis], 1, *shape[self.axis + 1 :])
        return jaxprs.apply(self.total.equation, [abreast])[0]


def _within(slot: _Slot, index: Index) -> Index:
    """The index into an operand that an elementwise operation broadcasts."""
    return tuple(0 if length == 1 else i for length, i in zip(slot.aval.shape, index, strict=False))


def _stream(value: Any, index: Index, lead: int, length: int) -> jax.Array:
    """An array's entries at each time. Times before it begins repeat its first entry."""
    [time] = [i for i in index if isinstance(i, Time)]
    span = slice(max(time.offset - lead, 0), time.offset + length)
    rows = jnp.asarray(value)[tuple(span if i is time else i for i in index)]
    return jnp.concatenate([rows[:1]] * (lead + length - len(rows)) + [rows])


def _advance(entry: _Entry, inputs: list[Any], carry: Any) -> Any:
    assert entry.op
    equation = entry.op.equation
    if entry.kind is primitives.cumsum_p:
        return carry[0] + inputs[0]
    if entry.kind is not primitives.scan_p:
        rule = jaxprs.trusted_rule(equation)
        return rule(*inputs) if rule else jaxprs.apply(equation, inputs)[0]
    if entry.index:  # One of the scan's outputs.
        return inputs[0][entry.index[0]][entry.index[1:]]
    constants = [slot.value for slot in entry.op.inputs[: jaxprs.scan_layout(equation)[0]]]
    return list(core.jaxpr_as_fun(equation.params["jaxpr"])(*constants, *carry, *inputs))
