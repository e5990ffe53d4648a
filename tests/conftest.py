import contextlib

import jax
import pytest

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
