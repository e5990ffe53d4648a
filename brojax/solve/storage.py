"""Saving and loading, with no pickle.

A file is a NumPy `.npz` archive. Its entry `header` is JSON, with the format version, the kind of
object, and a description of its pytree in which arrays are the names of other entries.
"""

import collections
import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from brojax.base.atomic import replacing
from brojax.base.labels import Labelled
from brojax.base.status import Status
from brojax.base.text import printable
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior
from brojax.solve.results import LimitValue, Result

VERSION = 2
_SAME = 1e-5  # A witness may differ by this share, as another machine's float32 sums do.
_KINDS: dict[str, type[Posterior | Result]] = {"posterior": Posterior, "result": Result}


def save(path: str | os.PathLike[str], item: Posterior | Result) -> None:
    """Write a posterior of draws or a result. A crash leaves the old file or the new one, whole."""
    if not isinstance(item, Posterior | Result):
        raise TypeError(f"Call save(path, item) with a Posterior or a Result: got {type(item)}.")
    if isinstance(item, Posterior) and item.size is None:
        raise ValueError("Only draws can be saved. Save Posterior(posterior.sample(key, n)).")
    kind = "result" if isinstance(item, Result) else "posterior"
    _write(Path(path), kind, {"fields": vars(item)})


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A checkpoint gives the result as it stood."""
    return _read(Path(path))[0]


def save_checkpoint(
    path: Path, settings: str, witness: np.ndarray, result: Result, state: list[PyTree]
) -> None:
    """Write a result together with what is needed to continue it."""
    _write(
        path,
        "result",
        {"fields": vars(result), "settings": settings, "witness": witness, "state": state},
    )


def load_checkpoint(path: Path, settings: str, witness: np.ndarray) -> list[PyTree]:
    """The solver's state, if the file was written under the same settings."""
    _, content = _read(path)
    if content.get("settings") != settings or not np.allclose(
        content["witness"], witness, _SAME, 0, True
    ):
        raise ValueError(
            f"{_name(path)} is not a checkpoint of this run: the simulator, key, start, posterior, "
            "risk, constraint, budget, optimizer, or version of JAX or brojax is different. "
            "Restore those settings, or choose another checkpoint path. To go on from its "
            "decision, give that new path and x0=bx.load(old_path).x."
        )
    return list(content["state"])


def _write(path: Path, kind: str, content: dict[str, PyTree]) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": "brojax", "version": VERSION, "kind": kind, "tree": _pack(content, arrays)}
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _read(path: Path) -> tuple[Posterior | Result, dict[str, PyTree]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {_name(path)}. Check the path.")
    with path.open("rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(archive["header"].tobytes())
            if header["format"] != "brojax" or archive.zip.testzip():
                raise ValueError("Wrong format or checksum.")
            if header["version"] <= VERSION:
                content = _unpack(header["tree"], archive)
                return _rebuild(_KINDS[header["kind"]], content["fields"]), content
        # Damage surfaces as any of a dozen types from zipfile and NumPy.
        except Exception as error:
            raise ValueError(
                f"{_name(path)} is damaged, or is not a brojax file. Restore it from a backup, or "
                "compute it again."
            ) from error
    raise ValueError(f"{_name(path)} has a newer format than version {VERSION}. Upgrade brojax.")


def _rebuild(kind: type[Posterior | Result], saved: dict[str, PyTree]) -> Posterior | Result:
    saved = {"doubts": 0, "limits": {}, "rival": None, "weights": None} | saved  # Not in version 1.
    fields = {field.name: saved[field.name] for field in dataclasses.fields(kind)}
    if isinstance(status := fields.get("status"), int):
        fields["status"] = Status(status)
    return kind._make(**fields)


def _pack(tree: PyTree, arrays: dict[str, np.ndarray]) -> dict[str, object]:
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(tree)
        if arrays[name].dtype.kind == "V":  # NumPy's format has no name for bfloat16 and its kin.
            raise TypeError(f"Arrays of {tree.dtype} cannot be saved. Convert them to float32.")
        return {"array": name}
    if tree is None or isinstance(tree, str | int | float):
        return {"value": tree}
    if isinstance(tree, Labelled):
        return {"labelled": [_pack(tree.values, arrays), _pack(tree.labels, arrays)]}
    if isinstance(tree, LimitValue):
        return {"limit": _pack(vars(tree), arrays)}
    if type(tree) is dict:
        return {"dict": [[_pack(name, arrays), _pack(item, arrays)] for name, item in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_pack(item, arrays) for item in tree]}
    if isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        return {"namedtuple": [type(tree).__name__, _pack(dict(tree._asdict()), arrays)]}
    raise TypeError(
        f"A {type(tree).__name__} cannot be saved without pickle. Build x and theta from arrays, "
        "dicts, lists, tuples and named tuples."
    )


def _unpack(node: dict[str, Any], archive: Mapping[str, np.ndarray]) -> PyTree:
    [(kind, content)] = node.items()
    if kind == "array":
        return archive[content]
    if kind == "value":
        return content
    if kind == "dict":
        return {_unpack(name, archive): _unpack(item, archive) for name, item in content}
    if kind == "labelled":
        return Labelled(*(_unpack(part, archive) for part in content))
    if kind == "limit":
        return LimitValue(**_unpack(content, archive))
    if kind == "namedtuple":
        fields = _unpack(content[1], archive)
        return collections.namedtuple(content[0], fields)(**fields)
    return {"list": list, "tuple": tuple}[kind](_unpack(item, archive) for item in content)


def _name(path: Path) -> str:
    return printable(str(path))
