"""Bounds on a linear function of the decision."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.compiled import compiled
from brojax.base.functions import as_function
from brojax.base.text import printable
from brojax.base.trees import PyTree
from brojax.sets.constraints import Box, Constraint, Intersection
from brojax.sets.coordinates import broadcast
from brojax.sets.polyhedron import Polyhedron

# Linearity is tested at each of these scales, since the decision may have any unit.
_SCALES = 10.0 ** np.arange(-6, 13, 3)
_TRIES = 6  # Points at each scale: one all positive, one all negative, and the rest of mixed signs.
_ROUNDINGS = 256  # That the function may lose in its own arithmetic, and still count as linear.


class Linear(Constraint):
    """Decisions with `low` ≤ `function(x)` ≤ `high`. Join it to other sets with `&`.

    Args:
        function: Linear in the decision, apart from a constant. It returns a number or a vector.

    >>> spend = bx.Box(0.0, 4.0) & bx.Linear(lambda x: x.sum(), high=5.0)
    >>> print(spend(jnp.array([9.0, 3.0])).round(4))
    [4. 1.]
    """

    slanted: ClassVar[bool] = True
    function: Callable[[PyTree], PyTree]
    low: PyTree = -np.inf
    high: PyTree = np.inf

    def __post_init__(self) -> None:
        ends = Box(self.low, self.high)
        function = as_function(self.function, "The first argument of Linear")
        self._set(function=function, low=ends.low, high=ends.high)

    def __repr__(self) -> str:
        return f"Linear({printable(repr(self.function))}, low={self.low}, high={self.high})"

    def validate(self, x: PyTree) -> None:
        Intersection((self,)).validate(x)

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        return Intersection((self,)).project_raveled(point, like)

    def probe_set(self) -> Constraint:
        return Box()

    def polyhedron(self, like: PyTree) -> Polyhedron:
        with jax.ensure_compile_time_eval():
            zero = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), trees.dtype_of(like)), like)
            offset, rows, is_linear = _coefficients(self.function, zero)
        xp = trees.module_for(offset, self.low, self.high)
        if not (trees.is_traced(is_linear) or is_linear):
            raise ValueError(
                f"{self} is not linear in the decision. Use only sums of coordinates times "
                "constants, or return the quantity from the simulator and bound it with limits=."
            )
        shift = trees.ravel(offset, xp)
        # Arithmetic drops names, so bounds take the order in which the function met theirs.
        _, _, low, high = labels.aligned((like, self.function, self.low, self.high))
        floor, ceiling = broadcast(low, offset) - shift, broadcast(high, offset) - shift
        rows = xp.where(is_linear, xp.asarray(rows), np.nan)
        return Polyhedron(*Box().bounds(like), rows, floor, ceiling)


@compiled
def _coefficients(
    function: Callable[[PyTree], PyTree], like: PyTree
) -> tuple[PyTree, jax.Array, jax.Array]:
    """A function's value at zero, its matrix, and whether those predict it at every point tried."""
    zero, dtype = trees.ravel(like), trees.dtype_of(like)

    def value(point: jax.Array) -> PyTree:
        return labels.call(function, trees.unravel(like, point))

    def vector(point: jax.Array) -> jax.Array:
        return trees.ravel(value(point)).astype(dtype)

    directions = np.random.default_rng(0).uniform(-1, 1, (len(_SCALES), _TRIES, zero.size))
    directions[:, 0] = np.abs(directions[:, 0])
    directions[:, 1] = -np.abs(directions[:, 1])
    points = (_SCALES[:, None, None] * directions).reshape(-1, zero.size).astype(dtype)
    with jax.default_matmul_precision("highest"):
        offset, rows = vector(zero), jax.jacfwd(vector)(zero)
        missed = jnp.abs(jax.vmap(vector)(jnp.asarray(points)) - offset - points @ rows.T)
        sizes = jnp.abs(offset) + np.abs(points) @ jnp.abs(rows).T
    at_zero = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), value(zero))
    return at_zero, rows, (missed <= _ROUNDINGS * jnp.finfo(dtype).eps * sizes).all()
