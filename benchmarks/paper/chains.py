"""How far the authors' Metropolis chain can move Table 2, since all its runs share one chain."""

import numpy as np

from benchmarks import exact
from benchmarks.paper import datasets
from benchmarks.paper.published import TABLE_2
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows
from brojax.problems.market import SENSITIVITIES

LENGTH = 100_000  # In the authors' code. The paper says a million.
_BURN_IN, _START, _PROPOSAL = 10_000, 0.075, 0.025


def run(settings: Settings) -> Rows:
    """For each objective, the best price's spread between chains, and the paper's offset."""
    draws, rows = metropolis(max(settings.replications, 2), LENGTH), []
    for objective, (paper_mean, *_) in TABLE_2.items():
        price = datasets.PAPER.optimum(*objective)[0]
        spread = float(np.std([best_price(chain, price, *objective) for chain in draws], ddof=1))
        rows.append(
            {
                "risk": objective[0],
                "alpha": objective[1],
                "paper_offset": paper_mean - price,
                "chain_sd": spread,
                "ratio": (paper_mean - price) / spread,
            }
        )
    return rows


def metropolis(chains: int, length: int) -> np.ndarray:
    """Section 4.2's random walk on the paper's data, indexed by chain, side and draw."""

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        rates = np.array(exact.market_rates(10.0, *theta))
        return 10 * np.log(rates) - rates * np.array(exact.PAPER_TOTALS)[:, None]

    random, draws = np.random.default_rng(0), np.empty((_BURN_IN + length, 2, chains))
    theta = np.full((2, chains), _START)
    level = log_likelihood(theta)
    for step in range(len(draws)):
        candidate = random.normal(theta, _PROPOSAL)
        inside = candidate.clip(*SENSITIVITIES)
        proposed = log_likelihood(inside)
        accept = (inside == candidate) & (level - proposed < random.exponential(size=theta.shape))
        theta, level = np.where(accept, candidate, theta), np.where(accept, proposed, level)
        draws[step] = theta
    return np.ascontiguousarray(draws[_BURN_IN:].T)


def best_price(draws: np.ndarray, near: float, kind: str, alpha: float) -> float:
    """The vertex of a parabola through the draws' exact risk at `near` and 5% to either side."""
    prices = near * np.array([0.95, 1, 1.05])
    risks = [exact.empirical_risk(exact.market_cost(p, *draws), kind, alpha) for p in prices]
    curvature, slope, _ = np.polyfit(prices, risks, 2)
    return float(-slope / (2 * curvature))
