"""Table 2: ten risks of the market, each solved many times under the paper's schedule."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import exact
from benchmarks.paper import algorithm, datasets, plug_in
from benchmarks.paper.published import TABLE_2
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows


def run(settings: Settings) -> Rows:
    """One row for each objective."""

    def final_prices(replication: int) -> list[float]:
        return algorithm.solve(replication, list(TABLE_2))[:, -1].tolist()

    prices = replicate(final_prices, settings.replications, settings.resume)
    return [
        summarize(*objective, column) for objective, column in zip(TABLE_2, prices.T, strict=True)
    ]


def replicate(solve: Callable[[int], list[float]], count: int, path: Path | None) -> np.ndarray:
    """The first `count` replications, of which `path` holds those already finished."""
    finished = json.loads(path.read_text()) if path and path.exists() else []
    for replication in range(len(finished), count):
        finished.append(solve(replication))
        if path:
            partial = path.with_name(path.name + ".partial")
            partial.write_text(json.dumps(finished))
            partial.replace(path)
        print(f"table2: {replication + 1} of {count} replications", file=sys.stderr, flush=True)
    return np.array(finished[:count])


def summarize(kind: str, alpha: float, prices: np.ndarray) -> dict[str, object]:
    """One objective's prices, beside the paper's and the exact answer."""
    best_price, least_risk = datasets.PAPER.optimum(kind, alpha)
    risks = [datasets.PAPER.risk(price, kind, alpha) for price in prices]
    paper_mean, paper_sd, paper_cost = TABLE_2[kind, alpha]
    return {
        "risk": kind,
        "alpha": alpha,
        "mean": float(prices.mean()),
        "paper_mean": paper_mean,
        "sd": float(prices.std(ddof=1)) if prices.size > 1 else None,
        "paper_sd": paper_sd,
        "exact_price": best_price,
        "gap": float(np.mean(risks) - least_risk),
        "true_cost": float(plug_in.true_cost(prices.mean())),
        "paper_true_cost": paper_cost,
    }


def known_optima() -> Rows:
    """The best prices if the true θ, or its MLE from the paper's data, is taken as known."""
    estimate = plug_in.maximum_likelihood(np.array(exact.PAPER_TOTALS))
    prices = {
        "true": plug_in.best_price(*exact.TRUE_THETA),
        "mle": plug_in.best_price(*map(float, estimate)),
    }
    return [
        {"theta": name, "price": price, "true_cost": float(plug_in.true_cost(price))}
        for name, price in prices.items()
    ]
