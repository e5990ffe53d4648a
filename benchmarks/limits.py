"""Fixed limits, simulated limits, whole numbers and `Outcomes`, beside exact answers."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import optimize, stats

import brojax as bx
from benchmarks.report import Rows
from benchmarks.simopt.problems import PROBLEMS

_TAIL = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1  # CVaR 0.9 of a standard normal.
MEAN_DEMAND = dist.Normal(100.0, 10.0)
# Under each risk, the chance of running out is that of a normal with this centre and spread.
SHELVES = {"VaR(0.9)": (100 + 10 * stats.norm.ppf(0.9), 20), "Mean()": (100, 500**0.5)}
_RETURNS, _SWINGS = np.array([0.02, 0.05, 0.08, 0.04]), np.array([0.05, 0.1, 0.2, 0.09])


def shelf(key: jax.Array, stock: jax.Array, mean: jax.Array) -> dict[str, jax.Array]:
    """The stock, and whether it ran out."""
    return {"cost": stock, "out": mean + 20 * jax.random.normal(key) > stock}


def least_stock(seed: int, name: str, start: float = 100.0, **options: Any) -> bx.Result:
    """The least stock that runs out at most one time in twenty."""
    limits = {"out": bx.Limit(bx.Mean() if name == "Mean()" else bx.VaR(0.9), at_most=0.05)}
    key = jax.random.key(seed)
    return bx.minimize(key, shelf, start, MEAN_DEMAND, bx.Mean(), limits=limits, **options)


def poisson_order(key: jax.Array, order: jax.Array, rate: jax.Array) -> jax.Array:
    """Bought at 2 and sold at 9."""
    counts = jnp.arange(40.0)
    chances = jnp.exp(jax.scipy.stats.poisson.logpmf(counts, rate))
    return 2 * order - 9 * jnp.minimum(order, jnp.sum(jax.random.uniform(key) > chances.cumsum()))


def service_levels(seeds: int = 100) -> Rows:
    """A binding limit on an indicator, with the limit scored exactly at each decision."""
    rows = []
    for name, shape in SHELVES.items():
        exact, found = stats.norm(*shape), [least_stock(seed, name) for seed in range(seeds)]
        x, best = np.array([result.x for result in found]), exact.isf(0.05)
        limits = [result.limits["out"] for result in found]
        covered = [
            limit.low <= true <= limit.high for limit, true in zip(limits, exact.sf(x), strict=True)
        ]
        prices = np.array([limit.price for limit in limits]) * exact.pdf(best)
        rows.append(
            {
                "limit": name,
                "worst decision, % off": 100 * float(np.abs(x / best - 1).max()),
                "worst price, % off": 100 * float(np.abs(prices - 1).max()),
                "covered": f"{sum(covered)} of {seeds}",
                "simulations": float(np.median([result.simulations for result in found])),
            }
        )
    return rows


def _roots(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    return -3 * jnp.sqrt(x[0]) - jnp.sqrt(x[1])


def _loss(key: jax.Array, weights: jax.Array, means: jax.Array) -> jax.Array:
    return -weights @ (means + _SWINGS * jax.random.normal(key, means.shape))


def portfolio(seed: int, **options: Any) -> tuple[bx.Result, np.ndarray]:
    """The least CVaR of one period's loss, with uncertain means, and the closed form's weights."""
    start, spreads = np.full(4, 0.25), np.hypot(_SWINGS, 0.03)
    settings = _loss, start, dist.Normal(_RETURNS, 0.03), bx.Outcomes(bx.CVaR(0.9)), bx.Simplex()
    best = optimize.minimize(
        lambda weights: _TAIL * np.linalg.norm(weights * spreads) - weights @ _RETURNS,
        start,
        constraints=optimize.LinearConstraint(np.ones(4), 1, 1),
        tol=1e-12,
    )
    return bx.minimize(jax.random.key(seed), *settings, **options), best.x


def known_answers(seeds: int = 8) -> Rows:
    """The worst coordinate over seeds, with no budget."""

    def plain(*settings: Any) -> Any:
        return lambda seed: bx.minimize(jax.random.key(seed), *settings)

    whole, rate = bx.Box(0, integer=True), dist.Gamma(8.0, 2.0)
    cases = {
        "a whole order": (plain(poisson_order, 1, rate, bx.Mean(), whole), 6),
        "two roots": (plain(_roots, np.ones(2), [0.0], bx.Mean(), bx.Simplex()), [0.9, 0.1]),
        "FACSIZE-1": (
            lambda seed: PROBLEMS["FACSIZE-1"].solve(seed, None),
            [191.36, 190.79, 194.93],
        ),
        "FACSIZE-2": (
            lambda seed: PROBLEMS["FACSIZE-2"].solve(seed, None),
            [165.27, 164.23, 170.5],
        ),
        "Outcomes of a portfolio": (lambda seed: portfolio(seed)[0], portfolio(0)[1]),
    }
    rows = []
    for name, (solve, best) in cases.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The pathwise gradient")
            misses = np.abs([solve(seed).x - np.array(best) for seed in range(seeds)])
        percent = 100 * float((misses / np.array(best)).max())
        rows.append({"case": name, "worst miss": float(misses.max()), "worst miss %": percent})
    return rows


def _clinic(key: jax.Array, x: dict[str, jax.Array], theta: jax.Array) -> dict[str, jax.Array]:
    """The cost is NaN unless the nurses are a whole number."""
    patients = theta * jnp.exp(0.3 * jax.random.normal(key) - 0.045)
    cost = jnp.where(x["nurses"] % 1 == 0, 10 * x["nurses"] + 600 / x["minutes"], jnp.nan)
    return {"cost": cost, "wait": patients * x["minutes"] / x["nurses"]}


def staff(key: jax.Array, longest: float | jax.Array = 20.0, **options: Any) -> bx.Result:
    """Nurses, and minutes for each patient, under a limit on the mean wait.

    At a limit of 20, six nurses with 120/11 minutes cost 115, and seven nurses cost 117.1.
    """
    allowed = bx.Box(
        {"nurses": 1, "minutes": 5}, {"nurses": 12, "minutes": 30}, integer={"nurses": True}
    )
    problem = _clinic, {"nurses": 2, "minutes": 15.0}, [11.0], bx.Mean(), allowed
    limits = {"wait": bx.Limit(bx.Mean(), at_most=longest)}
    return bx.minimize(key, *problem, limits=limits, **options)


def under_jit() -> Rows:
    """Whole numbers, a limit and two starts in one program. No staff can meet the second limit."""
    bounds, best = [20.0, 1.0], [(6, 120 / 11), (12, 5.0)]
    solve = bx.batch(lambda longest: staff(jax.random.key(0), longest, budget=60_000, starts=2))
    found = solve(np.array(bounds))
    return [
        {
            "longest wait": bounds[row],
            "status": str(bx.Status(int(found.status[row]))),
            "nurses": int(found.x["nurses"][row]),
            "best nurses": nurses,
            "minutes": float(found.x["minutes"][row]),
            "best minutes": minutes,
        }
        for row, (nurses, minutes) in enumerate(best)
    ]


def _sales(key: jax.Array, spend: jax.Array, effects: jax.Array) -> jax.Array:
    return -(effects * (1 + jax.random.normal(key, spend.shape) / 2)) @ jnp.sqrt(spend)


def split(seed: int, count: int, budget: int | None = None) -> tuple[float, float]:
    """A budget with floors, caps and group limits: the risk over SLSQP's, and the worst breach."""
    rng, total = np.random.default_rng(count), 1e6
    means, spreads, even = rng.uniform(1, 4, count), rng.uniform(0.1, 1, count), total / count
    ranks = np.argsort(np.argsort(-means))
    groups = 1.0 * np.stack([ranks < count // 3, ranks >= count - count // 3])
    floors, ceilings = np.array([0, 0.2 * total]), np.array([0.4 * total, total])

    def risk(spend: np.ndarray) -> float:
        return _TAIL * np.sqrt(spreads**2 @ spend) - means @ np.sqrt(spend)

    rows = np.vstack([groups, np.ones(count)])
    low, high = np.append(floors, total), np.append(ceilings, total)
    best = optimize.minimize(
        lambda shares: risk(even * shares) / total**0.5,
        np.ones(count),
        method="SLSQP",
        bounds=[(0.3, 1.5)] * count,
        constraints=[
            optimize.LinearConstraint(groups, floors / even, ceilings / even),
            optimize.LinearConstraint(np.ones(count), count, count),
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    allowed: Any = bx.Simplex(1.5 * even, total=total, floor=0.3 * even)
    allowed &= bx.Linear(jax.tree_util.Partial(jnp.matmul, groups), floors, ceilings)
    settings = _sales, np.full(count, even), dist.Normal(means, spreads), bx.CVaR(0.9), allowed
    x = np.asarray(bx.minimize(jax.random.key(seed), *settings, budget=budget).x, float)
    breach = np.concatenate([low - rows @ x, rows @ x - high, 0.3 * even - x, x - 1.5 * even])
    return 1 - risk(x) / risk(even * best.x), max(breach.max(), 0) / total


def channels(seeds: int = 4) -> Rows:
    """The worst of several seeds."""
    rows = []
    for count in (6, 50):
        gap, breach = np.max([split(seed, count) for seed in range(seeds)], 0).tolist()
        rows.append({"channels": count, "risk, % above": 100 * gap, "breach over total": breach})
    return rows
