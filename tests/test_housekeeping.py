"""Compiled programs are dropped before the process runs out of memory mappings."""

import sys

import jax
import pytest

import brojax as bx
from brojax import housekeeping

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")


def test_a_crowded_process_frees_its_programs_even_while_tracing(key, monkeypatch):
    def score(key):
        draws = bx.Posterior([2.0])
        return bx.evaluate(key, lambda key, x, theta: x * theta, 1.0, draws, bx.Mean(), budget=999)

    count = housekeeping._mappings
    assert score(key).value == 2
    before = count()
    monkeypatch.setattr(housekeeping, "_mappings", lambda: 10**12)
    housekeeping._crowded.cache_clear()
    traced = jax.jit(score).trace(key)
    monkeypatch.undo()
    assert count() < before
    assert traced.lower().compile()(key).value == 2
