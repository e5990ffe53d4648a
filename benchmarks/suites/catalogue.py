"""The small problems of `sif2jax` that have no equalities.

Importing the package builds every problem, which takes a minute. So the list is cached, and a
problem's module is then loaded alone.
"""

import functools
import importlib
import importlib.util
import sys
import types
from typing import Any

import jax

from benchmarks.suites.cache import cached

_MOST_VARIABLES, _ALIAS = 30, "_sif2jax"


@functools.cache
def modules() -> dict[str, str]:
    """Each problem's name, and the module that defines it."""
    return cached("sif2jax", _survey)


def load(name: str) -> Any:
    """The problem, with its constants in JAX's present precision."""
    [root] = importlib.util.find_spec("sif2jax").submodule_search_locations  # type: ignore
    _, *folders, file = modules()[name].split(".")
    for depth in range(len(folders) + 1):
        package = types.ModuleType(".".join([_ALIAS, *folders[:depth]]))
        package.__path__ = ["/".join([root, *folders[:depth]])]
        sys.modules[package.__name__] = package
    module = f"{package.__name__}.{file}"
    sys.modules.pop(module, None)
    return getattr(_import(module), name)()


def _import(module: str) -> Any:
    """Some of its modules turn on float64 for the whole process."""
    before = jax.enable_x64.get_global()
    try:
        return importlib.import_module(module)
    finally:
        jax.config.update("jax_enable_x64", before)


def _survey() -> dict[str, str]:
    with jax.enable_x64(True):
        problems = _import("sif2jax").problems
        return {problem.name: type(problem).__module__ for problem in problems if _suits(problem)}


def _suits(problem: Any) -> bool:
    if problem.num_variables() > _MOST_VARIABLES:
        return False
    if not hasattr(problem, "constraint"):
        return True
    equalities, _ = jax.eval_shape(lambda x: problem.constraint(x), problem.y0)
    return not any(leaf.size for leaf in jax.tree.leaves(equalities))
