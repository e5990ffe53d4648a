"""How close `minimize` comes to exact answers, with the same defaults everywhere."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import interpolate

import brojax as bx
from benchmarks import cases, exact
from benchmarks.cases import Case
from benchmarks.paper.algorithm import SCHEDULE
from benchmarks.report import Rows
from brojax.problems import market, quadratic

# The mean exact gap of the authors' 50 published runs, at α = 0.5, 0.6, 0.7, 0.8 and 0.9.
AUTHORS_GAPS = {
    "var": (4.2e-3, 1.9e-3, 2.2e-3, 1.6e-3, 2.0e-3),
    "cvar": (5.1e-4, 2.6e-4, 1.7e-4, 1.1e-4, 1.3e-4),
}
_RISKS = {"var": bx.VaR, "cvar": bx.CVaR}
_DRAWS = 400_000
_BUDGETED: list[Callable[[], Case]] = [
    *(cases.bowl, cases.boundary, cases.newsvendor, cases.cautious_newsvendor, cases.kink),
    *(cases.flat, cases.valley, cases.rotated_valley, cases.rosenbrock, cases.reordering),
]


def market_gaps(data: exact.Market, kind: str, alpha: float, prices: Any) -> np.ndarray:
    """Exact gaps, from a spline through the quadrature that spans the prices."""
    best, _ = data.optimum(kind, alpha)
    knots = np.linspace(min(*prices, 0.97 * best), max(*prices, 1.03 * best), 5)
    risk = interpolate.CubicSpline(knots, [data.risk(price, kind, alpha) for price in knots])
    return risk(prices) - risk(np.linspace(knots[0], knots[-1], 10_001)).min()


def market_rows(seeds: int = 40) -> Rows:
    """Table 2's objectives on a share of its simulations. Each seed has its own draws."""
    data, rows = exact.Market(), []
    posteriors = [bx.Posterior(data.draws(seed, _DRAWS)) for seed in range(seeds)]
    for kind, published in AUTHORS_GAPS.items():
        for alpha, theirs in zip((0.5, 0.6, 0.7, 0.8, 0.9), published, strict=True):
            row = {"risk": f"{kind} {alpha}", "authors' gap": theirs}
            for share, used in ((100, posteriors), (10, posteriors[: seeds // 4])):
                risk, budget = _RISKS[kind](alpha), SCHEDULE.simulations // share
                found = [solve_market(*each, risk, budget=budget) for each in enumerate(used)]
                gaps = market_gaps(data, kind, alpha, [float(result.x) for result in found])
                row[f"ours on {budget:,} over theirs"] = float(gaps.mean()) / theirs
            rows.append(row)
    return rows


def solve_market(seed: int, posterior: bx.Posterior, risk: bx.Risk, **options: Any) -> bx.Result:
    """A solve from price 5."""
    problem = market.simulate, market.START, posterior, risk, market.CONSTRAINT
    return bx.minimize(jax.random.key(seed), *problem, **options)


def quadratic_gap(seeds: int = 100) -> Rows:
    """The paper's Table 1 at its largest budget."""
    best, lowest = exact.minimum(
        lambda x: exact.quadratic_risk(x, "cvar", 0.75), np.arange(1, 9) / 9
    )
    case = Case(quadratic.simulate, quadratic.START, quadratic.posterior(), bx.CVaR(0.75), best)
    x = case.solve(seeds, budget=200_000).x.astype(float)
    gap = float(np.mean(exact.quadratic_risk(x, "cvar", 0.75) - lowest))
    return [{"simulations": 200_000, "mean gap": gap, "paper's gap": 1.5e-4}]


def _market_in_units(
    price_unit: jax.Array, cost_unit: jax.Array, key: jax.Array, x: jax.Array, theta: Any
) -> jax.Array:
    return cost_unit * market.simulate(key, x / price_unit, theta)


def other_markets(seeds: int = 4) -> Rows:
    """Fresh data sets from the true θ, each in its own units, with no budget."""
    rates, rows = np.array(exact.market_rates(10.0, *exact.TRUE_THETA)), []
    units = [(1.0, 1.0), (1e5, 1.0), (1e-5, 1.0), (1.0, 1e5), (1.0, 1e-5), (1e5, 1e-5), (1e-5, 1e5)]
    for number, (price_unit, cost_unit) in enumerate(units):
        customers, providers = np.random.default_rng(number).gamma(10, 1 / rates)
        data = exact.Market((customers, providers))
        simulate = jax.tree_util.Partial(_market_in_units, price_unit, cost_unit)
        posterior, box = bx.Posterior(data.draws(number, _DRAWS)), bx.Box(price_unit)
        found = Case(simulate, 5 * price_unit, posterior, bx.CVaR(0.7), None, box).solve(seeds)
        gaps = market_gaps(data, "cvar", 0.7, found.x / price_unit)
        row = {"data set": number, "price unit": price_unit, "cost unit": cost_unit}
        rows.append(row | {"mean gap": gaps.mean(), "worst gap": gaps.max()} | _effort(found))
    return rows


def shapes(seeds: int = 8) -> Rows:
    """Awkward units, starts and shapes, with no budget."""
    return [
        _row("bowl", cases.bowl(), seeds),
        _row("bowl in units 1e5 and 1e-5", cases.bowl((1e5, 1e-5), 1e5), seeds),
        _row("the same from zero", cases.bowl((1e5, 1e-5), 1e-5, start=0.0), seeds),
        _row("bowl from 1e5", cases.bowl(start=1e5), seeds),
        _row("newsvendor from its bound", cases.newsvendor(), seeds),
        _row("kink", cases.kink(), seeds),
        _row("flat optimum", cases.flat(), seeds),
        _row("optimum on a bound", cases.boundary(), seeds),
        _row("narrow valley", cases.valley(), seeds),
        _row("1,000 dimensions", cases.wide(1000), 1),
    ]


def budgets(seeds: int = 40) -> Rows:
    """The error in percent, then its ratio to the reported error, or the share that is unknown."""
    rows = []
    for make in _BUDGETED:
        case, row = make(), {"case": make.__name__.replace("_", " ")}
        for budget in (1000, 5000, 20_000, 200_000):
            found = case.solve(seeds, budget=budget)
            actual = (found.x - case.best) / np.abs(case.best)
            known, reported = np.isfinite(found.error), found.error / np.abs(case.best)
            notes = [f"{_rms(actual[known]) / _rms(reported[known]):.2g}"] if known.any() else []
            if not known.all():
                notes.append(f"{1 - known.mean():.0%} unknown")
            row[f"{budget:,} runs"] = f"{100 * _rms(actual):.2g} ({', '.join(notes)})"
        rows.append(row)
    return rows


def inner_noise(seeds: int = 16) -> Rows:
    """Noise five times the posterior's spread, which reorders the scenarios."""
    return [
        _row(f"{name} noise", cases.reordering(), seeds, budget=budget, shared_noise=shared)
        for name, shared in (("chosen", None), ("shared", True), ("independent", False))
        for budget in (10**5, 10**6, 10**7)
    ]


def steps(seeds: int = 8) -> Rows:
    """Simulators whose pathwise gradient is wrong, with no budget."""
    return [
        _row("Poisson sales", cases.poisson_sales(), seeds),
        _row("Bernoulli offer", cases.bernoulli_bid(), seeds),
        _row("fixed penalty from 0", cases.penalty(0.0), seeds),
        _row("fixed penalty from 1,000", cases.penalty(1000.0), seeds),
    ]


def portfolio(seeds: int = 4) -> Rows:
    """Fifty assets: the share of the gap between equal weights and the optimum that is closed."""
    case, risk = cases.portfolio()
    found, worst = case.solve(seeds), risk(case.start)
    closed = [(worst - risk(x)) / (worst - risk(case.best)) for x in found.x]
    return [{"least % of the gap closed": f"{100 * min(closed):.3f}"} | _effort(found)]


def _row(name: str, case: Case, seeds: int, **options: Any) -> dict[str, Any]:
    """Errors as percentages of the best decision, over seeds and coordinates."""
    found = case.solve(seeds, **options)
    actual, reported = (100 * e / np.abs(case.best) for e in (found.x - case.best, found.error))
    return {
        "case": name,
        "bias %": float(actual.mean()),
        "rms error %": _rms(actual),
        "reported %": _rms(reported),
    } | _effort(found)


def _rms(values: np.ndarray) -> float:
    return float(np.mean(np.square(values, dtype=float)) ** 0.5)


def _effort(found: bx.Result) -> dict[str, Any]:
    return {
        "simulations": float(np.median(found.simulations)),
        "converged": f"{np.sum(found.status == bx.Status.CONVERGED)} of {np.size(found.status)}",
        "switched": int(np.sum(found.switched)),
    }
