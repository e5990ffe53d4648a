"""Fuse a simulator's running sums and scans into the sum that consumes them.

Plain simulators build an array over customers or periods with `cumsum` or `scan`, and then
average it. Over a grid, those arrays make a CPU wait for memory. One loop that carries only
running totals computes the same number, up to rounding, while the whole grid stays in cache.
Anything that does not fit this pattern runs as it was written.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_LONGEST = 4096  # A longer running total loses more to rounding than XLA's pairwise sum.
_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "and",
        "convert_element_type",
        "div",
        "eq",
        "exp",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "select_n",
        "sqrt",
        "square",
        "sub",
        "tanh",
    ]
)


@dataclasses.dataclass(eq=False)
class _Slot:
    """A value in the flattened program."""

    aval: Any
    value: Any = None
    source: "_Op | None" = None
    varies: bool = False  # Whether it depends on the decision, on θ or on a loop.

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def coarse(self) -> bool:
        """Whether it has so few digits, or so little range, that the order of a sum matters."""
        return jnp.issubdtype(self.aval.dtype, jnp.inexact) and self.aval.dtype.itemsize < 4


@dataclasses.dataclass(eq=False)
class _Op:
    equation: core.JaxprEqn
    inputs: list[_Slot]
    outputs: list[_Slot]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def apply(self, values: Sequence[Any]) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return result if primitive.multiple_results else [result]


def evaluate_fused(program: core.ClosedJaxpr, key: jax.Array, *args: Any) -> list[Any]:
    """Evaluate the jaxpr of a simulator, whose first argument is its key."""
    ops: list[_Op] = []
    inputs = [_Slot(jax.typeof(arg), arg, varies=arg is not key) for arg in (key, *args)]
    results = _flatten(program, inputs, ops)

    users: dict[_Slot, set[_Op | None]] = defaultdict(set, {slot: {None} for slot in results})
    needed = []
    for op in reversed(ops):
        if op.equation.effects or any(users[slot] for slot in op.outputs):
            needed.append(op)
            for slot in op.inputs:
                users[slot].add(op)
    needed.reverse()

    loops = {op: loop for op in needed if (loop := _find_loop(op, needed, users))}
    absorbed = {op for loop in loops.values() for op in loop.absorbed}
    for op in needed:
        if op not in absorbed:
            values = [_run(loops[op])] if op in loops else op.apply([s.value for s in op.inputs])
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
        if equation.primitive.name == "jit":
            outputs = _flatten(equation.params["jaxpr"], arguments, ops)
        else:
            outputs = _emit(equation, arguments, ops)
        slots.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in program.jaxpr.outvars]


def _emit(equation: core.JaxprEqn, inputs: list[_Slot], ops: list[_Op]) -> list[_Slot]:
    name = equation.primitive.name
    if name == "cumsum" and (scaling := inputs[0].source) and scaling.name in ("mul", "div"):
        # cumsum(noise / rate) is cumsum(noise) / rate, and scenarios can share the second sum.
        scaled = [slot for slot in scaling.inputs if slot.shape]
        real = {slot.aval.dtype.name for slot in inputs + scaled} in ({"float32"}, {"float64"})
        if real and len(scaled) == 1 and (scaling.name == "mul" or scaling.inputs[0] in scaled):
            [total] = _emit(equation, scaled, ops)
            return _emit(scaling.equation, [total if s.shape else s for s in scaling.inputs], ops)
    op = _Op(equation, inputs, [])
    varies = name in ("cumsum", "scan") or any(slot.varies for slot in inputs)
    op.outputs = [_Slot(v.aval, None, op, varies) for v in equation.outvars]
    ops.append(op)
    return op.outputs


@dataclasses.dataclass
class _Loop:
    """Operations that can run one element at a time, and the part of their result to sum."""

    body: list[_Op]
    absorbed: set[_Op]
    summed: _Slot
    start: int
    stop: int
    dtype: Any


def _find_loop(total: _Op, ops: list[_Op], users: dict[_Slot, set[Any]]) -> _Loop | None:
    if total.name != "reduce_sum" or len(total.inputs[0].shape) != 1 or total.outputs[0].shape:
        return None
    summed, inside, start = total.inputs[0], {total}, 0
    count, dtype = summed.shape[0], summed.aval.dtype
    while (op := summed.source) and users[summed] <= inside:  # Look through `waits[50:]`.
        if op.name == "slice" and op.equation.params["strides"] in (None, (1,)):
            start += op.equation.params["start_indices"][0]
        elif op.name != "convert_element_type" or op.inputs[0].aval.dtype != dtype:
            break
        inside.add(op)
        summed = op.inputs[0]
    if summed.coarse or not 1 < summed.shape[0] <= _LONGEST:
        return None

    body: list[_Op] = []
    for op in reversed(ops[: ops.index(total)]):
        # An operation joins only if nothing outside needs it, so no work is done twice.
        used = [slot for slot in op.outputs if users[slot]]
        private = all(
            slot.shape == summed.shape
            and users[slot] <= inside
            and all(slot not in _whole_inputs(user) for user in users[slot])
            for slot in used
        )
        if op not in inside and used and private and _runs_by_element(op, used):
            inside.add(op)
            body.insert(0, op)
    if not any(op.name in ("cumsum", "scan") for op in body):
        return None
    return _Loop(body, inside - {total}, summed, start, start + count, dtype)


def _scan_layout(op: _Op) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    body = op.equation.params["jaxpr"]
    whole = sum(len(s.shape) == a.ndim for s, a in zip(op.inputs, body.in_avals, strict=True))
    carried = sum(len(s.shape) == a.ndim for s, a in zip(op.outputs, body.out_avals, strict=True))
    return whole - carried, carried


def _whole_inputs(op: _Op) -> list[_Slot]:
    return op.inputs[: sum(_scan_layout(op))] if op.name == "scan" else []


def _runs_by_element(op: _Op, used: list[_Slot]) -> bool:
    if op.name == "scan":
        carries = op.outputs[: _scan_layout(op)[1]]
        if op.equation.effects or any(slot in carries for slot in used):
            return False
    if op.name in ("scan", "cumsum"):
        return not (op.equation.params["reverse"] or used[0].coarse)
    aligned = all(slot.shape in ((), used[0].shape) for slot in op.inputs)
    return op.name in _ELEMENTWISE and aligned and used[0].varies


def _run(loop: _Loop) -> jax.Array:
    streamed: list[_Slot] = []
    carries: list[Any] = []
    for op in loop.body:
        stepped = op.inputs[len(_whole_inputs(op)) :]
        streamed += [s for s in stepped if s.shape and s.source not in loop.body]
        if op.name == "scan":
            carries.append([slot.value for slot in _whole_inputs(op)[_scan_layout(op)[0] :]])
        else:
            zero = jnp.zeros((), op.outputs[0].aval.dtype)
            carries.append([zero] if op.name == "cumsum" else [])

    def step(state: Any, elements: Any) -> tuple[Any, None]:
        (total, carries), (index, row) = state, elements
        now = dict(zip(streamed, row, strict=True))
        updated = []
        for op, carry in zip(loop.body, carries, strict=True):
            stepped = [now.get(slot, slot.value) for slot in op.inputs[len(_whole_inputs(op)) :]]
            if op.name == "scan":
                constants = [slot.value for slot in op.inputs[: _scan_layout(op)[0]]]
                body = core.jaxpr_as_fun(op.equation.params["jaxpr"])
                values = body(*constants, *carry, *stepped)
            else:
                values = [carry[0] + stepped[0]] if op.name == "cumsum" else op.apply(stepped)
            updated.append(list(values[: len(carry)]))
            now.update(zip(op.outputs, values, strict=True))
        term = now[loop.summed]
        if loop.start:
            term = jnp.where(index >= loop.start, term, jnp.zeros_like(term))
        return (total + term, updated), None

    elements = jnp.arange(loop.stop), [slot.value[: loop.stop] for slot in streamed]
    return jax.lax.scan(step, (jnp.zeros((), loop.dtype), carries), elements)[0][0]
