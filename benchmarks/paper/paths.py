"""Figure 1: the price at each step of one run, for each objective of Table 2."""

from benchmarks import exact
from benchmarks.paper import algorithm, figures
from benchmarks.paper.published import TABLE_2
from benchmarks.paper.settings import Rows, Settings

_REPORTED_STEPS = 10, 30, 100, 300, 1000


def run(settings: Settings) -> Rows:
    """The price at a few steps of each run. The figure shows the first replication."""
    rows: Rows = []
    for replication in range(settings.replications):
        paths = algorithm.solve(replication, algorithm.posterior(), list(TABLE_2))
        for (kind, alpha), path in zip(TABLE_2, paths, strict=True):
            prices = {f"step_{step}": float(path[step]) for step in _REPORTED_STEPS}
            rows.append({"replication": replication, "risk": kind, "alpha": alpha, **prices})
        if settings.figures and replication == 0:
            market = exact.Market()
            best = [market.optimum(*objective)[0] for objective in TABLE_2]
            figures.paths(settings.figures / "paper-paths.png", list(TABLE_2), paths, best)
    return rows
