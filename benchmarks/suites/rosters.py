"""Random call centres, with a service level in each hour, beside a MILP on the exact needs."""

import dataclasses
import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from scipy import optimize, stats

import brojax as bx
from benchmarks.report import Rows
from benchmarks.suites.outcome import attempt

BUDGET, SHIFTS = 200_000, (7, 10, 14, 20, 27, 35, 42, 50)
LEVEL, CHANCE = 0.8, 0.9  # Of calls answered in time, and that the level is met.
_PATIENCE = 0.1  # The time to answer in, over a call's length.
_MOST = 40  # Agents on one shift.


def service(agents: Any, load: Any, module: Any = jnp, functions: Any = special) -> Any:
    """The share of calls answered in time, by Erlang's C formula. Load is in Erlangs."""
    enough = module.maximum(agents, load)
    blocked = module.exp(enough * module.log(load) - load - functions.gammaln(enough + 1))
    blocked = blocked / functions.gammaincc(enough + 1, load)
    waits = enough * blocked / (enough - load * (1 - blocked))
    return module.where(agents > load, 1 - waits * module.exp((load - enough) * _PATIENCE), 0)


@dataclasses.dataclass(frozen=True)
class Roster:
    """θ is how busy the day is. A *noisy* day answers each of its calls in time or not, by lot."""

    shifts: int
    seed: int
    noisy: bool = False

    def __str__(self) -> str:
        return f"roster-{self.shifts}-{self.seed}" + ("-noisy" if self.noisy else "")

    @functools.cached_property
    def parts(self) -> tuple[np.ndarray, ...]:
        """Which shifts cover each hour, their wages, each hour's load, and the prior's shape."""
        rng = np.random.default_rng([self.shifts, self.seed])
        hours = int(np.clip(self.shifts * rng.uniform(0.6, 1), 8, 36))
        every = [(first, n) for n in range(3, 9) for first in range(hours - n + 1)]
        while True:
            chosen = np.array(every)[rng.choice(len(every), self.shifts, replace=False)]
            since = np.arange(hours)[:, None] - chosen[:, 0]
            if (cover := (since >= 0) & (since < chosen[:, 1])).any(1).all():
                break
        wave = np.sin(np.linspace(0, rng.uniform(2, 8), hours) + rng.uniform(-1, 1))
        load = rng.uniform(4, 14) * (1 + 0.55 * wave) * rng.uniform(0.85, 1.15, hours)
        wages = chosen[:, 1] * rng.uniform(1, 1.3, self.shifts)
        return 1.0 * cover, wages, load, np.array(rng.uniform(30, 100))

    def simulate(self, key: chex.PRNGKey, x: jax.Array, busy: jax.Array) -> dict[str, jax.Array]:
        """One day."""
        cover, wages, load, _ = self.parts
        levels = service(cover @ x, load * busy)
        if self.noisy:
            levels = (jax.random.uniform(key, (50, len(load))) < levels).mean(0)
        return {"cost": wages @ x, "service": levels}

    @functools.cached_property
    def needs(self) -> np.ndarray:
        """The fewest agents for each hour. Service falls as the day gets busier."""
        import scipy.special

        *_, load, shape = self.parts
        busy = stats.gamma(shape, scale=1 / shape).ppf(CHANCE)
        levels = service(np.arange(99.0)[:, None], load * busy, np, scipy.special)
        return (levels >= LEVEL).argmax(0)

    def solve(self, budget: int = BUDGET) -> bx.Result:
        """From a start of the same number on each shift, which may be too few or far too many."""
        shape, start = self.parts[3], np.full(self.shifts, float(self.seed % 3 * 6))
        settings = dist.Gamma(shape, shape), bx.Mean(), bx.Box(0, _MOST, integer=True)
        limits = {"service": bx.Limit(bx.VaR(CHANCE), at_least=LEVEL)}
        key = jax.random.key(self.seed)
        return bx.minimize(key, self.simulate, start, *settings, budget=budget, limits=limits)

    def row(self) -> dict[str, Any]:
        """Our cost over the least, and the hours that are short."""
        cover, wages, *_ = self.parts
        whole = np.ones(self.shifts)
        limits = {"bounds": (0, _MOST), "constraints": (cover, self.needs, np.inf)}
        least = optimize.milp(wages, integrality=whole, **limits).fun
        x, outcome = attempt(self.solve)
        gap = 100 * float(wages @ x / least - 1)
        short = int((cover @ x < self.needs).sum())
        return {"roster": str(self), "dearer %": gap, "hours short": short} | outcome


def run(first: int = 0) -> Rows:
    """A roster of each size, of which every fourth is noisy."""
    rows = []
    for number, shifts in enumerate(SHIFTS):
        rows.append(Roster(shifts, first + number, noisy=number % 4 == 1).row())
        jax.clear_caches()  # A whole suite's programs would fill the memory.
    return rows


def held_out() -> Rows:
    """Others, that the solver was not developed on."""
    return run(100)
