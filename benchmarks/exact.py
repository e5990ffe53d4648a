"""Exact answers for the paper's two problems, in float64 NumPy and independent of brojax.

A risk is named by a kind ("mean", "mean-variance", "var" or "cvar") and its level or weight.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

TRUE_THETA = 0.1, 0.05
PAPER_TOTALS = 0.257813, 1.743230  # Ten customer gaps and ten provider gaps, all at price 10.
_ORDER = np.arange(1, 101)


def market_rates(price: Any, customer: Any, provider: Any) -> tuple[Any, Any]:
    """The arrival rates of customers and providers."""
    return 80 * special.expit(-customer * price), 20 * np.tanh(provider * price / 2)


@functools.cache
def _wait_table() -> tuple[np.ndarray, np.ndarray]:
    """μ times the mean wait, which depends only on the log ratio of the rates."""
    log_ratio = np.linspace(-12, 12, 48_001)
    q, i = special.expit(log_ratio)[:, None], _ORDER
    waits = special.betainc(i, i + 1, q) - special.betainc(i + 1, i, q) * (1 - q) / q
    return log_ratio, (i * waits).mean(1)


def market_cost(price: Any, customer: Any, provider: Any) -> Any:
    """The expected cost H(price; θ)."""
    demand, supply = market_rates(price, customer, provider)
    wait = np.interp(np.log(np.maximum(demand, 1e-300) / supply), *_wait_table()) / supply
    return wait - price * demand / 25


@dataclasses.dataclass(frozen=True)
class Market:
    """The posterior after `count` gaps on each side at price 10, under the paper's prior."""

    totals: tuple[float, float] = PAPER_TOTALS
    count: int = 10

    def quantiles(self, side: int, levels: np.ndarray) -> np.ndarray:
        """Posterior quantiles of the customers' (0) or providers' (1) sensitivity."""
        grid = np.linspace(0.01, 0.5, 20_001)
        rate = market_rates(10.0, grid, grid)[side]
        log_density = self.count * np.log(rate) - rate * self.totals[side]
        density = np.exp(log_density - log_density.max())
        mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        return np.interp(levels, mass / mass[-1], grid)

    def draws(self, seed: int, size: int) -> dict[str, np.ndarray]:
        """Independent draws."""
        levels = np.random.default_rng(seed).uniform(size=(2, size))
        return {"customer": self.quantiles(0, levels[0]), "provider": self.quantiles(1, levels[1])}

    @functools.cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """A Fibonacci lattice of equally likely θ."""
        size, step = 317_811, 196_418
        index = np.arange(size)
        levels = (index + 0.5) / size, (index * step % size + 0.5) / size
        return self.quantiles(0, levels[0]), self.quantiles(1, levels[1])

    def risk(self, price: float, kind: str, level: float = 0.0) -> float:
        """The risk of a price, by quadrature."""
        return empirical_risk(market_cost(price, *self._nodes), kind, level)

    def optimum(self, kind: str, level: float = 0.0) -> tuple[float, float]:
        """The best price and its risk."""
        return minimum(lambda price: self.risk(price, kind, level), np.geomspace(5, 400, 14))


def empirical_risk(values: np.ndarray, kind: str, level: float = 0.0) -> float:
    """The risk of many equally likely values."""
    if kind in ("mean", "mean-variance"):
        return float(values.mean() + level * values.var())
    if kind == "var":  # Averaging a narrow band of ranks smooths the quadrature.
        ranks = (np.array([level - 0.001, level + 0.001]) * values.size).round().astype(int)
        return float(np.partition(values, ranks)[ranks[0] : ranks[1]].mean())
    boundary = np.quantile(values, level)
    return float(boundary + np.maximum(values - boundary, 0).mean() / (1 - level))


def normal_shift(kind: str, level: float) -> float:
    """The VaR or CVaR of a standard normal."""
    score = stats.norm.ppf(level)
    return float(score if kind == "var" else stats.norm.pdf(score) / (1 - level))


def quadratic_risk(x: Any, kind: str, level: float = 0.0) -> Any:
    """The risk of the quadratic example."""
    mean, variance = -15 * x + 10 * x**2, 16 * x**2 + 4 * x**4
    if kind in ("mean", "mean-variance"):
        return mean + level * variance
    return mean + normal_shift(kind, level) * np.sqrt(variance)


def quadratic_slope(x: float, kind: str, level: float = 0.0) -> float:
    """Its derivative, by a complex step."""
    return float(quadratic_risk(x + 1e-20j, kind, level).imag / 1e-20)


def minimum(function: Callable[[float], Any], grid: np.ndarray) -> tuple[float, float]:
    """The lowest point near the best of a coarse grid, and the value there."""
    best = int(np.argmin([function(x) for x in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-5 * grid[best]})
    return float(found.x), float(found.fun)
