"""SciPy's SLSQP and L-BFGS-B on a function with no noise, within a number of evaluations."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

# From a decision to the cost and then each limit's slack, and to their gradients.
Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Descent(NamedTuple):
    """The last iterate, and the limits' multipliers if SLSQP ended by itself."""

    x: np.ndarray
    multipliers: np.ndarray | None = None


class _Spent(Exception):
    """No evaluation is left."""


def with_jacobian(outputs: Callable[..., jax.Array]) -> Callable[..., Any]:
    """The vector `outputs(x, *rest)`, and its Jacobian in x."""
    both = jax.jacrev(lambda *inputs: (outputs(*inputs),) * 2, has_aux=True)
    return lambda *inputs: both(*inputs)[::-1]


def in_float64(compiled: Callable[..., Any], *sample: Any) -> Function:
    """`compiled(x, *sample)` as a function of x alone, on NumPy's arrays."""
    with jax.enable_x64(True):
        held = jax.device_put(sample)

    def function(x: Any) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            values, jacobian = compiled(np.asarray(x, float), *held)
        return np.array(values), np.array(jacobian)

    return function


def descend(
    function: Function,
    start: Any,
    low: Any,
    high: Any,
    evaluations: int,
    method: str | None = None,
    tolerance: float = 1e-10,
) -> Descent:
    """Minimize with every slack at least zero. The default is L-BFGS-B if there is no limit."""
    path = [np.clip(np.asarray(start, float), low, high)]

    @functools.cache
    def evaluate(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        if evaluate.cache_info().currsize >= evaluations:
            raise _Spent
        return function(np.frombuffer(point))

    def part(order: int, rows: int | slice) -> Callable[[np.ndarray], Any]:
        return lambda x: evaluate(x.tobytes())[order][rows].copy()

    def slope(x: np.ndarray) -> np.ndarray:
        if method == "SLSQP":  # It asks for a gradient only at the points that it accepts.
            path.append(x.copy())
        return part(1, 0)(x)

    slacks = {"type": "ineq", "fun": part(0, slice(1, None)), "jac": part(1, slice(1, None))}
    limited = slacks["fun"](path[0]).size > 0  # type: ignore[operator]
    method = method or ("SLSQP" if limited else "L-BFGS-B")
    with contextlib.suppress(_Spent), warnings.catch_warnings(action="ignore"):
        found = optimize.minimize(
            part(0, 0),
            path[0],
            jac=slope,
            method=method,
            bounds=optimize.Bounds(low, high),
            constraints=[slacks] if limited else (),
            callback=None if method == "SLSQP" else lambda x: path.append(x.copy()),
            options={"maxiter": evaluations, "ftol": tolerance},
        )
        return Descent(np.clip(found.x, low, high), found.get("multipliers"))
    return Descent(np.clip(path[-1], low, high))
