"""How often intervals cover, and how often `check_gradient` cries wolf."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import brojax as bx
from benchmarks import cases, exact
from benchmarks.report import Rows
from brojax.cli import catalog
from brojax.problems import market, quadratic

RISKS = {
    ("mean", 0.0): bx.Mean(),
    ("mean-variance", 0.1): bx.MeanVariance(0.1),
    ("var", 0.9): bx.VaR(0.9),
    ("cvar", 0.9): bx.CVaR(0.9),
}
BUDGET = 100_000
_QUIET = 300_000  # Runs for a solve and its savings.


def coverage(seeds: int = 200) -> Rows:
    """For each problem and risk: the share of 95% intervals that hold the exact value."""
    data, noisy, rows = exact.Market(), cases.reordering(5.0), []
    draws = data.draws(0, 400_000)
    on_quadratic = quadratic.simulate, 1.0, quadratic.posterior()
    on_market = market.simulate, 21.0, bx.Posterior(draws)
    for (kind, level), risk in RISKS.items():
        spread = level if kind.startswith("mean") else exact.normal_shift(kind, level)
        market_risk = exact.empirical_risk(exact.market_cost(21.0, **draws), kind, level)
        studies = {
            "quadratic": (bx.evaluate, on_quadratic, exact.quadratic_risk(1.0, kind, level)),
            "market": (bx.evaluate, on_market, market_risk),
            "strong noise": (bx.evaluate, (noisy.simulate, 1.0, noisy.posterior), spread - 4.5),
            "quadratic's gradient": (
                bx.evaluate_gradient,
                on_quadratic,
                exact.quadratic_slope(1.0, kind, level),
            ),
        }
        for name, (function, arguments, truth) in studies.items():
            figures = covers(function, (*arguments, risk), truth, seeds)
            rows.append({"problem": name, "risk": str(risk)} | figures)
    return sorted(rows, key=lambda row: row["problem"])


def covers(
    function: Callable[..., bx.Estimate],
    arguments: tuple[Any, ...],
    truth: float,
    seeds: int,
    budget: int = BUDGET,
) -> dict[str, float]:
    """Coverage, and the mean width over the width that the estimates' spread calls for."""
    found = [function(jax.random.key(seed), *arguments, budget=budget) for seed in range(seeds)]
    value, low, high = np.array([(each.value, each.low, each.high) for each in found], float).T
    return {
        "covered %": float(100 * np.mean((low <= truth) & (truth <= high))),
        "width ratio": float(np.mean(high - low) / (2 * 1.96 * value.std(ddof=1))),
    }


def _gamma_cost(key: jax.Array, shape: jax.Array, theta: float) -> jax.Array:
    return (theta * jax.random.gamma(key, shape) - 4) ** 2


def false_alarms(seeds: int = 100) -> Rows:
    """Seeds on which a right gradient is reported as wrong."""
    problems: dict[str, tuple[Any, Any, Any]] = {
        "quadratic": (quadratic.simulate, 0.5, np.array([-15.0, 10.0])),
        "market": (market.simulate, 21.0, {"customer": 0.1, "provider": 0.05}),
        "newsvendor": (cases.newsvendor().simulate, 25.0, 0.05),
        "gamma": (_gamma_cost, 2.0, 1.5),
    }
    return [
        {
            "problem": name,
            "seeds": seeds,
            "false alarms": sum(
                not bx.check_gradient(jax.random.key(seed), *arguments).ok for seed in range(seeds)
            ),
        }
        for name, arguments in problems.items()
    ]


def quiet(seeds: int = 100, names: Sequence[str] = tuple(catalog.PROBLEMS)) -> Rows:
    """Seeds on which solving a built-in example under CVaR, and valuing its inputs, ever warns."""
    rows = []
    for name in names:
        problem = importlib.import_module(f"brojax.problems.{name}").problem()
        posterior, warned = problem.infer(jax.random.key(0)), 0
        settings = problem.simulate, problem.start, posterior, bx.CVaR(0.9), problem.constraint
        for key in map(jax.random.key, range(seeds)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                bx.value_of_information(key, *settings, groups=problem.inputs, budget=_QUIET)
            warned += bool(caught)
        rows.append({"problem": name, "seeds": seeds, "warned": warned})
    return rows
