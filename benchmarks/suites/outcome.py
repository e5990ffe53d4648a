"""What every suite records of one solve."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import brojax as bx


def attempt(solve: Callable[[], bx.Result]) -> tuple[np.ndarray | None, dict[str, Any]]:
    """The decision and how the solve went. One that raises has no decision, and counts as lost."""
    began, x = time.perf_counter(), None
    try:
        with warnings.catch_warnings(action="ignore"):  # The result holds them too.
            result = solve()
        x, status = np.asarray(result.x, float), str(bx.Status(int(result.status)))
        row = {"status": status, "warnings": len(result.warnings), "steps": int(result.steps)}
    except Exception as error:
        row = {"status": f"raised {type(error).__name__}", "warnings": None, "steps": None}
    row["seconds"] = time.perf_counter() - began
    return x, row
