"""Decisions that are zero up to rounding, as where a search closes in on a bound."""

import dataclasses

import jax
import numpy as np

import brojax as bx
from brojax.problems import Problem
from brojax.problems.builtin import BuiltIn
from brojax.typing import PyTree

_ROUNDING = 1e-6  # Of the largest coordinate of the start or the answer: float32's last digit.


def cleared(result: bx.Result, problem: Problem) -> bx.Result:
    """The result with zero for each coordinate, and each error, that is only rounding."""
    x, errors = _flat(result.x), _flat(result.error)
    grain = _ROUNDING * np.abs(np.append(x, _flat(problem.start))).max(initial=0)
    # A built-in problem starts at the scale of its data. Another's answer may truly be tiny.
    zero = (abs(x) <= grain) & (isinstance(problem, BuiltIn) | (abs(x) <= 3 * errors))
    exact = zero & (errors <= grain)
    if not (x[zero].any() or errors[exact].any()):
        return result
    point = _with_zeros(result.x, zero) if x[zero].any() else result.x
    if callable(problem.constraint) and _flat(problem.constraint(point))[zero].any():
        return result  # The bound is near zero, and keeps the decision from it.
    return dataclasses.replace(result, x=point, error=_with_zeros(result.error, exact))


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def _with_zeros(tree: PyTree, zero: np.ndarray) -> PyTree:
    leaves, shape = jax.tree.flatten(tree)
    flags = np.split(zero, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    pairs = zip(leaves, flags, strict=True)
    # Subtracting keeps each leaf's kind of array, and gives no negative zero.
    return jax.tree.unflatten(shape, [x - x * mask.reshape(np.shape(x)) for x, mask in pairs])
