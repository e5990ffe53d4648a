"""Made-up data files, and the command's answer to them."""

import contextlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from brojax.cli import main


def write(path: Path, **columns: Any) -> Path:
    """A CSV file of these columns."""
    rows = zip(
        *(np.asarray(column).astype(str).tolist() for column in columns.values()), strict=True
    )
    path.write_text("\n".join(map(",".join, [columns, *rows])))
    return path


def answer(*words: Any) -> dict[str, Any]:
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        if main([*map(str, words), "--json"]):
            raise RuntimeError(err.getvalue())
    return json.loads(out.getvalue())


def independent(problem: str, rows: int, seed: int) -> dict[str, np.ndarray]:
    """Columns of independent rows for a built-in problem."""
    rng = np.random.default_rng(seed)
    if problem == "queue":
        return {"gap": rng.exponential(5, rows).round(3), "service": rng.gamma(2, 2, rows).round(3)}
    if problem == "portfolio":
        returns = rng.normal([0.003, 0.006, 0.008, 0.011], [0.012, 0.03, 0.04, 0.07], (rows, 4))
        return dict(zip("ABCD", returns.round(5).T, strict=True))
    return {"demand": rng.negative_binomial(5, 0.2, rows)}


def in_groups(problem: str, groups: int, rows: int) -> dict[str, np.ndarray]:
    """The same for each of several shops."""
    return {"shop": np.arange(groups).repeat(rows)} | independent(problem, groups * rows, 0)


def till_log(rows: int) -> dict[str, np.ndarray]:
    """Two years of sales, each with its own time."""
    rng = np.random.default_rng(0)
    times = np.datetime64("2024-01-01") + np.sort(rng.integers(0, 730 * 86_400, rows)).astype(
        "m8[s]"
    )
    return {"time": times, "receipt": np.arange(rows), "units": 1 + rng.poisson(0.4, rows)}
