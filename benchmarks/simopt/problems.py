"""SimOpt's problems, with its starts and budgets, and how a decision is scored."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import brojax as bx
from benchmarks.simopt import models
from brojax.problems.queue import CUSTOMERS, WARM_UP

_KNOWN, _SLOWEST = [0.0], 0.001  # SimOpt's floor on the queue's service rate.


class Testbed(NamedTuple):
    """A problem with a known θ, as a cost to minimize."""

    simulate: Callable[..., Any]
    start: tuple[float, ...]
    constraint: Any
    budget: int = 1000
    scoring: int = 2**18  # Runs for each decision's score.
    bounds: tuple[tuple[str, float], ...] = ()  # Outputs, and the most that their means may be.
    exact: Callable[..., float] | None = None

    def solve(self, seed: int, budget: int | None) -> bx.Result:
        """Our answer, with default settings."""
        limits = {name: bx.Limit(bx.Mean(), at_most=bound) for name, bound in self.bounds}
        settings = self.simulate, np.array(self.start), _KNOWN, bx.Mean(), self.constraint
        return bx.minimize(jax.random.key(seed), *settings, budget=budget, limits=limits)

    def mean(self, x: Any, output: str = "cost") -> bx.Estimate:
        """On the same fresh runs for every decision."""
        settings = self.simulate, np.array(x, float), _KNOWN, bx.Mean()
        return bx.evaluate(jax.random.key(2**30), *settings, budget=self.scoring, output=output)


@functools.cache
def score(name: str, x: tuple[float, ...]) -> float:
    """The expected cost, plus twice its price for each unit past a limit.

    Whole numbers have no such price, so past a limit they score as the start.
    """
    problem = PROBLEMS[name]
    if problem.exact:
        return problem.exact(*x)
    cost = float(problem.mean(x).value)
    past = {
        output: float(problem.mean(x, output).value) - bound for output, bound in problem.bounds
    }
    if max(past.values(), default=0) <= 0:
        return cost
    if problem.constraint.integer:
        return score(name, problem.start)
    return cost + sum(
        2 * _limits(name)[output].price * max(over, 0) for output, over in past.items()
    )


@functools.cache
def _limits(name: str) -> dict[str, Any]:
    return PROBLEMS[name].solve(2**30, 100 * PROBLEMS[name].budget).limits


def exact_sojourn(arrival_rate: float, rate: float) -> float:
    """The expectation of `mean_sojourn` in an M/M/1 queue, by Spitzer's identity.

    Customer k + 1 waits E[S⁺]/k longer than customer k, where S is k services less k gaps.
    """
    k, q = np.arange(1, WARM_UP + CUSTOMERS), arrival_rate / (arrival_rate + rate)
    longer = special.betainc(k, k + 1, q) / rate - special.betainc(k + 1, k, q) / arrival_rate
    return float(longer.cumsum()[WARM_UP - 1 :].mean() + 1 / rate)


def _queue_cost(rate: float) -> float:
    return exact_sojourn(models.ARRIVAL_RATE, max(rate, _SLOWEST)) + 0.1 * rate**2


def _newsvendor_cost(order: float) -> float:
    """Expected sales are the integral of the demand's survival function, (1 + d²)^-k."""
    return 4 * order - 8 * order * special.hyp2f1(0.5, models.BURR_K, 1.5, -(order**2))


_POSITIVE, _WHOLE = bx.Box(0.0), bx.Box(0.0, integer=True)
_STAGES = tuple((f"stage {number}", 0.2) for number in range(1, 6))
_CAPACITY = _POSITIVE & bx.Linear(jnp.sum, high=500)
_NESTED = _WHOLE & bx.Linear(jnp.diff, high=0)
_SEATS = _WHOLE & bx.Linear(lambda x: x @ models.TABLE_SEATS, high=80)
_MINE = bx.Box(0.0, integer=np.array([False, True, False, False]))
_DEADLINES = ("node 5", 5.0), ("node 8", 5.0)  # SAN-2 describes node 6, and simulates node 5.


def _theirs(name: str, outputs: Any, *run: Any) -> Any:
    from benchmarks.simopt import rivals

    return rivals.run(name, outputs, *run)


def external(name: str, outputs: Any = ()) -> bx.External:
    """SimOpt's own Python model."""
    return bx.External(functools.partial(_theirs, name, outputs))


PROBLEMS = {
    "AMBULANCE-1": Testbed(models.ambulances, (6,) * 4, bx.Box(0, 20), scoring=2**13),
    "AMUSEMENTPARK-1": Testbed(
        external("AMUSEMENTPARK-1"),
        (344,) + (1,) * 6,
        bx.Box(0, 350, integer=True) & bx.Linear(jnp.sum, high=350),
        100,
        128,
    ),
    "CHESS-1": Testbed(models.chess, (150,), bx.Box(0, 2400), 1000, 2**11, (("wait", 5.0),)),
    "CNTNEWS-1": Testbed(models.newsvendor, (0,), _POSITIVE, exact=_newsvendor_cost),
    "CONTAM-1": Testbed(
        models.contamination, (1,) * 5, bx.Box(0, 1, integer=True), 10_000, bounds=_STAGES
    ),
    "CONTAM-2": Testbed(models.contamination, (1,) * 5, bx.Box(0, 1), 10_000, bounds=_STAGES),
    "DUALSOURCING-1": Testbed(models.dual_sourcing, (50, 80), _WHOLE, scoring=2**13),
    "DYNAMNEWS-1": Testbed(models.substitution, (3,) * 10, _POSITIVE, scoring=2**13),
    "EXAMPLE-1": Testbed(models.bowl, (2, 2), bx.Box(-np.inf), exact=lambda a, b: a**2 + b**2),
    "EXAMPLE-2": Testbed(models.whole_bowl, (0,) * 4, bx.Box(-4, 4, integer=True), scoring=2**10),
    "FACSIZE-1": Testbed(
        models.facilities, (300,) * 3, _POSITIVE, 10_000, 2**20, (("short", 0.05),)
    ),
    "FACSIZE-2": Testbed(models.facility_service, (100,) * 3, _CAPACITY, 10_000, 2**20),
    "FIXEDSAN-1": Testbed(models.activities, (10,) * 13, bx.Box(0.01), 10_000),
    "HOTEL-1": Testbed(models.hotel, (0,) * 56, bx.Box(0, 100, integer=True), 100, 2**10),
    "IRONORE-1": Testbed(models.iron_ore, (80, 7000, 40, 100), _MINE, scoring=2**15),
    "IRONORECONT-1": Testbed(models.iron_ore_prices, (80, 40, 100), _POSITIVE, scoring=2**15),
    "MM1-1": Testbed(models.queue, (5,), bx.Box(_SLOWEST), exact=_queue_cost),
    "NETWORK-1": Testbed(models.network, (0.1,) * 10, bx.Simplex(), scoring=2**11),
    "PARAMESTI-1": Testbed(models.gamma_fit, (1, 1), bx.Box(0.1, 10), scoring=2**16),
    "RMITD-1": Testbed(models.revenue, (100, 50, 30), _NESTED, 10_000, 2**20),
    "SAN-1": Testbed(models.activities, (8,) * 13, bx.Box(0.01), 10_000),
    "SAN-2": Testbed(
        models.timed_activities, (8,) * 13, bx.Box(0.01, 100), 10_000, bounds=_DEADLINES
    ),
    "SSCONT-1": Testbed(models.inventory, (600, 600), _POSITIVE, scoring=2**14),
    "TABLEALLOCATION-1": Testbed(models.tables, (10, 5, 4, 2), _SEATS, scoring=2**12),
}
