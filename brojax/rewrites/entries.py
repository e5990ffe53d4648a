"""Following one entry of an array back through the operations that only rearrange it."""

import dataclasses
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import primitives

from brojax.base.jaxprs import named, shape_of

ELEMENTWISE = named(
    "abs add and atan ceil clamp convert_element_type cos div eq erf exp expm1 floor ge gt "
    "integer_pow le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign "
    "sin sqrt square sub tanh"
)


@dataclasses.dataclass(frozen=True)
class Time:
    """The index t + offset, where t counts a loop's steps."""

    offset: int

    def __add__(self, shift: int) -> "Time":
        return Time(self.offset + shift)


Index = tuple[Any, ...]  # Whole numbers, and at most one `Time`.


def source_of(equation: core.JaxprEqn, output: int, index: Index) -> tuple[int, Index] | None:
    """The input, and the index into it, that an output's entry is a copy of, if known."""
    primitive, params = equation.primitive, equation.params
    shapes = [shape_of(atom) for atom in equation.invars]
    axis: Any = params.get("axis", params.get("dimension"))

    def at_axis(*replacement: int | Time, skip: int = 1) -> Index:
        """The index with `skip` entries at the operation's axis replaced."""
        return (*index[:axis], *replacement, *index[axis + skip :])

    if primitive is primitives.broadcast_in_dim_p:
        pairs = zip(shapes[0], params["broadcast_dimensions"], strict=True)
        return 0, tuple(0 if length == 1 else index[a] for length, a in pairs)
    if primitive in (primitives.squeeze_p, primitives.reshape_p):
        # Only a change in the axes of length one is followed.
        pairs = zip(shape_of(equation.outvars[0]), index, strict=True)
        long = [(length, i) for length, i in pairs if length != 1]
        permuted = primitive is primitives.reshape_p and params["dimensions"] is not None
        if permuted or [n for n, _ in long] != [n for n in shapes[0] if n != 1]:
            return None
        return 0, tuple(0 if length == 1 else long.pop(0)[1] for length in shapes[0])
    if primitive is primitives.transpose_p:
        return 0, tuple(index[params["permutation"].index(a)] for a in range(len(index)))
    if primitive is primitives.slice_p and set(params["strides"] or [1]) == {1}:
        return 0, tuple(i + start for i, start in zip(index, params["start_indices"], strict=True))
    if primitive is jax.lax.split_p:
        return 0, at_axis(index[axis] + int(sum(params["sizes"][:output])))
    if primitive is jax.lax.unstack_p:
        return 0, at_axis(output, skip=0)
    if primitive is jax.lax.stack_p and not isinstance(index[axis], Time):
        return index[axis], at_axis()
    if primitive is primitives.concatenate_p and not isinstance(index[axis], Time):
        places = [(part, i) for part, shape in enumerate(shapes) for i in range(shape[axis])]
        part, within = places[index[axis]]
        return part, at_axis(within)
    return None
