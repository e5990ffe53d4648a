"""Many devices and hosts give the result of one device."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import brojax as bx
from tests.simulation import on_devices


def launch(*argument_lists):
    """Run one process for each list of arguments, all at once, and read what each prints."""
    options = {
        "cwd": Path(__file__).parents[2],
        "env": {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, "-m", on_devices.__name__, *map(str, arguments)]
            processes.append(stack.enter_context(subprocess.Popen(command, **options)))
            stack.callback(processes[-1].kill)
        outputs = [process.communicate(timeout=500)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output[output.index('{"found"') :].splitlines()[0]) for output in outputs]


def assert_matches(report, expected):
    assert (report["devices"], report["loops"]) == (4, 1)
    for name, numbers in expected.items():
        found, wanted = jax.tree.leaves(report["found"][name]), jax.tree.leaves(numbers)
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, err_msg=name)


def test_four_devices_on_two_hosts_over_loopback(tmp_path):
    on_one_device = on_devices.shared_work(None, None)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for report in launch(*([2, tmp_path / "run.npz", port, host] for host in range(2))):
        assert_matches(report, on_one_device)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match=r"jax\.devices\(\)"):
        bx.batch(abs, devices=4)
    with pytest.raises(ValueError, match="same non-empty leading axis"):
        bx.batch(max)(np.ones(2), np.ones(3))
