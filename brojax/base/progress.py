"""Progress bars."""

import sys

from tqdm import tqdm

_DELAY = 0.5  # Seconds before a bar of runs appears, so that a quick solve shows none.


def progress_bar(
    task: str, unit: str, total: int | None, wanted: bool | None, done: int = 0
) -> tqdm:
    """A bar on standard error. If `wanted` is None, it shows only in terminals and notebooks."""
    if wanted is None:
        wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    of_runs = unit == " runs"
    return tqdm(
        desc=task,
        total=total,
        initial=done,
        disable=not wanted,
        unit=unit,
        unit_scale=of_runs,
        leave=False,
        delay=_DELAY if of_runs else 0.0,
    )
