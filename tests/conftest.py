import contextlib
import gc
import os

import jax
import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("NPROC", "1")  # XLA's spinning threads would fight the other workers.
gc.set_threshold(50_000)  # Tracing makes many objects, and few cycles.

_compiled: list[str] = []


def _record(event, _seconds, **details):
    if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
        _compiled.append(details["fun_name"])


jax.monitoring.register_event_duration_secs_listener(_record)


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
