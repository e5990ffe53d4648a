"""Keeping a long-lived process able to compile.

On a CPU, each kernel of a compiled program takes a few of the process's memory mappings, and a
solve has hundreds of kernels. Linux allows 65,530 mappings by default, and XLA crashes when they
run out, which a few dozen different solves would bring about. JAX's caches keep them all alive.
"""

import contextlib
import functools
import gc
from pathlib import Path

import jax


def make_room() -> None:
    """Drop JAX's compiled programs if they hold most of the mappings. They compile again on use."""
    if _crowded(len(jax.local_devices()[0].client.live_executables())):
        jax.clear_caches()
        gc.collect()
        _crowded.cache_clear()


@functools.lru_cache(maxsize=1)
def _crowded(programs: int) -> bool:
    """Counting is slow, so it is done only when the number of programs has changed."""
    with contextlib.suppress(OSError):
        return _mappings() > 0.6 * int(Path("/proc/sys/vm/max_map_count").read_text())
    return False


def _mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")
