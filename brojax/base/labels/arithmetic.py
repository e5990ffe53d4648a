"""The operators of `Labelled`. They align their operands, so they cannot be in its own module."""

import operator
from collections.abc import Callable

import jax

from brojax.base.labels.align import aligned, matched, order_of
from brojax.base.labels.convert import adopt, is_foreign, is_pandas
from brojax.base.labels.labelled import Labelled, PyTree, bare, is_labelled

_UNARY = "neg", "abs"
_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"  # Python reflects these by itself.

Operator = Callable[..., PyTree]


def add_operators() -> None:
    """Give `Labelled` its operators."""
    for name in _UNARY:
        setattr(Labelled, f"__{name}__", _unary(getattr(operator, name)))
    for name in _ARITHMETIC + _COMPARISONS:
        setattr(Labelled, f"__{name}__", _binary(getattr(operator, name), reflected=False))
    for name in _ARITHMETIC:
        setattr(Labelled, f"__r{name}__", _binary(getattr(operator, name), reflected=True))


def _unary(action: Operator) -> Operator:
    return lambda array: action(array.values)


def _binary(action: Operator, reflected: bool) -> Operator:
    """The method for an operator. If it is `reflected`, the labelled array is on the right."""

    def method(array: Labelled, other: PyTree) -> PyTree:
        def apply(values: PyTree) -> PyTree:
            return action(values, array.values) if reflected else action(array.values, values)

        if reflected and is_pandas(other) and not isinstance(array.values, jax.core.Tracer):
            matched(other, array)  # Refuses other names, for which pandas would give NaN.
            return action(other, array.to_pandas().reindex(other.axes[-1]))
        _, operand = aligned((array, adopt(other)))
        if not is_labelled(operand):
            return apply(bare(operand))
        if action is not operator.matmul or operand.values.ndim < 2:
            return apply(matched(operand, array) if is_foreign(other) else operand.values)

        # A product with a matrix sums over one of its axes, and keeps the names of the other.
        rows, columns = (None, *operand.labels)[-2:]
        summed, kept = (columns, rows) if reflected else (rows, columns)
        is_vector = array.values.ndim == 1
        if is_foreign(other) and summed and is_vector:
            order_of(summed, array.keys())  # Refuses other names.
        product = apply(operand.values)
        if kept and is_vector and kept != array.keys():
            return Labelled(product, (kept,))
        return product

    return method
