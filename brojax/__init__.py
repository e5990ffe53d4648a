"""Bayesian Risk Optimization in JAX: risk-averse decisions from a simulator and little data."""

import importlib.util
from typing import TYPE_CHECKING, Any

from brojax import _moved

_moved.install()

if TYPE_CHECKING:
    from brojax._api import *  # noqa: F403
else:
    # Loading on first use lets `brojax --help` and the file reader start without JAX.

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("brojax")
        if name.isidentifier() and importlib.util.find_spec(f"brojax.{name}"):
            return importlib.import_module(f"brojax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("brojax._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'brojax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
