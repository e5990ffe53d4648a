"""A `jit` that forgets old programs.

On a CPU, each fusion of a compiled program holds about two of the process's memory mappings.
Linux allows 65,530 by default, and XLA crashes when they run out. JAX keeps a program for as long
as its function lives, so each program here gets a function of its own, in a cache of fixed size.
"""

import functools
import os
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from brojax.base.trees import PyTree

Output = TypeVar("Output")

_KEPT = 64  # Programs in the cache. More would compile less often, and hold more mappings.


def rewriting() -> bool:
    """False if the environment has BROJAX_REWRITES=0. Simulators then run as they are written."""
    return os.environ.get("BROJAX_REWRITES", "").strip().lower() not in ("0", "false", "no", "off")


def program_for(
    function: Callable[..., PyTree], *args: PyTree, **static: Hashable
) -> jax.stages.Wrapped:
    """The jitted function for arguments of these shapes. Keywords are static."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return _program(function, tuple(static.items()), (structure, shapes, rewriting()))


def compiled(function: Callable[..., Output]) -> Callable[..., Output]:
    """Like `jax.jit`, for a function whose keywords are static."""

    @functools.wraps(function)
    def call(*args: PyTree, **static: Hashable) -> Output:
        return program_for(function, *args, **static)(*args)

    return call


@functools.lru_cache(maxsize=_KEPT)
def _program(
    function: Callable[..., PyTree], static: tuple[tuple[str, Hashable], ...], variant: Hashable
) -> jax.stages.Wrapped:
    """A new jitted function. `variant` only tells the cache's entries apart."""

    def program(*args: PyTree) -> PyTree:
        return function(*args, **dict(static))

    program.__name__ = function.__name__.lstrip("_")
    return jax.jit(program)
