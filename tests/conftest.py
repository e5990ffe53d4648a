"""Settings that make the suite quick, and the fixtures that every folder uses.

Most of the suite's time goes to compiling. The settings are in the environment, so that workers,
subprocesses and notebook kernels inherit them, and a value that is already there wins. To test with
XLA's own defaults, run `XLA_FLAGS= pytest`.
"""

import atexit
import contextlib
import gc
import os
import shutil
import tempfile
from importlib import metadata

import pytest

_HALF_WRITTEN = "ignore:Error reading persistent compilation cache entry"
# These run first, so that no worker is left alone with a long file at the end.
_SLOWEST = (
    "tests/test_notebooks.py",
    "tests/test_docs.py",
    "tests/solve/",
    "tests/posteriors/",
    "tests/cli/",
    "tests/problems/",
    "tests/simulation/",
)


def _compile_quickly():
    """Optimize less. Level 0 would lose as much in running as it saves in compiling."""
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if metadata.version("jaxlib").startswith("0.10."):  # Later ones abort on this flag.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


def _share_compiled_programs():
    """Give this run's processes one compilation cache, which starts empty and is then deleted."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="brojax-tests-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A process that meets an entry while another is writing it warns, and compiles for itself.
    os.environ.setdefault("PYTHONWARNINGS", _HALF_WRITTEN)


def _use_one_thread_in_a_worker():
    """The spinning threads of XLA and BLAS would fight the other workers for the cores."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        for name in ("NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(name, "1")


_compile_quickly()
_share_compiled_programs()
_use_one_thread_in_a_worker()
gc.set_threshold(50_000)  # Tracing makes many objects, and few cycles.

import jax  # noqa: E402 (JAX reads the environment as it is imported.)

_compiled: list[str] = []


def _record(event, _seconds, **details):
    if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
        _compiled.append(details["fun_name"])


jax.monitoring.register_event_duration_secs_listener(_record)


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", _HALF_WRITTEN)


def pytest_collection_modifyitems(items):
    def rank(item):
        ranks = (rank for rank, path in enumerate(_SLOWEST) if item.nodeid.startswith(path))
        return next(ranks, len(_SLOWEST))

    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(key=rank)


def pytest_runtest_teardown(item, nextitem):
    """JAX keeps what it has traced. Spare the collector from searching that again and again."""
    if nextitem is None or nextitem.path != item.path:
        gc.freeze()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compilations():
    """`with compilations() as names` lists the programs built inside, cached on disk or not."""

    @contextlib.contextmanager
    def watch():
        before, names = len(_compiled), []
        yield names
        names += _compiled[before:]

    return watch
