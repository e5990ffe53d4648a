"""A `jit` that forgets old programs.

On a CPU, each fusion of a compiled program holds about two of the process's memory mappings.
Linux allows 65,530 by default, and XLA crashes when they run out. JAX keeps a program for as long
as its function lives, so each program here gets a function of its own, in a cache of fixed size.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_KEPT = 64


def rewriting() -> bool:
    """False if the environment has BROJAX_REWRITES=0. Simulators then run as they are written."""
    return os.environ.get("BROJAX_REWRITES", "").strip().lower() not in ("0", "false", "no", "off")


def program_for(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """The jitted function for arguments of these shapes. Keywords are static."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return _program(function, structure, shapes, tuple(static.items()), rewriting())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose keywords are static."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        return program_for(function, *args, **static)(*args)

    return call


@functools.lru_cache(maxsize=_KEPT)
def _program(function: Callable[..., Any], structure: Any, shapes: Any, static: Any, _: Any) -> Any:
    def program(*args: Any) -> Any:
        return function(*args, **dict(static))

    program.__name__ = function.__name__.lstrip("_")
    return jax.jit(program)
