"""Saving and loading."""

import collections
import json
import os
from pathlib import Path

import chex
import numpy as np
import numpyro.distributions as dist
import pytest

import brojax as bx
from brojax.solve import storage

STORED = Path(__file__).parents[1] / "data"
Policy = collections.namedtuple("Policy", ["low", "high"])


def posterior():
    return bx.Posterior({"rate": [0.5, 1.5, 2.5], "parts": (np.arange(6).reshape(3, 2),)})


def result():
    def policy(low, high):
        return {"policy": Policy(np.float32(low), np.float32(high))}

    return bx.Result(
        x=policy(2, 8),
        error=policy(0.25, 0.5),
        draws_error=policy(0, 0),
        tail_draws=400.0,
        status=bx.Status.OUT_OF_BUDGET,
        simulations=1000,
        steps=2,
        path=policy([0, 1, 2], [10, 9, 8]),
        switched=False,
    )


@pytest.mark.parametrize("make", [posterior, result])
def test_what_is_saved_comes_back_and_so_do_old_versions(make, tmp_path):
    storage.save(tmp_path / "item", make())
    assert os.listdir(tmp_path) == ["item"]
    stored = [STORED / f"{make.__name__}-version-{version}.npz" for version in (1, 2)]
    for path in (tmp_path / "item", *stored):
        loaded = bx.load(path)
        assert repr(loaded) == repr(make())
        np.testing.assert_equal(vars(loaded), vars(make()))


def test_stored_labels_come_back():
    assert bx.load(STORED / "labelled-version-2.npz").draws["scale"].tolist() == [3, 2]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_gives_its_result(version):
    found = bx.load(STORED / f"checkpoint-version-{version}.npz")
    assert found.x == pytest.approx(5, abs=0.05) and found.path[0] == 1 and not found.warnings


def test_loaded_objects_work_like_the_originals(key):
    loaded = bx.load(STORED / "posterior-version-1.npz")
    chex.assert_trees_all_equal(loaded.sample(key, 5), posterior().sample(key, 5))
    decision = bx.load(STORED / "result-version-1.npz")
    assert decision.status is bx.Status.OUT_OF_BUDGET and decision.x["policy"].high == 8


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    bx.save(tmp_path / "item", posterior())
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        bx.save(tmp_path / "item", result())
    assert os.listdir(tmp_path) == ["item"] and bx.load(tmp_path / "item").size == 3


def test_damage_is_reported_and_never_changes_what_is_read(tmp_path):
    whole, path = (STORED / "posterior-version-1.npz").read_bytes(), tmp_path / "item"
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="damaged"):
            bx.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            loaded = bx.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # Some bytes, such as the zip's time stamps, carry nothing.
            np.testing.assert_equal(loaded.draws["rate"], [0.5, 1.5, 2.5])
            np.testing.assert_equal(loaded.draws["parts"][0].ravel(), range(6))


def test_pickled_arrays_are_refused(tmp_path):
    with np.load(STORED / "posterior-version-1.npz") as archive:
        np.savez(tmp_path / "item.npz", **{**archive, "array0": np.array([1, 2, 3], object)})
    with pytest.raises(ValueError, match="not a brojax file"):
        bx.load(tmp_path / "item.npz")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "brojax", "version": storage.VERSION + 1}).encode()
    np.savez(tmp_path / "item.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade brojax"):
        bx.load(tmp_path / "item.npz")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: bx.load(path), "There is no file"),
        (lambda path: bx.save(path / "item", result()), "folder that exists"),
        (lambda path: bx.save(result(), path), r"save\(path, item\)"),
        (lambda path: bx.save(path, bx.Posterior(dist.Normal())), "Only draws"),
        (lambda path: bx.save(path, result()._replace(x=bx.Mean())), "without pickle"),
    ],
)
def test_bad_input_is_named(tmp_path, call, message):
    with pytest.raises((OSError, TypeError, ValueError), match=message):
        call(tmp_path / "missing")
    assert os.listdir(tmp_path) == []
