"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(
    task: str, unit: str, total: int | None, wanted: bool | None, done: int = 0
) -> Any:
    """Unless it is wanted or unwanted, it shows in terminals and notebooks."""
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted
    runs = unit == " runs"  # Which are many, and often over too soon to be worth showing.
    display = {"unit": unit, "unit_scale": runs, "leave": False, "delay": 0.5 * runs}
    return tqdm(None, task, total, initial=done, disable=not shown, **display)
