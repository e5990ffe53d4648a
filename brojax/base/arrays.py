"""Two array namespaces, so that control is written once.

Code that takes an `xp` runs in NumPy when it is called directly, and so compiles nothing. Under
`jit` or `vmap` the same code runs in JAX, where an array whose length varies is padded to a fixed
capacity, and a branch is a loop of at most one turn, which `vmap` can skip.
"""

import contextlib
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from brojax.base import trees
from brojax.base.trees import PyTree

Array: TypeAlias = np.ndarray | jax.Array
# One number, which is an array of no axes in a trace, and has an axis of members in a batch.
Int: TypeAlias = int | np.integer | Array
Float: TypeAlias = float | np.floating | Int
Bool: TypeAlias = bool | np.bool_ | Int  # To a type checker, `~flag` may be an integer.
State = TypeVar("State")


class NumPyBackend:
    """NumPy in float64, with Python's own control flow."""

    traced = False
    module: ModuleType = np
    special: ModuleType = scipy.special

    def __getattr__(self, name: str) -> Any:
        """Any other name is the module's own, as in `xp.where`."""
        value = vars(self)[name] = getattr(self.module, name)
        return value

    def context(self) -> contextlib.AbstractContextManager[object]:
        """The settings to compute in. A NaN is a value here, as it is in JAX."""
        return np.errstate(all="ignore")

    def loop(
        self, more: Callable[[State], Bool], step: Callable[[State], State], state: State
    ) -> State:
        """Apply `step` while `more` holds."""
        while more(state):
            state = step(state)
        return state

    def when(self, condition: Bool, step: Callable[[State], State], state: State) -> State:
        """Apply `step` if the condition holds."""
        return step(state) if condition else state

    def choose(self, condition: Bool, chosen: State, other: State) -> State:
        """`where` over whole trees. The condition may have an entry for each member."""
        if np.ndim(condition):
            return jax.tree.map(functools.partial(_where, np, condition), chosen, other)
        return chosen if condition else other

    def among(
        self, wanted: Bool, step: Callable[..., State], state: State, *inputs: PyTree
    ) -> State:
        """Apply `step(state, *inputs)` to the wanted members, which are on a leading axis."""
        index = np.flatnonzero(wanted)

        def merged(old: Array, new: Array) -> Array:
            return self.put(np.array(old), index, new)

        return jax.tree.map(merged, state, step(*trees.take((state, *inputs), index)))

    def room(self, count: Int, capacity: int) -> int:
        """The length of an array that holds `count` entries, and never more than `capacity`."""
        return int(count)

    def put(self, array: Array, index: Any, value: ArrayLike) -> Array:
        """The array with `value` at `index`. Do not use the old array again."""
        array[index] = value
        return array

    def each(self, function: Callable[..., PyTree], *arrays: Array) -> PyTree:
        """Map a function over a leading axis, one row at a time."""
        results = [function(*row) for row in zip(*arrays, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def together(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """Like `each`, but a trace does all rows at once, with `vmap`."""
        return self.each(function, *arrays)

    def real(self, value: ArrayLike) -> Array:
        """The value in the type that control is computed in."""
        return self.asarray(value, float)

    def as_int(self, value: ArrayLike) -> Array:
        """The value as integers, rounded towards zero."""
        return self.asarray(value).astype(int)

    def words(self, value: ArrayLike) -> Array:
        """The value as 32-bit words."""
        return self.asarray(value).astype(np.uint32)

    def ratio(self, top: Float, bottom: Float) -> Array:
        """A quotient that is zero where the divisor is not positive."""
        return trees.ratio(top, bottom, self)

    def finite(self, values: Float) -> Array:
        """The values with zero in place of NaN and infinity."""
        return self.where(self.isfinite(values), values, 0)

    def clip(self, values: Float, low: Float, high: Float) -> Array:
        """The same as `np.clip`, which is slow on small arrays."""
        return self.minimum(self.maximum(values, low), high)

    def norm(self, values: Array, axis: int | tuple[int, ...] | None = -1) -> Array:
        """The Euclidean length."""
        return self.sqrt((values**2).sum(axis))

    def dot(self, first: Array, second: Array) -> Array:
        """The inner product along the last axis."""
        return (first * second).sum(-1)

    def matvec(self, matrices: Array, vectors: Array) -> Array:
        """Each matrix times its vector."""
        return (matrices @ vectors[..., None])[..., 0]

    def vecmat(self, vectors: Array, matrices: Array) -> Array:
        """Each vector times its matrix."""
        return (vectors[..., None, :] @ matrices)[..., 0, :]

    def rms(self, values: Array, axis: int = 0) -> Array:
        """A root mean square that neither overflows nor underflows."""
        unit = self.abs(values).max(axis, keepdims=True)
        return unit.squeeze(axis) * self.sqrt(self.mean(self.ratio(values, unit) ** 2, axis))


Backend = NumPyBackend  # The type of an `xp`, which may be either.


class JaxBackend(NumPyBackend):
    """JAX, in its default floating-point type."""

    traced = True
    module = jnp
    special = jax.scipy.special

    def context(self) -> contextlib.AbstractContextManager[object]:
        return jax.default_matmul_precision("highest")  # GPUs otherwise round to 10 bits.

    def loop(
        self, more: Callable[[State], Bool], step: Callable[[State], State], state: State
    ) -> State:
        def like(new: Float, old: Float) -> jax.Array:
            """A loop's state must keep its types from one turn to the next."""
            return jnp.asarray(new).astype(jnp.result_type(old))

        state = jax.tree.map(like, state, state)
        return jax.lax.while_loop(more, lambda old: jax.tree.map(like, step(old), old), state)

    def when(self, condition: Bool, step: Callable[[State], State], state: State) -> State:
        def once(pair: tuple[Bool, State]) -> tuple[Bool, State]:
            return False, step(pair[1])

        return self.loop(lambda pair: pair[0], once, (condition, state))[1]

    def choose(self, condition: Bool, chosen: State, other: State) -> State:
        return jax.tree.map(functools.partial(_where, jnp, condition), chosen, other)

    def among(
        self, wanted: Bool, step: Callable[..., State], state: State, *inputs: PyTree
    ) -> State:
        return self.choose(wanted, step(state, *inputs), state)

    def room(self, count: Int, capacity: int) -> int:
        return capacity

    def put(self, array: Array, index: Any, value: ArrayLike) -> Array:
        return jnp.asarray(array).at[index].set(jnp.asarray(value, array.dtype), mode="drop")

    def each(self, function: Callable[..., PyTree], *arrays: Array) -> PyTree:
        return jax.lax.map(lambda row: function(*row), arrays)

    def together(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        return jax.vmap(function)(*arrays)

    def matvec(self, matrices: Array, vectors: Array) -> Array:
        return (matrices * vectors[..., None, :]).sum(-1)  # XLA fuses this, and not a product.

    def vecmat(self, vectors: Array, matrices: Array) -> Array:
        return (vectors[..., None] * matrices).sum(-2)


def _where(module: ModuleType, condition: Bool, chosen: Array, other: Array) -> Array:
    """`where`, with the condition along the leading axes."""
    if chosen is other:
        return chosen
    further = max(np.ndim(chosen), np.ndim(other)) - np.ndim(condition)
    condition = module.reshape(condition, np.shape(condition) + (1,) * further)
    return module.where(condition, chosen, other)


def backend_for(*inputs: PyTree, traced: bool = False) -> Backend:
    """NumPy, unless an input is abstract or the caller is inside `jit`."""
    # Inside `jit`, even a constant that is put on a device comes back as a tracer.
    inside = traced or trees.is_traced((inputs, jax.device_put(np.float32(0))))
    return JaxBackend() if inside else NumPyBackend()
