"""Figure 1: the price at each step of one run, for each objective of Table 2."""

from benchmarks.paper import algorithm, datasets, figures
from benchmarks.paper.published import TABLE_2
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows


def run(settings: Settings) -> Rows:
    """The price at a few steps of Table 2's first replication."""
    paths = algorithm.solve(0, list(TABLE_2))
    if settings.figures:
        best = [datasets.PAPER.optimum(*objective)[0] for objective in TABLE_2]
        figures.paths(settings.figures / "paper-paths.png", list(TABLE_2), paths, best)
    steps = [algorithm.SCHEDULE.steps * percent // 100 for percent in (1, 3, 10, 30, 100)]
    return [
        {"risk": kind, "alpha": alpha} | {f"step_{step}": float(path[step]) for step in steps}
        for (kind, alpha), path in zip(TABLE_2, paths, strict=True)
    ]
