"""What each risk buys on real demand: `python -m benchmarks.rolling FILE`.

The file has a column of daily demand for each item, and `is_closed`. The built-in newsvendor
decides from 14 open days and is scored on the next 28. A loss is the profit given up against the
best fixed order in hindsight, as a share of that order's.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np

import brojax as bx
from benchmarks.report import Rows, tables
from brojax.problems import newsvendor
from brojax.tables import read_table

_WINDOW, _HORIZON, _BUDGET = 14, 28, 40_000
_RISKS = {"CVaR(0.9)": bx.CVaR(0.9), "Regret(CVaR(0.9))": bx.Regret(bx.CVaR(0.9))}


def losses(
    past: np.ndarray, future: np.ndarray, cost: float, price: float, path: Path
) -> list[float]:
    """For the plug-in, and then each risk."""

    def profit(order: float) -> float:
        return price * np.minimum(order, future).mean() - cost * order

    path.write_text("\n".join(["demand", *map(str, past)]))
    problem = newsvendor.problem(read_table(path), cost=cost, price=price)
    settings = jax.random.key(0), problem.simulate, problem.start, problem.posterior
    orders = [np.quantile(past, 1 - cost / price, method="inverted_cdf")]
    orders += [
        bx.minimize(*settings, risk, problem.constraint, budget=_BUDGET).x
        for risk in _RISKS.values()
    ]
    return [1 - profit(float(order)) / max(map(profit, future)) for order in orders]


def study(source: str, cost: float, price: float) -> Rows:
    """Over every item and window."""
    table = read_table(source)
    names = [name for name in table.numeric_columns() if name != "is_closed"]
    series = [table.numbers(name)[table.numbers("is_closed") == 0] for name in names]
    with tempfile.TemporaryDirectory() as folder:
        found = 100 * np.array(
            [
                losses(
                    days[at - _WINDOW : at],
                    days[at : at + _HORIZON],
                    cost,
                    price,
                    Path(folder, "days.csv"),
                )
                for days in series
                for at in range(_WINDOW, len(days) - _HORIZON + 1, _HORIZON)
            ]
        )
    changes = found - found[:, :1]
    return [
        {
            "decision": name,
            "windows": len(found),
            "mean loss %": float(own.mean()),
            "over the plug-in": f"{change.mean():.2f} ± {2 * change.std() / len(own) ** 0.5:.2f}",
            "worst tenth %": float(np.sort(own)[-len(own) // 10 :].mean()),
        }
        for name, own, change in zip(["plug-in", *_RISKS], found.T, changes.T, strict=True)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rolling", description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--cost", type=float, default=5.0)
    parser.add_argument("--price", type=float, default=9.0)
    options = parser.parse_args()
    print(tables(study(options.file, options.cost, options.price), 3))
