"""How to divide runs among replicates, scenarios and inner runs, and whether to share noise.

The last sample's variances are scaled to each candidate division, its bias is predicted as if the
values were normal, and the division with the least squared error wins.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brojax import trees
from brojax.arrays import Array, Host
from brojax.risks import Risk, WorstCase, has_term, is_linear
from brojax.sampling import weights
from brojax.sampling.weights import RANKS
from brojax.simulation.kernel import Kernel

_RUNS = np.unique([1, *(lead << shift for lead in (2, 3) for shift in range(24))])
_NUMBERS = 2**22  # The most that a table of scenarios may hold, so that memory stays flat.
_MARGIN = 1.6  # A pilot's ranks are trusted to within this factor in their odds.
_EVERYWHERE = 0.2  # The share of scenarios that ignore the pilot, in case it misleads.
_PILOT = 16  # A pilot has one run for this many of the main sample.
_RATE = 1.25  # Evenly spread samples shrink a variance faster than 1/n. This is a cautious power.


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


class Finding(NamedTuple):
    """What a sample says. The last axis has the risk, and then its gradient."""

    estimate: Array  # NaN if any run was not finite.
    deviations: Array  # Of the replicates, scaled so that their squares sum to its variance.
    bias: Array  # What the jackknife leaves.
    scatter: Array  # Like `deviations`, for a single scenario.
    inner: Array  # The variance due to the runs.
    unshared: Array  # The same, if each scenario had noise of its own.
    outer: Array  # The variance due to the scenarios.
    excess: Array  # Over the mean.
    noise: Array  # Covariances with the value: of a scenario's noise, and of the part not shared.
    between: Array  # The variance of the scenarios' true values.
    support: Array  # How many of a replicate's scenarios the risk effectively rests on.
    share: Array  # What share of the posterior it rests on.

    @classmethod
    def blank(cls, xp: Host, replicates: int, columns: int) -> "Finding":
        """Zeros of the right shapes, for a loop to start from."""
        row, table, number = xp.zeros(columns), xp.zeros((replicates, columns)), xp.zeros(())
        return cls(row, table, row, table, *[row] * 4, xp.zeros((2, columns)), *[number] * 3)


def jackknifed(ratio: Any, power: Any) -> Any:
    """What the jackknife makes of the distortion (1 + ratio)^power."""
    return 2 * (1 + ratio) ** power - (1 + 2 * ratio) ** power


class Planner:
    """Plans the samples of one task.

    Attributes:
        replicates, scenarios, candidates, pool: The most of each that a sample can have.
        least: The runs of the smallest sample.
        focus: The share of a focused sample's scenarios that lie below each of `RANKS`.
    """

    def __init__(
        self,
        kernel: Kernel,
        size: int | None,
        risk: Risk,
        runs: int,
        shared: bool | None,
        replicates: int = 8,
    ) -> None:
        self.xp = xp = kernel.xp
        self.size, self.replicates, self.linear = size, replicates, is_linear(risk)
        self.modes = (
            [bool(shared)]
            if shared is not None
            else [False] + [True] * (not self.linear and size != 1)
        )
        room = _NUMBERS // (replicates * 2 * (1 + kernel.dimension * kernel.gradient))
        most = min(max(min(int(32 * math.sqrt(runs)) // replicates, room), 64), 2**14)
        most = min(most, weights.LONGEST) if weights.is_custom(risk) else most
        drawn = max(_NUMBERS // (replicates * trees.size(kernel.theta)), 64)
        self.pool = size or min(8 * most, drawn)
        self.census = has_term(risk, WorstCase)
        if self.census and not (size and 32 * size <= runs):
            raise ValueError(
                f"WorstCase looks at every draw, and this budget allows {runs // 32:,}. Raise the "
                "budget, or use fewer draws: Posterior(posterior.sample(key, n))."
            )
        self.scenarios = self.pool if self.census else min(most, self.pool)
        self.candidates = min(4 * most, self.pool)
        self.fewest = (
            self.scenarios if self.census else min(self.scenarios, 2 if self.linear else 8)
        )
        self.least = 2 * self.fewest * 2
        self.can_focus = weights.is_spectral(risk) and not (self.linear or self.census or size == 1)

        masses = np.diff(RANKS)
        self.share = 1 / xp.maximum(xp.sum(weights.profile(xp, risk) ** 2 / masses), 1)
        shifted = (RANKS * odds / (RANKS * odds + 1 - RANKS) for odds in (_MARGIN, 1, 1 / _MARGIN))
        density = xp.stack(
            [xp.ratio(weights.profile(xp, risk, u), np.diff(u)) for u in shifted]
        ).max(0)
        density = _EVERYWHERE + (1 - _EVERYWHERE) * xp.ratio(density, xp.sum(density * masses))
        self.focus = xp.cumsum(xp.append(0, density * masses))
        self.gain = 1 / xp.sum(weights.profile(xp, risk) ** 2 / masses / density) / self.share

    def first(self, runs: Any) -> Plan:
        """A plan from no knowledge: about as many scenarios in the tail as runs in each."""
        plans, possible = self._options(runs, False)
        balance = self.xp.abs(self.xp.log(plans.scenarios * self.share / (2 * plans.runs)))
        return self._best(plans, possible, balance + 100 * (plans.shared != self.modes[-1]))

    def next(self, runs: Any, last: Plan, found: Finding, metric: Array, focus: Any) -> Plan:
        """The plan of at most `runs` runs with the least squared error, weighted by `metric`."""
        xp = self.xp
        plans, possible = self._options(runs, focus)
        total = xp.sum(found.deviations**2, 0) @ metric
        inner, outer = (xp.clip(v @ metric, total / 16, total) for v in (found.inner, found.outer))
        unshared = xp.where(last.shared, found.unshared @ metric, inner)

        def effective(plan: Plan) -> Array:
            return plan.scenarios * xp.where(plan.pilot > 0, self.gain, 1)

        fewer_runs, fewer = last.runs / plans.runs, effective(last) / effective(plans)
        outer = xp.where(plans.scenarios == (self.size or 0), 0, outer * fewer**_RATE)
        variance = outer + fewer_runs**_RATE * xp.where(
            plans.shared, xp.maximum(inner, unshared * fewer), unshared * fewer
        )
        # A plan that cannot use all the runs is repeated, which leaves its bias as it was.
        spent = xp.real(plans.size + plans.overhead)
        variance *= last.replicates / plans.replicates * xp.sqrt(spent / runs)

        noise = (
            xp.where(plans.shared[:, None], found.noise[1], found.noise[0]) * fewer_runs[:, None]
        )
        root = xp.sqrt(found.between)
        tilt = xp.ratio(found.excess[0], found.between + found.noise[1, 0])

        def excess(times: float) -> Array:
            return xp.ratio(
                (found.excess + tilt * times * noise) * root,
                xp.sqrt(found.between + times * noise[:, :1]),
            )

        bias = (2 * excess(1) - excess(2) - excess(0)) ** 2 @ metric
        bias += outer * last.replicates * (fewer / found.support) ** 3
        # A sample that has lost its own noise says nothing, so ties keep the present balance.
        balance = xp.abs(xp.log(fewer / fewer_runs)) + (plans.shared != last.shared)
        best = self._best(
            plans,
            possible & (plans.shared <= last.shared),
            xp.where(total > 0, (variance + bias) / total, balance),
        )
        return best

    def is_focused(self, plan: Plan, found: Finding) -> Array:
        """Whether a pilot, if there was one, put more scenarios in the tail than it cost."""
        return (plan.pilot == 0) | (
            found.support * plan.size > found.share * plan.scenarios * (plan.size + plan.overhead)
        )

    def _options(self, total: Any, focus: Any) -> tuple[Plan, Array]:
        xp = self.xp
        grid = np.meshgrid(_RUNS, self.modes, [False] + [True] * self.can_focus)
        runs, shared, focused = (xp.asarray(axis.ravel()) for axis in grid)
        total = xp.real(xp.maximum(total, self.least))
        enough = xp.clip(1 / self.share, self.fewest, self.scenarios)
        replicates = xp.floor(xp.clip(total / (4 * enough), 2, self.replicates))
        pilot, each = focused * -(-2 * runs // _PILOT), xp.floor(total / replicates)
        scenarios = xp.minimum(xp.floor(each / (2 * runs + pilot * self.gain)), self.scenarios)
        census = scenarios == (self.size or 0)
        scenarios -= scenarios % 2 * ~census
        candidates = focused * xp.minimum(xp.floor(scenarios * self.gain), self.candidates)
        possible = (scenarios >= self.fewest) & (~focused | focus & ~census & (runs >= 4))
        scenarios = xp.maximum(scenarios, self.fewest)
        runs = xp.where(possible, runs, 1)
        counts = map(xp.whole, (xp.broadcast_to(replicates, runs.shape), scenarios, runs))
        return Plan(*counts, shared, xp.whole(candidates), pilot), possible

    def _best(self, plans: Plan, possible: Array, errors: Array) -> Plan:
        errors = self.xp.where(possible, self.xp.nan_to_num(errors, nan=1e30, posinf=1e30), np.inf)
        return trees.take(plans, self.xp.argmin(errors))
