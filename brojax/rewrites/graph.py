"""A jaxpr as a flat graph, in which each value knows the operation that made it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import primitives

from brojax.base.jaxprs import Atom


@dataclasses.dataclass(eq=False)
class Slot:
    """A value in the graph. `value` is filled in when its `source` has run."""

    aval: Any
    value: Any = None
    source: "Op | None" = None
    varies: bool = False  # Whether it depends on the decision, on θ or on a loop.

    @property
    def coarse(self) -> bool:
        """Whether it has so few digits, or so little range, that the order of a sum matters."""
        return jnp.issubdtype(self.aval.dtype, jnp.inexact) and self.aval.dtype.itemsize < 4


@dataclasses.dataclass(eq=False)
class Op:
    """An equation, with the slots that it reads and fills."""

    equation: core.JaxprEqn
    inputs: list[Slot]
    outputs: list[Slot]


def flatten(program: core.ClosedJaxpr, inputs: list[Slot], ops: list[Op]) -> list[Slot]:
    """Append the program's operations to `ops`, with `jit` calls inlined, and give its outputs."""
    constants = [Slot(jax.typeof(value), value) for value in program.consts]
    variables = [*program.jaxpr.constvars, *program.jaxpr.invars]
    slots = dict(zip(variables, constants + inputs, strict=True))

    def read(atom: Atom) -> Slot:
        return Slot(atom.aval, atom.val) if isinstance(atom, core.Literal) else slots[atom]

    for equation in program.jaxpr.eqns:
        arguments = [read(atom) for atom in equation.invars]
        if equation.primitive is primitives.jit_p:
            outputs = flatten(equation.params["jaxpr"], arguments, ops)
        else:
            op = Op(equation, arguments, [])
            loops = equation.primitive in (primitives.cumsum_p, primitives.scan_p)
            varies = loops or any(slot.varies for slot in arguments)
            outputs = op.outputs = [Slot(atom.aval, None, op, varies) for atom in equation.outvars]
            ops.append(op)
        slots.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in program.jaxpr.outvars]
