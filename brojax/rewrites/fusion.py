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

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from brojax.base import jaxprs
from brojax.base.arrays import Array
from brojax.base.trees import PyTree
from brojax.rewrites.entries import ELEMENTWISE, Index, Time, source_of
from brojax.rewrites.graph import Op, Slot, flatten

_LONGEST = 4096  # A longer running total loses more to rounding than XLA's pairwise sum.
_ABREAST = 8  # The most sequences that one loop sums. Each adds its own code to the loop.


@dataclasses.dataclass(eq=False)
class _Entry:
    """One entry of an array: `op` applied to other entries, or else read from `slot` at `index`.

    A scan has one entry for its whole step, with no index, and one for each use of an output.
    """

    op: Op | None
    inputs: Sequence["_Entry"] = ()
    slot: Slot | None = None
    index: Index = ()

    @functools.cached_property
    def moves(self) -> bool:
        """Whether it changes from one step of the loop to the next."""
        return self.op is not None or any(isinstance(i, Time) for i in self.index)

    @property
    def kind(self) -> core.Primitive | None:
        return self.op.equation.primitive if self.op else None


def evaluate_fused(program: core.ClosedJaxpr, key: chex.PRNGKey, *args: PyTree) -> list[PyTree]:
    """Evaluate the jaxpr of a simulator, whose first argument is its key."""
    ops: list[Op] = []
    inputs = [Slot(jax.typeof(arg), arg, varies=arg is not key) for arg in (key, *args)]
    results = flatten(program, inputs, ops)
    for op, loop in _plan(ops, results):
        if loop:
            values = [loop.run()]
        else:
            values = jaxprs.apply(op.equation, [slot.value for slot in op.inputs])
        for slot, value in zip(op.outputs, values, strict=True):
            slot.value = value
    return [slot.value for slot in results]


def _plan(ops: list[Op], results: list[Slot]) -> list[tuple[Op, "_Loop | None"]]:
    """The operations that are needed, in order, each with the loop that replaces it, if any."""
    kept_whole: set[Op] = set()
    while True:
        needed, steps = set(results), []
        for op in reversed(ops):
            if op.equation.effects or needed.intersection(op.outputs):
                loop = _Loop.of(op, kept_whole)
                needed.update(loop.reads if loop else op.inputs)
                steps.append((op, loop))
        # A scan's body can be costly. One that would run twice stays whole, and the plan is redone.
        runs = [scan for op, loop in steps for scan in (loop.scans if loop else [op])]
        if len(runs) == len(set(runs)):
            return steps[::-1]
        kept_whole.update(op for op in runs if runs.count(op) > 1)


class _Loop:
    """A sum along one axis, as a loop over entries.

    Attributes:
        entries: All that one step computes or reads. Each comes after those it needs.
        terms: The entries that are summed, one for each sequence.
        scaled: The entries that are a fixed multiple of a running sum.
        lead: The steps before the sum begins, as after a warm-up. None if nothing was fused.
        scans: The scans that run inside it.
        reads: The slots that must be filled before it runs.
    """

    def __init__(self, total: Op, axis: int, kept_whole: set[Op]) -> None:
        self.total, self.axis, self.kept_whole = total, axis, kept_whole
        self.known: dict[tuple[Slot, Index] | Op, _Entry] = {}
        self.entries: list[_Entry] = []
        self.scaled: list[_Entry] = []
        self.lead: int | None = None
        [summed] = total.inputs
        self.length = summed.aval.shape[axis]
        ranges: list[Sequence[int | Time]] = [range(length) for length in summed.aval.shape]
        ranges[axis] = [Time(0)]
        self.terms = [self._pull(summed, index) for index in itertools.product(*ranges)]
        self.scans = {
            entry.op for entry in self.entries if entry.op and entry.kind is primitives.scan_p
        }
        self.reads = [entry.slot for entry in self.entries if entry.slot]
        for scan in self.scans:
            self.reads += scan.inputs[: sum(jaxprs.scan_layout(scan.equation))]

    @classmethod
    def of(cls, op: Op, kept_whole: set[Op]) -> "_Loop | None":
        """The loop for an operation, if it is a sum that has something to fuse."""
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

    def _read(self, slot: Slot, index: Index) -> _Entry:
        return self._add(_Entry(None, (), slot, index))

    def _pull(self, slot: Slot, index: Index) -> _Entry:
        """A slot's entry: computed inside the loop if it can be, and otherwise read."""
        if (slot, index) not in self.known:
            self.known[slot, index] = self._derive(slot, index) or self._read(slot, index)
        return self.known[slot, index]

    def _derive(self, slot: Slot, index: Index) -> _Entry | None:
        """A slot's entry from entries of its operation's inputs, or None if that cannot be."""
        op = slot.source
        times = [(axis, time) for axis, time in enumerate(index) if isinstance(time, Time)]
        if op is None or not times or op.equation.effects or op in self.kept_whole:
            return None
        [(axis, time)] = times
        primitive, params = op.equation.primitive, op.equation.params
        if copied := source_of(op.equation, op.outputs.index(slot), index):
            number, place = copied
            return self._pull(op.inputs[number], place)
        if slot.varies and (primitive in ELEMENTWISE or jaxprs.trusted_rule(op.equation)):
            inputs = [self._pull(operand, _within(operand, index)) for operand in op.inputs]
            return self._add(_Entry(op, inputs))
        if primitive not in (primitives.cumsum_p, primitives.scan_p):
            return None
        if params["reverse"] or slot.coarse or axis != params.get("axis", 0):
            return None
        if self.lead not in (None, time.offset) or time.offset < 0:  # All must keep in step.
            return None
        if primitive is primitives.cumsum_p:
            self.lead = time.offset
            return self._running_sum(op, self._pull(op.inputs[0], index))
        return self._scan_output(op, op.outputs.index(slot), index)

    def _scan_output(self, scan: Op, output: int, index: Index) -> _Entry | None:
        """An entry of what a scan stacks. Its final carry is not known until it ends."""
        fixed, carried = jaxprs.scan_layout(scan.equation)
        if output < carried:
            return None
        time, *within = index
        self.lead = time.offset
        if scan not in self.known:
            rows = [
                self._pull(slot, (time,)) if slot.aval.ndim == 1 else self._read(slot, (time,))
                for slot in scan.inputs[fixed + carried :]
            ]
            self.known[scan] = self._add(_Entry(scan, rows))
        return self._add(_Entry(scan, [self.known[scan]], None, (output, *within)))

    def _running_sum(self, op: Op, term: _Entry) -> _Entry:
        """The entry of a cumsum, with any fixed factor taken outside it.

        cumsum(noise / rate) is cumsum(noise) / rate, and scenarios can share the second sum. At a
        rate of zero, noise of both signs makes the first NaN, and the second its limit. A test for
        that would slow the loop by a quarter.
        """
        moving = [entry for entry in term.inputs if entry.moves]
        scaled = term.kind is primitives.mul_p or (
            term.kind is primitives.div_p and term.inputs[0].moves
        )
        slots = (term.op.inputs if term.op else []) + op.outputs
        dtypes = {slot.aval.dtype.name for slot in slots}
        if not (scaled and len(moving) == 1 and dtypes in ({"float32"}, {"float64"})):
            return self._add(_Entry(op, [term]))
        total = self._running_sum(op, moving[0])
        entry = self._add(_Entry(term.op, [total if part.moves else part for part in term.inputs]))
        self.scaled.append(entry)
        return entry

    def run(self) -> Array:
        """The sum, once the slots in `reads` are filled."""
        lead, dtype = self.lead or 0, self.total.outputs[0].aval.dtype
        fixed, streams, carries = self._inputs(lead)
        # A division in the loop would cost more than all the rest of a step.
        factors = {
            entry: 1 / fixed[part] if entry.kind is primitives.div_p else fixed[part]
            for entry in self.scaled
            for part in entry.inputs
            if not part.moves
        }

        def step(state: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
            totals, before = state
            counted, row = inputs  # A step of the lead is not counted.
            now = fixed | {self.entries[number]: value for number, value in row.items()}
            after = {}
            for number, entry in enumerate(self.entries):
                if entry in factors:  # A running sum is never −0. XLA would drop a plain + 0.
                    [total] = (now[part] for part in entry.inputs if part.moves)
                    now[entry] = total * factors[entry] + 0 * counted.astype(total.dtype)
                elif entry.op:
                    operands = [now[part] for part in entry.inputs]
                    now[entry] = _advance(entry, operands, before.get(number))
                if number in before and entry.kind is primitives.scan_p:
                    after[number] = now[entry][: len(before[number])]
                elif number in before:
                    after[number] = [now[entry]]
            terms = [now[term] for term in self.terms]
            if lead:
                terms = [jnp.where(counted, term, np.zeros((), dtype)) for term in terms]
            return ([total + term for total, term in zip(totals, terms, strict=True)], after), None

        start = [np.zeros((), dtype)] * len(self.terms), carries
        (totals, _), _ = jax.lax.scan(step, start, (np.arange(-lead, self.length) >= 0, streams))
        shape = self.total.inputs[0].aval.shape
        if len(shape) == 1:
            return totals[0]
        abreast = jnp.stack(totals).reshape(*shape[: self.axis], 1, *shape[self.axis + 1 :])
        return jaxprs.apply(self.total.equation, [abreast])[0]

    def _inputs(self, lead: int) -> tuple[dict[_Entry, PyTree], PyTree, PyTree]:
        """The fixed values by entry, and by entry's number the streams and the first carries."""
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
        return fixed, streams, carries


def _within(slot: Slot, index: Index) -> Index:
    """The index into an operand that an elementwise operation broadcasts."""
    return tuple(0 if length == 1 else i for length, i in zip(slot.aval.shape, index, strict=False))


def _stream(value: jax.Array, index: Index, lead: int, length: int) -> jax.Array:
    """An array's entries at each time. Times before it begins repeat its first entry."""
    [time] = [i for i in index if isinstance(i, Time)]
    span = slice(max(time.offset - lead, 0), time.offset + length)
    rows = jnp.asarray(value)[tuple(span if i is time else i for i in index)]
    return jnp.concatenate([rows[:1]] * (lead + length - len(rows)) + [rows])


def _advance(entry: _Entry, inputs: list[PyTree], carry: PyTree) -> PyTree:
    """An entry's value at this step, from those of its inputs and what the last step carried."""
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
