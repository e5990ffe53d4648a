"""How to divide runs among replicates, scenarios and inner runs, and whether to share noise.

The last sample's variances are scaled to each candidate division, its bias is predicted as if the
values were normal, and the division with the least squared error wins. How many runs a sample gets
in all is the search's choice: see `search/sizes.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Bool, Float, Int
from brojax.estimation import weights
from brojax.estimation.scenarios import FEW
from brojax.estimation.statistics import LEAST_PART, Statistics
from brojax.estimation.weights import RANKS
from brojax.posteriors import Posterior
from brojax.risks import Risk, WeightedSum, WorstCase, has_term, is_linear, of_outcomes, terms_of
from brojax.simulation.kernel import Kernel

REPLICATES = 8  # They show an error to within a quarter, and leave each enough scenarios.

# What a sample may hold. Under `jit` these sizes are those of its arrays.
_NUMBERS = 2**22  # In a table of scenarios, so that memory stays flat.
_FEWEST_HELD, _MOST_HELD = 64, 2**14  # Scenarios in a replicate. Noise is stratified over no more.
_LOPSIDED = 64  # Scenarios are at most this many times √runs, where they would equal the runs each.
_TRACED_RUNS = 24  # A trace sorts tables of full size, so it holds one scenario for so many runs.
_POOL = 8  # Fresh draws for each scenario of the largest sample, to stratify over.
_CANDIDATES = 4  # Draws that a pilot ranks for each such scenario, to find the tail among them.
_WORST_CASE_RUNS = 32  # For each draw: two replicates of two halves, measured eight times.
_SHORT = 32  # So few draws are a list of scenarios, and are all used if the runs allow.

# The pilot, which ranks candidates so that most scenarios come from the risk's tail.
_MARGIN = 1.6  # Its ranks are trusted to within this factor in their odds.
_EVERYWHERE = 0.2  # The share of scenarios that ignore it, in case it misleads.
_PILOT = 16  # It has at least one run for this many of the main sample.
_SHARP = 0.5  # The most variance that may reorder its ranks, as a share of that between scenarios.
_RETRY = 8.0  # The factor on its runs after it failed, which cuts their noise to about a third.

# The choice.
_RUNS = np.unique([1, *(lead << shift for lead in (2, 3) for shift in range(24))])  # 1, 2, 3, 4, 6…
_RUN_RATE, _SCENARIO_RATE = 1.5, 1.25  # Stratified variances fall by a power of n from 1 to 3.
_INERTIA = 4  # A plan from a sample of n runs moves only for a gain of about this over √n.
# Before any variance is known, plans are ranked by their faults. These weights put those in order.
_SWITCH, _WASTE = 100, 1000
_UNKNOWN = 1e30  # The error of a possible plan that has none: above all others, but finite.


class Plan(NamedTuple):
    """The shape of a sample."""

    replicates: Int
    scenarios: Int  # In each replicate.
    runs: Int  # In each half of a scenario.
    shared: Bool  # Whether the scenarios of a replicate meet the same noise.
    candidates: Int = 0  # Ranked by a pilot, in each replicate.
    pilot: Int = 0  # The pilot's runs for each candidate.

    @property
    def size(self) -> Int:
        """The runs of one measurement."""
        return self.replicates * self.scenarios * 2 * self.runs

    @property
    def overhead(self) -> Int:
        """The runs of the pilot."""
        return self.replicates * self.candidates * self.pilot


class Planner:
    """Plans the samples of one task.

    Args:
        focus: Whether a pilot may move scenarios into the tail of one decision.

    Attributes:
        risks: One for each of the kernel's outputs.
        single: Whether they are over single runs.
        size: The posterior's number of draws, if each serves at most once in a replicate.
        modes: The kinds of noise to choose from, where True is shared. The last one starts.
        exhaustive: Whether every draw must be used, as under `WorstCase`.
        short: Whether the draws are so few that all should be.
        replicates, scenarios, candidates, pool: The most of each that a sample can have.
        least: The runs of the smallest sample.
        share: The share of the posterior that the risk effectively rests on.
        focus: The share of a focused sample's scenarios that lie below each of `RANKS`.
        gain: How many plain scenarios a focused one is worth.
    """

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risks: Sequence[Risk],
        runs: int,
        shared: bool | None,
        replicates: int = REPLICATES,
        focus: bool = True,
    ) -> None:
        self.xp, self.strip, self.replicates = kernel.xp, kernel.strip, replicates
        self.risks, self.single = of_outcomes(risks)
        risk = WeightedSum(tuple(term for each in self.risks for term in terms_of(each)))
        self.size, self.linear = posterior.size, is_linear(risk)
        if self.single:  # Each run has noise of its own, and a draw may serve many.
            self.size, shared = None, False
        if shared is not None:
            self.modes = [bool(shared)]
        else:  # Sharing steadies the scenarios' order, and is no use where that does not matter.
            self.modes = [False] if self.linear or self.size == 1 else [False, True]
        self._set_capacities(kernel, posterior, risk, runs)

        one_tail = len(risks) == 1 and weights.is_spectral(risk) and not self.linear
        sampled = not (self.exhaustive or self.short or self.single or self.size == 1)
        self.can_focus = focus and one_tail and sampled
        self._set_focus(risk)
        counts = 1 if self.single else _RUNS[: max(np.searchsorted(_RUNS, runs), 1)]
        grid = np.meshgrid(counts, self.modes, [False, True] if self.can_focus else [False])
        self._choices = [self.xp.asarray(axis.ravel()) for axis in grid]

    def _set_capacities(self, kernel: Kernel, posterior: Posterior, risk: Risk, runs: int) -> None:
        size, replicates = self.size, self.replicates
        row = 2 * len(self.risks) * (1 + kernel.dimension * kernel.gradient)
        wanted = runs // 2 if self.single else int(_LOPSIDED * math.sqrt(runs))
        if self.xp.traced and not self.single:
            wanted = min(wanted, runs // _TRACED_RUNS)
        most = min(wanted // replicates, _NUMBERS // (replicates * row))
        most = min(max(most, _FEWEST_HELD), _MOST_HELD)
        if weights.is_custom(risk):
            most = min(most, weights.LONGEST // (1 + self.single))
        drawn = max(_NUMBERS // (replicates * trees.size(kernel.theta)), _FEWEST_HELD)
        self.pool = size or min(_POOL * most, drawn)
        self.exhaustive = has_term(risk, WorstCase)
        if self.exhaustive and not (size and _WORST_CASE_RUNS * size <= runs):
            raise ValueError(
                "WorstCase looks at every draw, and this budget allows "
                f"{runs // _WORST_CASE_RUNS:,}. Raise the budget, or use fewer draws: "
                "Posterior(posterior.sample(key, n))."
            )
        self.short = bool(size) and self.pool <= (_SHORT if posterior.weights is None else FEW)
        most = max(most, self.pool * self.short)
        self.scenarios = self.pool if self.exhaustive else min(most, self.pool)
        self.candidates = min(_CANDIDATES * most, self.pool)
        # The jackknife needs a pair of scenarios, and a tail needs a few in each half.
        fewest = 2 if self.linear else 8
        self.fewest = self.scenarios if self.exhaustive else min(self.scenarios, fewest)
        self.least = 2 * self.fewest * 2  # Two replicates, and two halves of one run.

    def _set_focus(self, risk: Risk) -> None:
        """Sample ranks in proportion to the risk's weight on them, as in importance sampling."""
        xp, masses = self.xp, np.diff(RANKS)
        squares = weights.profile(xp, risk) ** 2 / masses
        self.share = 1 / xp.maximum(xp.sum(squares), 1)
        shifted = (RANKS * odds / (RANKS * odds + 1 - RANKS) for odds in (_MARGIN, 1, 1 / _MARGIN))
        densities = [xp.ratio(weights.profile(xp, risk, u), np.diff(u)) for u in shifted]
        density = xp.stack(densities).max(0)
        density = _EVERYWHERE + (1 - _EVERYWHERE) * xp.ratio(density, xp.sum(density * masses))
        self.focus = xp.cumsum(xp.append(0, density * masses))
        self.gain = 1 / xp.sum(squares / density) / self.share

    @property
    def prior(self) -> Plan:
        """The balance to keep with no knowledge: as many scenarios in the tail as runs in each."""
        return Plan(2, self.xp.as_int(self.xp.round(2 / self.share)), 1, np.bool_(self.modes[-1]))

    def next(self, runs: Float, last: Plan, found: Statistics, metric: Array, pilot: Float) -> Plan:
        """The plan of at most `runs` runs with the least squared error in one output's columns.

        Args:
            found: That output's statistics under the `last` plan.
            metric: The weight of each column.
            pilot: The runs that a pilot would need for each candidate.
        """
        xp = self.xp
        plans, possible = self._options(runs, pilot)
        total = xp.sum(found.deviations**2, 0) @ metric
        outer = xp.clip(found.outer @ metric, total * LEAST_PART, total)
        inner = xp.clip(xp.maximum(found.inner @ metric, total - outer), total * LEAST_PART, total)
        unshared = xp.where(last.shared, found.unshared @ metric, inner)

        def effective(plan: Plan) -> Array:
            return plan.scenarios * xp.where(plan.pilot > 0, self.gain, 1)

        fewer_runs, fewer = last.runs / plans.runs, effective(last) / effective(plans)
        outer = xp.where(plans.scenarios == (self.size or 0), 0, outer * fewer**_SCENARIO_RATE)
        rate = _RUN_RATE if self.linear else 1  # Only equal weights keep scenarios stratified.
        inner = xp.maximum(inner * plans.shared, unshared * fewer**rate) * fewer_runs**_RUN_RATE
        # A plan that cannot use all the runs is repeated, which leaves its bias as it was.
        repeated = xp.sqrt((plans.size + plans.overhead) / runs)
        variance = (inner + outer) * last.replicates / plans.replicates * repeated
        noise = xp.where(xp.asarray(plans.shared)[:, None], found.reordering, found.noise)
        bias = found.inner_bias(xp, noise * xp.asarray(fewer_runs)[:, None]) ** 2 @ metric
        # The jackknife over k scenarios in the tail leaves a bias that falls faster than 1/k.
        bias += outer * last.replicates * (fewer / found.support) ** 3

        # The less the last sample can tell, the more is its balance kept.
        tilt, switch = xp.log(fewer / fewer_runs) ** 2, plans.shared != last.shared
        errors = xp.log(variance + bias) + _INERTIA * (tilt + switch) / xp.sqrt(last.size)
        # A posterior of few draws would otherwise favour plans that leave half the runs unused.
        wasteful = plans.size <= xp.where(possible, plans.size, 0).max() // 2
        errors = xp.where(total > 0, errors, tilt + _SWITCH * switch + _WASTE * wasteful)

        # What sharing would do cannot be told from independent noise, so the change is one-way.
        # Values that tie are far from normal, and only shared noise keeps their order.
        kept = last.shared & (found.tied > 0.5)
        possible &= (plans.shared <= last.shared) & (plans.shared >= kept)
        errors = xp.where(possible, xp.nan_to_num(errors, nan=_UNKNOWN, posinf=_UNKNOWN), np.inf)
        return trees.take(plans, xp.argmin(errors))

    def pilot_runs(self, known: Array, last: Plan, found: Statistics) -> Array:
        """The runs that a pilot needs in order to rank scenarios. `known` is NaN at first."""
        xp = self.xp
        needed = 2 * last.runs * xp.ratio(found.reordering[0], found.between) / _SHARP
        known = xp.where(last.shared | xp.isnan(known), needed, known)
        # A pilot has failed if it put fewer scenarios in the tail than its runs would have.
        unfocused = found.share * last.scenarios * (last.size + last.overhead)
        failed = (found.support * last.size < unfocused) & (last.pilot > 0)
        return xp.where(failed, _RETRY * last.pilot, known)

    def _options(self, total: Float, pilot: Float) -> tuple[Plan, Array]:
        """A plan for each choice of runs, noise and pilot, and which of them are possible."""
        xp, (runs, shared, focused) = self.xp, self._choices
        total = xp.real(xp.maximum(total, self.least))
        enough = xp.clip(1 / self.share, self.fewest, self.scenarios)  # To have one in the tail.
        enough = xp.maximum(enough, self.short * self.pool / 2)
        # Each replicate gets at least four runs for each of those scenarios, if two can.
        replicates = xp.floor(xp.clip(total / (4 * enough), 2, self.replicates))
        pilot = xp.where(focused, xp.ceil(xp.maximum(2 * runs / _PILOT, pilot)), 0)
        scenarios = xp.floor(total / replicates / (2 * runs + pilot * self.gain))
        scenarios = xp.minimum(scenarios, self.scenarios)
        exhaustive = scenarios == (self.size or 0)
        # Scenarios come in pairs for the jackknife, and fill the kernel's strips.
        unit = xp.where(shared & (scenarios > self.strip), max(self.strip // 2, 2), 2)
        scenarios -= scenarios % unit * ~exhaustive
        possible = (scenarios >= self.fewest) & ~(focused & exhaustive)
        if self.short:
            possible &= exhaustive | ~(possible & exhaustive).any()
        candidates = focused * xp.minimum(xp.floor(scenarios * self.gain), self.candidates)
        counts = xp.broadcast_arrays(replicates, scenarios, runs, candidates, pilot)
        replicates, scenarios, runs, candidates, pilot = (
            xp.as_int(xp.where(possible, count, 1)) for count in counts
        )
        return Plan(replicates, scenarios, runs, shared, candidates, pilot), possible
