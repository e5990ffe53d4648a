"""What each risk buys on real demand: `python -m benchmarks.rolling FILE`.

The file has a column of daily demand for each item, and `is_closed`. The built-in newsvendor
decides from 14 open days and is scored on the next 28. A loss is the profit given up against the
best fixed order in hindsight, as a share of that order's.
"""

import argparse
import functools

import jax
import numpy as np

from benchmarks.report import Rows, tables
from brojax.problems import backtest, newsvendor
from brojax.tables import read_table

_WINDOW, _HORIZON = 14, 28


def study(source: str, cost: float, price: float) -> Rows:
    """Over every item and window."""
    table = read_table(source)
    table, losses, broken = table[table.numbers("is_closed") == 0], [], []
    for name in (name for name in table.numeric_columns() if name != "is_closed"):
        make = functools.partial(newsvendor.problem, column=name, cost=cost, price=price)
        found = backtest(jax.random.key(0), make, table, window=_WINDOW, horizon=_HORIZON)
        later = table.numbers(name)[found.firsts[:, None] + np.arange(_HORIZON)]
        profits = price * np.minimum(later[..., None], later[:, None]).mean(2) - cost * later
        losses.append(100 * (1 + found.realised / profits.max(1)))
        broken.append(100 * found.exceeded)
    every = np.concatenate(losses, 1)
    return [
        {
            "decision": label,
            "windows": len(loss),
            "mean loss %": loss.mean(),
            "over the plug-in": f"{change.mean():.2f} ± {2 * change.std() / len(loss) ** 0.5:.2f}",
            "worst tenth %": np.sort(loss)[-len(loss) // 10 :].mean(),
            "promises broken %": share,
        }
        for label, loss, change, share in zip(
            found.labels, every, every - every[0], np.mean(broken, 0), strict=True
        )
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rolling", description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--cost", type=float, default=5.0)
    parser.add_argument("--price", type=float, default=9.0)
    options = parser.parse_args()
    print(tables(study(options.file, options.cost, options.price), 3))
