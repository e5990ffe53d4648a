"""Calling a user's function on labelled arrays."""

import traceback
from collections.abc import Callable

from brojax.base.labels.align import aligned, check_by_position
from brojax.base.labels.labelled import PyTree, bare, named_axes


def call(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call a user's function on plain arrays, or on labelled ones if it asks for a name.

    Arrays with the same names come in the order of the first, so `weights @ returns` is right.
    That includes values bound to the function with `jax.tree_util.Partial`.
    """
    if not named_axes((args, function)):
        return _call_as_given(function, args)
    args, function = aligned((args, function))
    try:
        result = bare(function)(*bare(args))
    except (TypeError, IndexError, AttributeError):  # What a plain array raises for a name.
        return _call_as_given(function, args)
    check_by_position((args, function))
    return result


def _call_as_given(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> PyTree:
    """The call, with a remedy if pandas fails: it holds no tracer, and its `@` never defers."""
    try:
        return function(*args)
    except TypeError as error:
        frames = traceback.walk_tb(error.__traceback__)
        modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
        inside_pandas = any(module.startswith("pandas.") for module in modules)
        if not (inside_pandas or "'Series'" in str(error) or "'DataFrame'" in str(error)):
            raise
        raise TypeError(
            "A pandas object cannot compute on JAX's placeholders. Bind it to the function with "
            "jax.tree_util.Partial, which matches it by name, or put it on the right, as in "
            "x @ prices. Use .to_numpy() to match by position."
        ) from error
