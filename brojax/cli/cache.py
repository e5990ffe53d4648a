"""JAX's persistent compilation cache, which saves most of the time of a second run."""

import contextlib
import os
import re
import sys
from pathlib import Path

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w<>.-]*)")


def enable() -> None:
    """Set JAX's defaults through its environment, unless a host program has loaded it already."""
    if "jax" in sys.modules:
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # No home, or one that is read-only.
            _directory().mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_directory())


def absorb(warning: str) -> bool:
    """Whether this is JAX's warning of a cache fault, after which it compiles as usual.

    JAX never overwrites an entry, so one that cannot be read is removed from our own directory.
    """
    fault = _FAULT.match(warning)
    if fault and fault[1] == "reading":
        with contextlib.suppress(OSError, RuntimeError):
            for entry in _directory().glob(f"{fault[2]}-*-cache"):
                entry.unlink()
    return bool(fault)


def _directory() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "brojax"
