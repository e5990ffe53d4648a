"""Figures that do not depend on brojax, kept in the folder that `BENCHMARKS_CACHE` names.

Empty the folder after changing a problem or a rival.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """What `compute` returns, which must suit JSON. With no folder it is computed each time."""
    if not (folder := os.environ.get("BENCHMARKS_CACHE")):
        return compute()
    path = Path(folder, f"{name}.json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())
