"""The nested estimator with its bias removed, on independent replicates that show its error.

A replicate has n scenarios of m runs. Its risk is off by terms of order 1/m and 1/n. On half the
runs, or half the scenarios, the matching term doubles, so the differences remove both (the
jackknife). Each is a weighted sum over scenarios, which serves for gradients as for values.
"""

from typing import Any, NamedTuple

import numpy as np

from brojax import trees
from brojax.arrays import Array
from brojax.posterior import Posterior
from brojax.rewrites.spread import Place
from brojax.risks import MeanVariance, Risk, is_linear
from brojax.sampling import weights
from brojax.sampling.plan import Finding, Plan, Planner, jackknifed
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
    """Draws samples, and measures a risk on them."""

    def __init__(self, kernel: Kernel, posterior: Posterior, risk: Risk, planner: Planner) -> None:
        self.kernel, self.xp, self.risk, self.planner = kernel, kernel.xp, risk, planner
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

        def focus(_: Any) -> tuple[Array, Array]:
            """Rank candidates by a few shared runs, and stratify by rank, finely where it counts."""
            candidates = evenly(plan.candidates, planner.candidates)
            pilot = Plan(plan.replicates, plan.candidates, plan.pilot, True)
            values = self._halves(Sample(pilot, ~seed, pool.thetas, candidates, None), x, width, 1)
            known = xp.arange(candidates.shape[1]) < plan.candidates
            order = xp.argsort(xp.where(known, values[..., 0, 0], np.inf), 1)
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

    def measure(self, sample: Sample, x: Array, width: Array = None) -> Finding:
        """The risk at a raveled decision, and its gradient if the kernel gives one."""
        xp, plan, size, masses = self.xp, sample.plan, self.source.size, sample.masses
        first, second = xp.moveaxis(self._halves(sample, x, width, 2), 2, 0)
        whole, noise = (first + second) / 2, (first - second) / 2
        rows, number = xp.arange(len(masses))[:, None], xp.arange(masses.shape[1])
        census = plan.scenarios == (size or 0)

        # A gradient needs a band of scenarios around the quantile, and a value hardly does.
        power = 0.25 if self.kernel.gradient else 0.5
        band = (
            1.5 * xp.real(plan.replicates * xp.maximum(plan.scenarios, plan.candidates)) ** -power
        )
        band = xp.where(census & (not self.kernel.gradient or (size or 0) <= FEW), 0, band)

        def view(table: Array, ranking: Ranking, masses: Array, band: Any) -> tuple[Array, Array]:
            value, own = weights.weigh(xp, self.risk, ranking, masses, band, size)
            return xp.concatenate([value[:, None], summed(own, table[..., 1:])], 1), own

        def summed(weights: Array, table: Array) -> Array:
            return (weights[:, None] @ table)[:, 0]

        ranking = Ranking.of(xp, self.risk, whole[..., 0])
        plain, own = view(whole, ranking, masses, band)
        halved = [
            view(t, Ranking.of(xp, self.risk, t[..., 0]), masses, band)[0] for t in (first, second)
        ]
        # Each side takes one scenario from each pair of strata.
        side = (self.source.uniform(sample.seed, rows, number // 2, 1) < 0.5) ^ (number % 2 == 0)
        sides = [masses * (census | (side == which)) for which in (True, False)]
        (left, left_own), (right, right_own) = (
            view(whole, ranking, m / m.sum(1, keepdims=True), band * 2**0.25) for m in sides
        )
        inner, outer = (
            plain - (halved[0] + halved[1]) / 2,
            xp.where(census, 0, plain - (left + right) / 2),
        )

        used, count = rows < plan.replicates, xp.real(plan.replicates)

        def mean(values: Array) -> Array:
            return xp.where(used, values.reshape(len(rows), -1), 0).sum(0) / count

        def local(values: Array) -> Array:
            return summed(xp.ratio(xp.abs(own), xp.abs(own).sum(1, keepdims=True)), values)

        estimates = plain + inner + outer
        estimate = estimates[0] + mean(estimates - estimates[0])
        finite = xp.isfinite(whole).all() & xp.isfinite(estimate).all()
        share = mean(xp.abs(own).sum(1) ** 2 / xp.ratio(own**2, masses).sum(1))[0]
        support = mean(xp.abs(own).sum(1) ** 2 / (own**2).sum(1))[0]
        centred = whole - summed(masses, whole)[:, None]
        reordering = noise - local(noise)[:, None]
        products = [mean(local(part * part[..., :1])) for part in (noise, reordering)]
        spread = mean(summed(masses, xp.abs(centred[..., :1])))[0] ** 2 * (np.pi / 2)
        between = xp.maximum(spread - products[1][0], products[1][0] / 100)
        signs = xp.sign(self.source.uniform(sample.seed, rows, number, 2) - 0.5)
        scatter = summed(own * signs, whole - local(whole)[:, None])
        contrast = (left_own - right_own) / 2

        # With normal values, noise multiplies a tail risk's excess over the mean by (1 + r)^½, and
        # its gradient by (1 + r)^−½. That gives the bias left over from the bias that was removed.
        r = xp.clip(xp.ratio(products[1][0], between), 0.02, 100)
        powers = xp.where(xp.arange(estimate.size) == 0, 0.5, -0.5)
        left_over = (jackknifed(r, powers) - 1) / ((1 + r) ** powers - (1 + 2 * r) ** powers)
        exact = all(type(t) is MeanVariance or is_linear(t) for _, t in self.risk._terms())
        bias = mean(inner) * left_over + mean(outer) * xp.clip(xp.ratio(2, support), 0.05, 2)
        return Finding(
            estimate=xp.where(finite, estimate, np.nan),
            deviations=xp.where(used, estimates - estimate, 0) / xp.sqrt(count * (count - 1)),
            bias=bias * (not exact),
            scatter=xp.where(used, scatter, 0) * xp.sqrt(xp.nan_to_num(support) / count),
            inner=mean(summed(own, noise) ** 2) / count,
            unshared=mean(summed(own**2, noise**2)) / count,
            outer=mean(summed(contrast, centred + noise) * summed(contrast, centred - noise))
            / count,
            excess=mean(summed(own, centred)) * (not exact),
            noise=xp.stack(products),
            between=between,
            support=xp.nan_to_num(support, nan=1.0),
            share=xp.nan_to_num(share, nan=1.0),
        )

    def _halves(self, sample: Sample, x: Array, width: Array, halves: int) -> Array:
        """Mean rows by replicate, scenario and half. The halves have independent noise."""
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
        return self.kernel.halves(sums.reshape(replicates, room, 2, -1), 2 * plan.runs)
