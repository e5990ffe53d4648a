"""Linear limits, and sets made of several others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Backend, JaxBackend, NumPyBackend, backend_for
from brojax.base.compiled import compiled
from brojax.base.functions import as_function
from brojax.base.text import printable
from brojax.base.trees import PyTree
from brojax.sets.constraints import Box, Constraint, broadcast
from brojax.sets.polyhedron import Polyhedron

_SCALES = np.repeat(10.0 ** np.arange(-6, 13, 3), 6)[:, None]
_DYKSTRA = 20_000


class Linear(Constraint):
    """Decisions with `low` ≤ `function(x)` ≤ `high`. Join it to other sets with `&`.

    Args:
        function: Linear in the decision, apart from a constant. It returns a number or a vector.

    >>> spend = bx.Box(0.0, 4.0) & bx.Linear(lambda x: x.sum(), high=5.0)
    >>> print(spend(jnp.array([9.0, 3.0])).round(4))
    [4. 1.]
    """

    function: Any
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
            offset, rows, straight = _measured(self.function, zero)
        xp: Any = jnp if trees.is_traced((offset, self.low, self.high)) else np
        if not (trees.is_traced(straight) or straight):
            raise ValueError(
                f"{self} is not linear in the decision. Use only sums of coordinates times "
                "constants, or return the quantity from the simulator and bound it with limits=."
            )
        shift = trees.ravel(offset, xp)
        # Arithmetic drops names, so bounds take the order in which the function met theirs.
        ends = labels.aligned((like, self.function, self.low, self.high))[2:]
        floor, ceiling = (broadcast(end, offset) - shift for end in ends)
        rows = xp.where(straight, xp.asarray(rows), np.nan)
        return Polyhedron(*Box().bounds(like), rows, floor, ceiling)


class Intersection(Constraint):
    """What `&` gives."""

    parts: tuple[Constraint, ...]

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))

    def components(self) -> tuple[Constraint, ...]:
        return self.parts

    def integer_mask(self, like: PyTree) -> np.ndarray:
        return np.any([part.integer_mask(like) for part in self.parts], 0)

    def probe_set(self) -> Constraint:
        parts = [part for part in self.parts if not isinstance(part, Linear)] or [Box()]
        return Intersection(tuple(part.probe_set() for part in parts))

    def bounds(self, like: PyTree) -> tuple[Any, Any]:
        boxes = [Polyhedron.box(*part.bounds(like)) for part in self.parts]
        return Polyhedron.common(_namespace(boxes), boxes)[:2]

    def polyhedron(self, like: PyTree) -> Polyhedron | None:
        flat, curved = self._split(like)
        return None if curved else flat

    def _split(self, like: PyTree) -> tuple[Polyhedron, list[Constraint]]:
        shapes = [part.polyhedron(like) for part in self.parts]
        flat = [Polyhedron.box(*self.bounds(like)), *(s for s in shapes if s is not None)]
        curved = [part for part, shape in zip(self.parts, shapes, strict=True) if shape is None]
        return Polyhedron.common(_namespace(flat), flat), curved

    def validate(self, x: PyTree) -> None:
        for part in self.parts:
            if not isinstance(part, Linear):
                part.validate(x)
        if backend_for(self).traced and trees.is_traced(self._split(x)[0]):
            return
        parts = list(self.parts)
        if not _is_empty(parts, x):
            return
        for part in self.parts:  # What is left when each that can go has gone is the conflict.
            rest = [other for other in parts if other is not part]
            parts = rest if rest and _is_empty(rest, x) else parts
        numbers = [f"{self.parts.index(part) + 1}. {part}" for part in parts]
        raise ValueError(
            "No decision meets these limits together. Loosen one of them:\n  "
            + "\n  ".join(numbers)
        )

    def project_raveled(self, point: jax.Array, like: PyTree) -> jax.Array:
        flat, curved = self._split(like)
        xp, dtype = JaxBackend(), point.dtype

        def onto_flat(point: jax.Array) -> jax.Array:
            if not len(flat.rows):
                return flat.project(xp, point, dtype).astype(dtype)
            fixed, shape = jax.lax.stop_gradient((point, flat))
            with xp.context():
                slope = shape.tangent(xp, fixed, dtype) @ (point - fixed)
                return (shape.project(xp, fixed, dtype) + slope).astype(dtype)

        steps = [lambda point, part=part: part.project_raveled(point, like) for part in curved]
        return _dykstra([*steps, onto_flat], point) if curved else onto_flat(point)


def _namespace(inputs: Any) -> Backend:
    return JaxBackend() if trees.is_traced(inputs) else NumPyBackend()


def _is_empty(parts: list[Constraint], like: PyTree) -> bool:
    joined, dtype = Intersection(tuple(parts)), trees.dtype_of(like)
    flat, curved = joined._split(like)
    with NumPyBackend().context():
        point = flat.project(NumPyBackend(), np.zeros(trees.size(like)), dtype)
    if curved and not backend_for(joined, like).traced:
        point = _nearest(joined, like, point.astype(dtype))
    return bool(np.isnan(point).any())


@compiled
def _nearest(constraint: Constraint, like: PyTree, point: jax.Array) -> jax.Array:
    return constraint.project_raveled(point, like)


@compiled
def _measured(function: Callable[..., Any], like: PyTree) -> tuple[Any, jax.Array, jax.Array]:
    """Its value at zero, its matrix, and whether those predict it at every scale and sign."""
    zero, dtype = trees.ravel(like), trees.dtype_of(like)

    def value(point: jax.Array) -> Any:
        return labels.call(function, trees.unravel(like, point))

    def vector(point: jax.Array) -> jax.Array:
        return trees.ravel(value(point)).astype(dtype)

    signs = np.random.default_rng(0).uniform(-1, 1, (len(_SCALES), zero.size))
    signs[0::6], signs[1::6] = np.abs(signs[0::6]), -np.abs(signs[1::6])
    points = (_SCALES * signs).astype(dtype)
    with jax.default_matmul_precision("highest"):
        offset, rows = vector(zero), jax.jacfwd(vector)(zero)
        missed = jnp.abs(jax.vmap(vector)(jnp.asarray(points)) - offset - points @ rows.T)
        sizes = jnp.abs(offset) + np.abs(points) @ jnp.abs(rows).T
    shape = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), value(zero))
    return shape, rows, (missed <= 256 * jnp.finfo(dtype).eps * sizes).all()


def _dykstra(projections: list[Callable[..., jax.Array]], point: jax.Array) -> jax.Array:
    """Project onto each set in turn, undoing its last correction (Boyle and Dykstra, 1986)."""

    def cycle(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, corrections, _ = state
        moved = jnp.zeros((), x.dtype)
        for number, project in enumerate(projections):
            before, x = x, project(x + corrections[number])
            corrections = corrections.at[number].add(before - x)
            moved = jnp.maximum(moved, jnp.abs(before - x).max())
        size = jnp.abs(x).max() + jnp.abs(corrections).max()
        return count + 1, x, corrections, moved <= 4 * jnp.finfo(x.dtype).eps * size

    start = 0, point, jnp.zeros((len(projections), point.size), point.dtype), jnp.array(False)
    _, x, _, met = jax.lax.while_loop(lambda s: (s[0] < _DYKSTRA) & ~s[3], cycle, start)
    return jnp.where(met, x, jnp.nan)
