"""How to divide runs among replicates, scenarios and inner runs, and whether to share noise.

The last sample's variances are scaled to each candidate division, its bias is predicted as if the
values were normal, and the division with the least squared error wins.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.estimation import weights
from brojax.estimation.scenarios import FEW
from brojax.estimation.statistics import Statistics
from brojax.estimation.weights import RANKS
from brojax.posteriors import Posterior
from brojax.risks import Risk, WeightedSum, WorstCase, has_term, is_linear, of_outcomes, terms_of
from brojax.simulation.kernel import Kernel

_RUNS = np.unique([1, *(lead << shift for lead in (2, 3) for shift in range(24))])
_NUMBERS = 2**22  # The most that a table of scenarios may hold, so that memory stays flat.
_MARGIN = 1.6  # A pilot's ranks are trusted to within this factor in their odds.
_EVERYWHERE = 0.2  # The share of scenarios that ignore the pilot, in case it misleads.
_PILOT = 16  # A pilot has one run for this many of the main sample.
# Evenly spread samples shrink a variance by a power of their size between 1 and 3.
_RUN_RATE, _SCENARIO_RATE = 1.5, 1.25
_INERTIA = 4  # A plan from a sample of n runs moves only for a gain of about this over √n.
_SHORT = 32  # So few draws are all used, if the runs allow.
_SHARP = 0.5  # The most reordering variance in a pilot, as a share of that between scenarios.


class Plan(NamedTuple):
    """The shape of a sample."""

    replicates: Any
    scenarios: Any  # In each replicate.
    runs: Any  # In each half of a scenario.
    shared: Any
    candidates: Any = 0  # Ranked by a pilot, in each replicate.
    pilot: Any = 0  # Its runs for each of them.

    @property
    def size(self) -> Any:
        """The runs of one measurement."""
        return self.replicates * self.scenarios * 2 * self.runs

    @property
    def overhead(self) -> Any:
        """The runs of the pilot."""
        return self.replicates * self.candidates * self.pilot


class Planner:
    """Plans the samples of one task.

    Args:
        focus: Whether a pilot may move scenarios into the tail of one decision.

    Attributes:
        risks: One for each of the kernel's outputs.
        single: Whether they are over single runs.
        replicates, scenarios, candidates, pool: The most of each that a sample can have.
        least: The runs of the smallest sample.
        focus: The share of a focused sample's scenarios that lie below each of `RANKS`.
    """

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risks: Sequence[Risk],
        runs: int,
        shared: bool | None,
        replicates: int = 8,
        focus: bool = True,
    ) -> None:
        self.xp = xp = kernel.xp
        size, self.strip = posterior.size, kernel.strip
        self.risks, self.single = of_outcomes(risks)
        risk = WeightedSum(tuple(term for risk in self.risks for term in terms_of(risk)))
        if self.single:  # Each run has noise of its own, and a draw may serve many.
            size, shared = None, False
        self.size, self.replicates, self.linear = size, replicates, is_linear(risk)
        self.modes = (
            [bool(shared)]
            if shared is not None
            else [False] + [True] * (not self.linear and size != 1)
        )
        room = _NUMBERS // (replicates * 2 * len(risks) * (1 + kernel.dimension * kernel.gradient))
        wanted = runs // 2 if self.single else int(64 * math.sqrt(runs))
        if xp.traced and not self.single:  # Every measurement then sorts tables of the full size.
            wanted = min(wanted, runs // 24)
        most = min(max(min(wanted // replicates, room), 64), 2**14)
        most = min(most, weights.LONGEST // (1 + self.single)) if weights.is_custom(risk) else most
        drawn = max(_NUMBERS // (replicates * trees.size(kernel.theta)), 64)
        self.pool = size or min(8 * most, drawn)
        self.census = has_term(risk, WorstCase)
        if self.census and not (size and 32 * size <= runs):
            raise ValueError(
                f"WorstCase looks at every draw, and this budget allows {runs // 32:,}. Raise the "
                "budget, or use fewer draws: Posterior(posterior.sample(key, n))."
            )
        self.short = bool(size) and self.pool <= (_SHORT if posterior.weights is None else FEW)
        most = max(most, self.pool * self.short)
        self.scenarios = self.pool if self.census else min(most, self.pool)
        self.candidates = min(4 * most, self.pool)
        self.fewest = (
            self.scenarios if self.census else min(self.scenarios, 2 if self.linear else 8)
        )
        self.least = 2 * self.fewest * 2
        self.can_focus = weights.is_spectral(risk) and not (self.linear or self.census or size == 1)
        self.can_focus &= len(risks) == 1 and not self.single  # One tail need not be another.
        self.can_focus &= focus and not self.short
        counts = 1 if self.single else _RUNS[: max(np.searchsorted(_RUNS, runs), 1)]
        grid = np.meshgrid(counts, self.modes, [False] + [True] * self.can_focus)
        self._choices = [xp.asarray(axis.ravel()) for axis in grid]

        masses = np.diff(RANKS)
        self.share = 1 / xp.maximum(xp.sum(weights.profile(xp, risk) ** 2 / masses), 1)
        shifted = (RANKS * odds / (RANKS * odds + 1 - RANKS) for odds in (_MARGIN, 1, 1 / _MARGIN))
        density = xp.stack(
            [xp.ratio(weights.profile(xp, risk, u), np.diff(u)) for u in shifted]
        ).max(0)
        density = _EVERYWHERE + (1 - _EVERYWHERE) * xp.ratio(density, xp.sum(density * masses))
        self.focus = xp.cumsum(xp.append(0, density * masses))
        self.gain = 1 / xp.sum(weights.profile(xp, risk) ** 2 / masses / density) / self.share

    @property
    def prior(self) -> Plan:
        """The balance to keep with no knowledge: as many scenarios in the tail as runs in each."""
        return Plan(2, self.xp.as_int(self.xp.round(2 / self.share)), 1, np.bool_(self.modes[-1]))

    def next(self, runs: Any, last: Plan, found: Statistics, metric: Array, pilot: Any) -> Plan:
        """The plan of at most `runs` runs with the least squared error in one output's columns.

        Args:
            found: That output's statistics under the `last` plan.
            metric: The weight of each column.
        """
        xp = self.xp
        plans, possible = self._options(runs, pilot)
        total = xp.sum(found.deviations**2, 0) @ metric
        outer = xp.clip(found.outer @ metric, total / 16, total)
        inner = xp.clip(xp.maximum(found.inner @ metric, total - outer), total / 16, total)
        unshared = xp.where(last.shared, found.unshared @ metric, inner)

        def effective(plan: Plan) -> Array:
            return plan.scenarios * xp.where(plan.pilot > 0, self.gain, 1)

        fewer_runs, fewer = last.runs / plans.runs, effective(last) / effective(plans)
        outer = xp.where(plans.scenarios == (self.size or 0), 0, outer * fewer**_SCENARIO_RATE)
        rate = _RUN_RATE if self.linear else 1  # Only equal weights keep scenarios evenly spread.
        inner = xp.maximum(inner * plans.shared, unshared * fewer**rate) * fewer_runs**_RUN_RATE
        # A plan that cannot use all the runs is repeated, which leaves its bias as it was.
        repeated = xp.sqrt((plans.size + plans.overhead) / runs)
        variance = (inner + outer) * last.replicates / plans.replicates * repeated

        noise = xp.where(plans.shared[:, None], found.reordering, found.noise) * fewer_runs[:, None]
        bias = found.inner_bias(xp, noise) ** 2 @ metric
        bias += outer * last.replicates * (fewer / found.support) ** 3
        # The less the last sample can tell, the more is its balance kept.
        tilt, switch = xp.log(fewer / fewer_runs) ** 2, plans.shared != last.shared
        errors = xp.log(variance + bias) + _INERTIA * (tilt + switch) / xp.sqrt(last.size)
        errors = xp.where(total > 0, errors, tilt + 100 * switch + self._waste(plans, possible))
        # What sharing would do cannot be told from independent noise, so the change is one-way.
        # Lumpy values are far from normal, and only shared noise keeps their order.
        kept = last.shared & (found.lumpy > 0.5)
        possible &= (plans.shared <= last.shared) & (plans.shared >= kept)
        return self._best(plans, possible, errors)

    def pilot(self, known: Any, last: Plan, found: Statistics) -> Array:
        """The runs that a pilot needs in order to rank scenarios. `known` is NaN at first."""
        xp = self.xp
        needed = 2 * last.runs * xp.ratio(found.reordering[0], found.between) / _SHARP
        known = xp.where(last.shared | xp.isnan(known), needed, known)
        # A pilot has failed if it put fewer scenarios in the tail than its runs would have.
        failed = found.support * last.size < found.share * last.scenarios * (
            last.size + last.overhead
        )
        return xp.where(failed & (last.pilot > 0), 8.0 * last.pilot, known)

    def _options(self, total: Any, pilot: Any) -> tuple[Plan, Array]:
        xp, (runs, shared, focused) = self.xp, self._choices
        total = xp.real(xp.maximum(total, self.least))
        enough = xp.clip(1 / self.share, self.fewest, self.scenarios)
        enough = xp.maximum(enough, self.short * self.pool / 2)
        replicates = xp.floor(xp.clip(total / (4 * enough), 2, self.replicates))
        pilot = xp.where(focused, xp.ceil(xp.maximum(2 * runs / _PILOT, pilot)), 0)
        scenarios = xp.floor(total / replicates / (2 * runs + pilot * self.gain))
        scenarios = xp.minimum(scenarios, self.scenarios)
        census = scenarios == (self.size or 0)
        # Scenarios come in pairs for the jackknife, and fill the kernel's strips.
        unit = xp.where(shared & (scenarios > self.strip), max(self.strip // 2, 2), 2)
        scenarios -= scenarios % unit * ~census
        possible = (scenarios >= self.fewest) & ~(focused & census)
        if self.short:
            possible &= census | ~(possible & census).any()
        candidates = focused * xp.minimum(xp.floor(scenarios * self.gain), self.candidates)
        counts = xp.broadcast_arrays(replicates, scenarios, runs, candidates, pilot)
        replicates, scenarios, runs, candidates, pilot = (
            xp.as_int(xp.where(possible, c, 1)) for c in counts
        )
        return Plan(replicates, scenarios, runs, shared, candidates, pilot), possible

    def _waste(self, plans: Plan, possible: Array) -> Array:
        """A penalty on plans of under half the runs, which a few draws would otherwise favour."""
        return 1000 * (plans.size <= self.xp.where(possible, plans.size, 0).max() // 2)

    def _best(self, plans: Plan, possible: Array, errors: Array) -> Plan:
        errors = self.xp.where(possible, self.xp.nan_to_num(errors, nan=1e30, posinf=1e30), np.inf)
        return trees.take(plans, self.xp.argmin(errors))
