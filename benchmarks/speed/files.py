"""Reading long files, and solving many groups or windows."""

import csv
import functools
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.files import answer, in_groups, independent, till_log, write
from benchmarks.report import Rows
from benchmarks.speed.clock import measure
from brojax.problems import newsvendor, portfolio, queue
from brojax.tables import read_table

_PROBLEMS = "newsvendor", "inventory", "portfolio", "queue"
_OWN = {"own": "from_draws", "own with NUTS": "from_model"}
_WINDOW, _HORIZON = 60, 10


def _seconds(work: Any, *arguments: Any) -> float:
    return measure(lambda _: work(*arguments) and None, calls=3, seconds=0).seconds


def _plain_csv(path: Path) -> None:
    with path.open(newline="") as file:
        list(csv.reader(file))


def _problem(module: Any, path: Path) -> None:
    module.problem(read_table(path))


def reading(rows: int = 999_999) -> Rows:
    """From a file at the limit to a checked problem, beside Python's bare split into cells."""
    rush = independent("queue", rows, 0)
    rush["gap"] = (rush["gap"] * np.where(np.arange(rows) % 400 < 200, 0.2, 1.8)).round(3)
    cases = {
        "one column of amounts": (
            newsvendor,
            {"demand": np.random.default_rng(0).gamma(4, 5, rows)},
        ),
        "a till's log": (newsvendor, till_log(rows)),
        "four assets": (portfolio, independent("portfolio", rows, 0)),
        "a queue with a rush": (queue, rush),
    }
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (module, columns) in cases.items():
            path = write(Path(folder, "data.csv"), **columns)
            ours, bare = _seconds(_problem, module, path), _seconds(_plain_csv, path)
            found.append({"file": name, "seconds": ours, "over csv.reader": ours / bare})
    return found


def _commands(problem: str, count: int, folder: str) -> dict[str, tuple[Any, ...]]:
    shops = write(Path(folder, f"shops{count}.csv"), **in_groups(problem, count, _WINDOW))
    days = independent(problem, _WINDOW + count * _HORIZON, 0)
    history = write(Path(folder, f"history{count}.csv"), **days)
    sizes = "--window", _WINDOW, "--horizon", _HORIZON
    return {
        "groups": ("solve", problem, "--data", shops, "--by", "shop"),
        "windows": ("backtest", problem, "--data", history, *sizes),
    }


def batches() -> Rows:
    """A hundred groups or windows of 60 rows, over one solve of 60, all warm in one process."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "own.py")  # Run afresh by each command, unlike what it imports.
        script.write_text("from benchmarks.speed.own_problem import *")
        for problem in (*_PROBLEMS, *_OWN):
            kind, name = problem, problem
            if problem in _OWN:
                kind, name = "newsvendor", f"{script}:{_OWN[problem]}"
            path = write(Path(folder, "one.csv"), **independent(kind, _WINDOW, 0))
            one = _seconds(answer, "solve", name, "--data", path)
            many = {
                title: _seconds(answer, command, name, *rest)
                for title, (command, _, *rest) in _commands(kind, 100, folder).items()
            }
            ratios = {f"100 {name} / solve": seconds / one for name, seconds in many.items()}
            found.append({"problem": problem, "solve s": one} | ratios)
    return found


def _peak(work: Any) -> int:
    """Bytes held by Python, NumPy and Arrow."""
    default = pa.default_memory_pool()
    _POOLS.append(pa.proxy_memory_pool(default))
    pa.set_memory_pool(_POOLS[-1])
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] + _POOLS[-1].max_memory()
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(default)


_POOLS: list[Any] = []  # A pool must outlive whatever it allocated.


def growth() -> Rows:
    """Ten times the rows, groups or windows, for the newsvendor."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_commands("newsvendor", count, folder) for count in (100, 1000))
        for commands, rows in ((small, 99_999), (large, 999_990)):
            log = write(Path(folder, f"log{rows}.csv"), **till_log(rows))
            commands["rows"] = "solve", "newsvendor", "--data", log
        for name in small:
            works = [functools.partial(answer, *commands[name]) for commands in (small, large)]
            (few, many), (light, heavy) = map(_seconds, works), map(_peak, works)
            found.append({"ten times the": name, "time": many / few, "peak memory": heavy / light})
    return found
