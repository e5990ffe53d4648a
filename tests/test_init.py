"""Importing the package."""

import subprocess
import sys

import pytest

import brojax as bx
from brojax import _api

IMPORT = """
import os, sys
import brojax
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values), dict(os.environ)
from brojax import *
assert before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a back end has started.
assert jax.device_count("cpu") == 3
"""


def test_importing_changes_no_setting_and_starts_no_back_end():
    subprocess.run([sys.executable, "-c", IMPORT], check=True, timeout=300)


def test_public_names_are_listed_and_documented():
    assert set(_api.__all__) <= set(dir(bx))
    assert [name for name in _api.__all__ if not getattr(bx, name).__doc__] == []
    with pytest.raises(AttributeError, match="minimise"):
        _ = bx.minimise
