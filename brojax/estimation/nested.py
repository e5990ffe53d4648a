"""The nested estimator with its bias removed, on independent replicates that show its error.

A replicate has n scenarios of m runs. Its risk is off by terms of order 1/m and 1/n. On half the
runs, or half the scenarios, the matching term doubles, so the differences remove both (the
jackknife). Each is a weighted sum over scenarios, which serves for gradients as for values.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Bool, Int
from brojax.base.trees import PyTree
from brojax.estimation import weights
from brojax.estimation.plan import Plan, Planner
from brojax.estimation.scenarios import FEW, ScenarioSampler
from brojax.estimation.statistics import Statistics, Weighed, analyze
from brojax.estimation.weights import RANKS, DrawCount
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.risks import Mean, MeanVariance, Risk, terms_of
from brojax.simulation.cells import Cells
from brojax.simulation.kernel import Kernel

# The jackknife's views of a sample: all of it, each half of its runs, and of its scenarios.
# Each has one of three tables of values, and a band for VaR that is wider on half the scenarios.
_TABLES, _BANDS = (0, 1, 2, 0, 0), (1, 1, 1, 2**0.25, 2**0.25)
_BAND = 1.5  # The factor on VaR's bandwidth. The kernel's small bias allows a wide one.
_FRESH = 16  # The most fresh draws for each scenario. They are otherwise as many as its runs.


class Sample(NamedTuple):
    """Scenarios and noise, to be used at any decision."""

    plan: Plan
    seed: Int
    thetas: PyTree  # Fresh draws, or None for the posterior's own.
    scenarios: Array  # Indices into those, by replicate.
    masses: Array


class NestedEstimator:
    """Draws samples, and estimates the planner's risks on them.

    Args:
        signs: For each output, −1 if its low side is the bad one.
    """

    def __init__(
        self, kernel: Kernel, posterior: Posterior, planner: Planner, signs: Sequence[int] = (1,)
    ) -> None:
        self.kernel, self.xp, self.planner = kernel, kernel.xp, planner
        self.signs, self.sampler = np.array(signs), ScenarioSampler(kernel, posterior, ordered=True)
        weighted = posterior.weights is not None and not planner.single
        self.draws = DrawCount(planner.size, posterior.effective_size() if weighted else None)
        self.alike: dict[
            Hashable, list[int]
        ] = {}  # Outputs with the same risk are weighed at once.
        for output, risk in enumerate(planner.risks):
            leaves, structure = jax.tree.flatten(risk)
            values = (leaf if isinstance(leaf, float) else id(leaf) for leaf in leaves)
            self.alike.setdefault((structure, *values), []).append(output)

    def blank(self, seed: Int) -> Sample:
        """With the structure of a sample, and in a trace its shapes."""
        xp, planner, thetas = self.xp, self.planner, None
        shape = xp.room(1, planner.replicates), xp.room(1, planner.scenarios)
        if self.sampler.size is None:
            count = xp.room(1, planner.replicates * planner.pool)
            thetas = jax.tree.map(lambda v: xp.zeros((count, *v.shape), v.dtype), self.kernel.theta)
        return Sample(planner.prior, seed, thetas, xp.zeros(shape, int), xp.zeros(shape))

    def draw(
        self, plan: Plan, seed: Int, x: Array, width: Array | None = None, active: Bool = True
    ) -> Sample:
        """Choose scenarios. With a pilot, most are those that matter to the risk at `x`."""
        xp, planner = self.xp, self.planner
        replicates = xp.room(plan.replicates, planner.replicates)
        wanted = xp.maximum(plan.candidates, xp.minimum(2 * plan.runs, _FRESH) * plan.scenarios)
        pool = self.sampler.pool(seed, replicates, xp.minimum(wanted, planner.pool), planner.pool)
        rows, thetas = np.arange(replicates)[:, None], None if self.sampler.size else pool.thetas

        def evenly(count: Int, capacity: int) -> Array:
            number = np.arange(xp.room(count, capacity))
            return self.sampler.stratified(pool, number, count, seed, rows, number)

        index = evenly(plan.scenarios, planner.scenarios)
        number = np.arange(index.shape[1])
        masses = xp.broadcast_to((number < plan.scenarios) / plan.scenarios, index.shape)
        if pool.ends is not None and planner.scenarios == planner.size:
            # Where every draw is used, each has its own weight.
            exhaustive, draw = plan.scenarios == pool.size, xp.minimum(number, pool.size - 1)
            index = xp.where(exhaustive, pool.order[0, draw], index)
            masses = xp.where(exhaustive, self.sampler.masses()[draw], masses)
        focused = active & (plan.pilot > 0)

        def focus(_: tuple[Array, Array]) -> tuple[Array, Array]:
            """Rank candidates by a few shared runs, and stratify by rank, finely in the tail."""
            candidates = evenly(plan.candidates, planner.candidates)
            pilot = Plan(plan.replicates, plan.candidates, plan.pilot, True)
            sample = Sample(pilot, ~seed, thetas, candidates, masses)
            values = self._sums(sample, x, width, focused, 1, self.kernel.strip)[0, ..., 0, 0]
            known = np.arange(candidates.shape[1]) < plan.candidates
            order = xp.argsort(xp.where(known, values, np.inf), 1)
            edges = xp.interp(
                (number + np.arange(2)[:, None]) / plan.scenarios, planner.focus, RANKS + 0
            )
            ranks = edges[0] + (edges[1] - edges[0]) * self.sampler.uniform(~seed, rows)
            chosen = xp.minimum(xp.as_int(ranks * plan.candidates), plan.candidates - 1)
            index = candidates[rows, order[rows, chosen]]
            return index, xp.broadcast_to(edges[1] - edges[0], index.shape)

        if planner.can_focus:
            index, masses = xp.when(focused, focus, (index, masses))
        return Sample(plan, seed, thetas, index, masses)

    def estimate(
        self, sample: Sample, x: Array, width: Array | None = None, active: Bool = True
    ) -> Statistics:
        """Each output's risk at a raveled decision, and its gradient.

        With a row of `x` for each of several decisions, the first axis is by output and then row.
        """
        xp, planner, plan = self.xp, self.planner, sample.plan
        # Shared noise is drawn once for a strip of scenarios. The result is the same either way.
        strip = self.kernel.strip_for(plan.scenarios, plan.size)
        fewest = self.kernel.fewest
        stripped = plan.shared & (plan.scenarios >= fewest)
        ways = [(strip, stripped), (1, ~stripped)]
        if strip == 1 or True not in planner.modes or planner.scenarios < fewest:
            ways = [(1, np.True_)]
        parts = [
            self._sums(sample, x, width, active & wanted, 2, strip)
            for strip, wanted in ways
            if xp.traced or wanted
        ]
        sums = sum(parts[1:], parts[0])
        count = len(x) if x.ndim > 1 else 1
        signs = self.signs.repeat(count)[:, None, None, None, None]
        tables = self.kernel.halves(sums, 2 * plan.runs) * signs
        groups = [
            (count * np.c_[alike] + np.arange(count)).ravel() for alike in self.alike.values()
        ]
        risks = [planner.risks[alike[0]] for alike in self.alike.values()]
        found = [
            self._jackknife(sample, risk, tables[group])
            for risk, group in zip(risks, groups, strict=True)
        ]
        if len(found) > 1:
            order = np.argsort(np.concatenate(groups))
            found = [jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *found)]
        return self._padded(found[0])

    def _padded(self, found: Statistics) -> Statistics:
        """With zeros for replicates that the plan left out, so that shapes never change."""
        missing = self.planner.replicates - found.deviations.shape[1]
        if not missing:
            return found
        deviations, scatter = (
            np.concatenate([table, np.zeros((len(table), missing, table.shape[2]))], 1)
            for table in (found.deviations, found.scatter)
        )
        return found._replace(deviations=deviations, scatter=scatter)

    def _jackknife(self, sample: Sample, risk: Risk, table: Array) -> Statistics:
        """From means by output, replicate, scenario, half and column."""
        xp, plan, size, masses = self.xp, sample.plan, self.planner.size, sample.masses
        if self.planner.single:
            table, masses = self._single_runs(table, masses)
        first, second = table[..., 0, :], table[..., 1, :]
        whole, noise = (first + second) / 2, (first - second) / 2
        rows, number = np.arange(len(masses))[:, None], np.arange(masses.shape[1])
        exhaustive = xp.equal(plan.scenarios, size or 0)

        ranked = xp.real(plan.replicates * xp.maximum(plan.scenarios, plan.candidates))
        band = _BAND * weights.bandwidth(ranked, self.kernel.gradient)
        band = xp.where(exhaustive & (not self.kernel.gradient or (size or 0) <= FEW), 0, band)

        # Each side takes one scenario from each pair of strata, and gives it the mass of both.
        paired = masses + masses[:, np.minimum(number ^ 1, len(number) - 1)]
        chance = self.sampler.uniform(sample.seed, rows, number // 2, 1)
        sides = (
            xp.where(
                exhaustive, masses, paired * (xp.where(half, chance, 1 - chance) * paired < masses)
            )
            for half in (number % 2 == 0, number % 2 == 1)
        )
        tables, shares = xp.stack([whole, first, second]), xp.stack([masses] * 3 + [*sides])
        order = weights.ranking(xp, risk, tables[..., 0])
        tables, order = trees.take((tables, order), np.array(_TABLES))
        values, slopes = weights.weigh(
            xp,
            risk,
            tables[..., 0],
            shares[:, None],
            band * np.reshape(_BANDS, (-1, 1, 1, 1)),
            self.draws,
            order,
        )
        views = xp.concatenate([values[..., None], xp.vecmat(slopes, tables[..., 1:])], -1)
        inner = views[0] - (views[1] + views[2]) / 2
        outer = ~exhaustive * (views[0] - (views[3] + views[4]) / 2)

        signs = xp.sign(self.sampler.uniform(sample.seed, rows, number, 2) - 0.5)
        contrast = ~exhaustive * (slopes[3] - slopes[4]) / 2
        weighed = Weighed(whole, noise, masses, slopes[0], contrast, signs)
        biased = not all(type(term) in (Mean, MeanVariance) for _, term in terms_of(risk))
        found = analyze(xp, weighed, views[0] + inner + outer, outer, plan.replicates, biased)
        if not biased:
            return found
        values = xp.sort(xp.where(masses[0] > 0, whole[:, 0, :, 0], np.nan))
        ties = (values[:, 1:] == values[:, :-1]).sum(1)
        return found._replace(tied=xp.real(2 * ties >= (masses[0] > 0).sum()))

    def _single_runs(self, table: Array, masses: Array) -> tuple[Array, Array]:
        """Make each half, which is one run, a scenario with no noise."""
        xp, masses = self.xp, self.xp.repeat(masses / 2, 2, 1)
        table = table.reshape(len(table), *masses.shape, -1)
        if table.shape[-1] > 1 + self.kernel.dimension:
            # A jump moves a run across the tail's edge, so each probe is ranked on its own.
            ranked = xp.where(masses[..., None] > 0, table, np.inf)
            above, below = xp.split(xp.sort(ranked[..., 1:], 2), 2, -1)
            ranks = xp.argsort(xp.argsort(ranked[..., :1], 2), 2)
            slopes = xp.take_along_axis(above - below, ranks, 2)
            table = xp.concatenate([table[..., :1], xp.where(masses[..., None] > 0, slopes, 0)], -1)
        return xp.stack([table, table], 3), masses

    def _sums(
        self, sample: Sample, x: Array, width: Array | None, active: Bool, halves: int, strip: int
    ) -> Array:
        """By output and decision, replicate, scenario and half. Halves have independent noise."""
        xp, plan, (replicates, room) = self.xp, sample.plan, sample.scenarios.shape
        strips = -(-room // strip)
        index = sample.scenarios[:, np.minimum(np.arange(strips * strip), room - 1)]
        replicate, half, number = np.ogrid[:replicates, :halves, :strips]
        among = xp.where(plan.shared, 0, number), xp.where(plan.shared, 1, plan.scenarios)
        used = active & (replicate < plan.replicates) & (number * strip < plan.scenarios)
        points = x.reshape(-1, x.shape[-1])
        cells = Cells(
            points,
            np.arange(len(points)).reshape(-1, 1, 1, 1),
            self.sampler.draws if sample.thetas is None else sample.thetas,
            index.reshape(replicates, 1, strips, strip),
            NoiseIndex(2 * replicate + half, *among, 0, plan.runs),
            used * plan.runs,
        )
        sums = self.kernel.sums(cells, sample.seed, width)
        sums = sums.reshape(-1, halves, strips * strip, *sums.shape[-2:])[:, :, :room]
        sums = xp.where(np.arange(room)[:, None, None] < plan.scenarios, sums, 0)
        return sums.transpose(3, 0, 2, 1, 4).reshape(-1, replicates, room, halves, sums.shape[-1])
