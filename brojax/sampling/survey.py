"""The nested estimator with its bias removed, on independent replicates that show its error.

A replicate has n scenarios of m runs. Its risk is off by terms of order 1/m and 1/n. On half the
runs, or half the scenarios, the matching term doubles, so the differences remove both (the
jackknife). Each is a weighted sum over scenarios, which serves for gradients as for values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from brojax import trees
from brojax.arrays import Array
from brojax.posterior import Posterior
from brojax.rewrites.spread import Place
from brojax.risks import Mean, MeanVariance, Risk
from brojax.sampling import weights
from brojax.sampling.finding import Cells, Finding, analyze, summed
from brojax.sampling.plan import Plan, Planner
from brojax.sampling.scenarios import FEW, Source
from brojax.sampling.weights import RANKS, Ranking
from brojax.simulation.kernel import Kernel, Lanes
from brojax.trees import PyTree


class Sample(NamedTuple):
    """Scenarios and noise, to be used at any decision."""

    plan: Plan
    seed: Any
    thetas: PyTree
    index: Array  # Into `thetas`, by replicate and scenario.
    masses: Array


class Surveyor:
    """Draws samples, and measures the planner's risks on them.

    Args:
        signs: For each output, −1 if its low side is the bad one.
    """

    def __init__(
        self, kernel: Kernel, posterior: Posterior, planner: Planner, signs: Sequence[int] = (1,)
    ) -> None:
        self.kernel, self.xp, self.planner, self.signs = kernel, kernel.xp, planner, signs
        self.source = Source(kernel, posterior, ordered=True)

    def draw(self, plan: Plan, seed: Any, x: Array, width: Array = None) -> Sample:
        """Choose scenarios. With a pilot, most are those that matter to the risk at `x`."""
        xp, planner = self.xp, self.planner
        replicates = xp.room(plan.replicates, planner.replicates)
        wanted = xp.maximum(plan.candidates, xp.minimum(2 * plan.runs, 16) * plan.scenarios)
        pool = self.source.pool(seed, replicates, xp.minimum(wanted, planner.pool), planner.pool)
        rows = xp.arange(replicates)[:, None]

        def evenly(count: Any, capacity: int) -> Array:
            number = xp.arange(xp.room(count, capacity))
            return pool.pick(xp, (number + self.source.uniform(seed, rows, number)) / count)

        index = evenly(plan.scenarios, planner.scenarios)
        number = xp.arange(index.shape[1])
        masses = xp.broadcast_to((number < plan.scenarios) / plan.scenarios, index.shape)
        if pool.ends is not None and planner.scenarios == planner.size:
            # Where every draw is used, each has its own weight.
            census, own = plan.scenarios == pool.size, xp.minimum(number, pool.size - 1)
            index = xp.where(census, pool.order[:, own], index)
            masses = xp.where(census, self.source.masses()[own], masses)

        def focus(_: Any) -> tuple[Array, Array]:
            """Rank candidates by a few shared runs, and stratify by rank, finely in the tail."""
            candidates = evenly(plan.candidates, planner.candidates)
            pilot = Plan(plan.replicates, plan.candidates, plan.pilot, True)
            values = self._halves(Sample(pilot, ~seed, pool.thetas, candidates, None), x, width, 1)
            known = xp.arange(candidates.shape[1]) < plan.candidates
            order = xp.argsort(xp.where(known, values[0, ..., 0, 0], np.inf), 1)
            edges = xp.interp(
                (number + xp.arange(2)[:, None]) / plan.scenarios, planner.focus, RANKS
            )
            ranks = edges[0] + (edges[1] - edges[0]) * self.source.uniform(~seed, rows)
            chosen = xp.minimum(xp.whole(ranks * plan.candidates), plan.candidates - 1)
            index = candidates[rows, order[rows, chosen]]
            return index, xp.broadcast_to(edges[1] - edges[0], index.shape)

        if planner.can_focus:
            index, masses = xp.when(plan.pilot > 0, focus, (index, masses))
        return Sample(plan, seed, pool.thetas, index, masses)

    def measure(self, sample: Sample, x: Array, width: Array = None, count: Any = None) -> Finding:
        """The risk at a raveled decision, and its gradient, from all or `count` replicates."""
        return self._findings(sample, x, width, count)[0]

    def measure_all(
        self, sample: Sample, x: Array, width: Array = None, count: Any = None
    ) -> Finding:
        """The same for every output, on a leading axis."""
        findings = self._findings(sample, x, width, count)
        return jax.tree.map(lambda *parts: self.xp.stack(parts), *findings)

    def _findings(self, sample: Sample, x: Array, width: Array, count: Any) -> list[Finding]:
        if count is not None:
            sample = sample._replace(plan=sample.plan._replace(replicates=count))
        tables = zip(self.planner.risks, self.signs, self._halves(sample, x, width, 2), strict=True)
        return [
            self._finding(sample, risk, table if sign > 0 else -table)
            for risk, sign, table in tables
        ]

    def _finding(self, sample: Sample, risk: Risk, table: Array) -> Finding:
        xp, plan, size, masses = self.xp, sample.plan, self.planner.size, sample.masses
        if self.planner.single:
            table, masses = self._single_runs(table, masses)
        first, second = xp.moveaxis(table, 2, 0)
        whole, noise = (first + second) / 2, (first - second) / 2
        rows, number = xp.arange(len(masses))[:, None], xp.arange(masses.shape[1])
        census = xp.equal(plan.scenarios, size or 0)

        # A gradient needs a band of scenarios around the quantile, and a value hardly does.
        power = 0.25 if self.kernel.gradient else 0.5
        band = (
            1.5 * xp.real(plan.replicates * xp.maximum(plan.scenarios, plan.candidates)) ** -power
        )
        band = xp.where(census & (not self.kernel.gradient or (size or 0) <= FEW), 0, band)

        def view(table: Array, ranking: Ranking, masses: Array, band: Any) -> tuple[Array, Array]:
            value, own = weights.weigh(xp, risk, ranking, masses, band, size)
            return xp.concatenate([value[:, None], summed(own, table[..., 1:])], 1), own

        ranking = Ranking.of(xp, risk, whole[..., 0])
        plain, own = view(whole, ranking, masses, band)
        halved = [
            view(t, Ranking.of(xp, risk, t[..., 0]), masses, band)[0] for t in (first, second)
        ]
        # Each side takes one scenario from each pair of strata, and gives it the mass of both.
        partner = xp.minimum(number ^ 1, len(number) - 1)
        paired, chance = (
            masses + masses[:, partner],
            self.source.uniform(sample.seed, rows, number // 2, 1),
        )
        picks = (
            xp.where(number % 2 == side, chance, 1 - chance) * paired < masses for side in (0, 1)
        )
        (left, left_own), (right, right_own) = (
            view(whole, ranking, xp.where(census, masses, paired * picked), band * 2**0.25)
            for picked in picks
        )
        inner, outer = plain - (halved[0] + halved[1]) / 2, ~census * (plain - (left + right) / 2)
        signs = xp.sign(self.source.uniform(sample.seed, rows, number, 2) - 0.5)
        cells = Cells(whole, noise, masses, own, ~census * (left_own - right_own) / 2, signs)
        biased = not all(type(term) in (Mean, MeanVariance) for _, term in risk._terms())
        found = analyze(xp, cells, plain + inner + outer, outer, plan.replicates, biased)
        values = xp.sort(xp.where(masses[0] > 0, whole[0, :, 0], np.nan))
        ties = xp.sum(xp.diff(values) == 0)
        return found._replace(lumpy=biased & (2 * ties >= xp.sum(masses[0] > 0)))

    def _single_runs(self, table: Array, masses: Array) -> tuple[Array, Array]:
        """Make each half, which is one run, a scenario with no noise."""
        xp, masses = self.xp, self.xp.repeat(masses / 2, 2, 1)
        table = table.reshape(*masses.shape, -1)
        if table.shape[-1] > 1 + self.kernel.dimension:
            # A jump moves a run across the tail's edge, so each probe is ranked on its own.
            ranked = xp.where(masses[..., None] > 0, table, np.inf)
            above, below = xp.split(xp.sort(ranked[..., 1:], 1), 2, -1)
            ranks = xp.argsort(xp.argsort(ranked[..., :1], 1), 1)
            slopes = xp.take_along_axis(above - below, ranks, 1)
            table = xp.concatenate([table[..., :1], xp.where(masses[..., None] > 0, slopes, 0)], -1)
        return xp.stack([table, table], 2), masses

    def _halves(self, sample: Sample, x: Array, width: Array, halves: int) -> Array:
        """Mean rows by output, replicate, scenario and half. Halves have independent noise."""
        xp, plan, (replicates, room) = self.xp, sample.plan, sample.index.shape

        def lanes(lane: Array) -> Lanes:
            group, run = xp.divmod(lane, plan.runs)
            group, half = xp.divmod(group, halves)
            replicate, scenario = xp.divmod(group, plan.scenarios)
            thetas = trees.take(sample.thetas, sample.index[replicate, scenario])
            among = xp.where(plan.shared, 0, scenario), xp.where(plan.shared, 1, plan.scenarios)
            place = Place(2 * replicate + half, *among, run, plan.runs)
            return Lanes(2 * (replicate * room + scenario) + half, x, thetas, place)

        count = plan.replicates * plan.scenarios * halves * plan.runs
        sums = self.kernel.sums(2 * replicates * room, count, sample.seed, lanes, width)
        sums = xp.moveaxis(sums.reshape(replicates, room, 2, len(self.signs), -1), 3, 0)
        return self.kernel.halves(sums, 2 * plan.runs)
