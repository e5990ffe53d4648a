"""JAX's persistent compilation cache, which saves most of the time of a second run."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 200_000_000  # A run adds well under a megabyte, so this holds hundreds.
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w<>.-]*)")


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    """Set JAX's defaults through its environment, unless a host program has loaded it already.

    Our own folder is trimmed afterwards. JAX's limit would need the package filelock, read the
    whole folder at every write, and fail on entries that were written without a limit.
    """
    limit = -1  # None, as JAX spells it.
    if "jax" not in sys.modules:
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            with contextlib.suppress(OSError, RuntimeError):  # No home, or one that is read-only.
                _directory().mkdir(mode=0o700, parents=True, exist_ok=True)
                os.environ["JAX_COMPILATION_CACHE_DIR"], limit = str(_directory()), _limit()
    try:
        yield
    finally:
        if limit >= 0:
            trim(_directory(), limit)


def trim(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `limit` bytes."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                entry.unlink()


def _limit() -> int:
    """Take JAX's own setting over, so that JAX does not act on it."""
    text = os.environ.pop("JAX_COMPILATION_CACHE_MAX_SIZE", str(MAX_BYTES))
    try:
        return int(text)
    except ValueError:
        raise ValueError(
            f"JAX_COMPILATION_CACHE_MAX_SIZE must be a whole number of bytes: got {text!r}."
        ) from None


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
