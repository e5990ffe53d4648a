"""Measuring several decisions on common random numbers, for searches that have no gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Bool
from brojax.estimation import seeds, weights
from brojax.estimation.measure import Measure, Measurement, MeasureState, Request, least_known
from brojax.estimation.plan import REPLICATES
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.risks import LimitRow, Risk, is_linear
from brojax.simulation.cells import Cells
from brojax.simulation.kernel import Fault, Kernel

_NUMBERS = 2**20  # Scenarios' values that are held at once, so that memory stays flat.
_POOL = 1024  # Fresh draws that a plain sample's few dozen scenarios are stratified over.


class Design(NamedTuple):
    """Points to measure, on the last sample unless `runs` asks for a new one.

    Attributes:
        runs: The most for each point.
        sample: Which of two samples to use, 0 or 1, so that a small and a large one can alternate.
    """

    points: Array
    runs: int = 0
    sample: int = 0
    active: Bool = np.True_


class DesignMeasurement(NamedTuple):
    """The answer to a `Design`.

    Attributes:
        table: By point and output. The last axis has the risk less any bound, and then the
            replicates' deviations, whose squares sum to its variance.
        replicates: How many there were. With one, the deviations are zero.
    """

    table: Array
    replicates: int
    simulations: int


class DesignSample(NamedTuple):
    """A sample, and what it showed of the first point, which guides the next one's plan."""

    runs: int
    state: MeasureState
    guide: Measurement


class DesignMeasure:
    """The jackknifed estimator, or on too few runs for that, the plain one with no error.

    Attributes:
        fewest: The runs of the smallest plain sample.
        least: The runs of the smallest sample that has an error.
        exact: Whether a plain sample is exact, as with all draws and no noise.
    """

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risk: Risk,
        limits: Sequence[LimitRow],
        runs: int,
        shared_noise: bool | None,
    ) -> None:
        # On so few runs, independent noise would put lucky scenarios in the tail, and bias it.
        ranked = not all(map(is_linear, [risk, *(limit.risk for limit in limits)]))
        shared = True if shared_noise is None and ranked and posterior.size != 1 else shared_noise
        self.kernel, self.xp = kernel, kernel.xp
        # Half the replicates then leave each scenario more runs, against the bias that remains.
        self.replicates = REPLICATES // 2 if shared and kernel.traits.random else REPLICATES
        self.measure = Measure(
            kernel, posterior, risk, limits, runs, shared, self.replicates, focus=False
        )
        self.info, self.sampler = self.measure.info, self.measure.nested.sampler
        planner = self.measure.planner
        self.exhaustive = planner.short or planner.exhaustive
        if self.exhaustive:
            self.fewest = planner.pool
        elif planner.linear:
            self.fewest = 2
        else:  # One scenario in the tail, among at least 8, if that is well short of the jackknife.
            self.fewest = int(np.clip(1 / planner.share, 8, self.info.least // 2))
        self.exact = self.exhaustive and not kernel.traits.random
        # An error takes two replicates of two halves.
        self.least = max(self.info.least, 4 * self.fewest * self.exhaustive)

    def init(self, seed: int) -> tuple[DesignSample, ...]:
        """No samples yet."""
        states = (self.measure.init(seed + seeds.SECOND_SAMPLE * number) for number in range(2))
        return tuple(DesignSample(0, state, self.info.blank) for state in states)

    def __call__(
        self, samples: tuple[DesignSample, ...], design: Design
    ) -> tuple[tuple[DesignSample, ...], DesignMeasurement]:
        sample = samples[design.sample]
        sample = sample._replace(runs=design.runs or sample.runs)
        estimate = self._plain if sample.runs < self.least or self.exact else self._jackknifed
        sample, measured = estimate(sample, design)
        return (samples[0], sample) if design.sample else (sample, samples[1]), measured

    def _jackknifed(
        self, sample: DesignSample, design: Design
    ) -> tuple[DesignSample, DesignMeasurement]:
        state, guide, outputs = sample.state, sample.guide, len(self.info.bounds)
        metric = least_known(self.xp, guide.statistics, self.info.bounds)
        at_once = max(_NUMBERS // (outputs * sample.runs), 1)
        tables, spent = [], 0
        fault: Fault | None = None
        for first in range(0, len(design.points), at_once):
            points, runs = design.points[first : first + at_once], 0 if first else design.runs
            state, measured = self.measure(state, Request(points, runs, guide, metric))
            found, fault = measured.statistics, fault or self.kernel.fault
            table = np.hstack([found.estimate, found.deviations[..., 0]])
            tables.append(table.reshape(outputs, len(points), -1).swapaxes(0, 1))
            spent += int(measured.simulations)
            if runs:
                guide = measured._replace(statistics=trees.take(found, np.s_[:: len(points)]))
        self.kernel.fault = fault
        replicates = int(state.sample.plan.replicates)
        answer = DesignMeasurement(np.concatenate(tables), replicates, spent)
        return DesignSample(sample.runs, state, guide), answer

    def _plain(
        self, sample: DesignSample, design: Design
    ) -> tuple[DesignSample, DesignMeasurement]:
        xp, nested, planner = self.xp, self.measure.nested, self.measure.planner
        seed = sample.state.sample.seed + (design.runs > 0)
        shared = planner.modes[-1]  # As the jackknifed estimator would begin.
        if self.exhaustive or shared:
            count, runs = self.fewest, 1 if self.exact else max(sample.runs // self.fewest, 1)
        else:
            count, runs = max(sample.runs, self.fewest), 1

        pool, number = self.sampler.pool(seed, 1, _POOL, _POOL), np.arange(count)
        index, masses = pool.order[0], xp.full(count, 1 / count)
        if not self.exhaustive:
            index = self.sampler.stratified(pool, number[None], count, seed, number)[0]
        elif pool.ends is not None:
            masses = self.sampler.masses()
        noise = NoiseIndex(0, 0, 1, 0, runs) if shared else NoiseIndex(0, number, count, 0, runs)
        owner = np.arange(len(design.points))[:, None]
        cells = Cells(design.points, owner, pool.thetas, index[:, None], noise, runs)
        values = self.kernel.sums(cells, seed)[:, :, 0, :, 0] * nested.signs / runs

        table = np.zeros((len(owner), len(planner.risks), 1 + self.replicates))
        band = 0 if self.exhaustive else weights.bandwidth(count)
        for output, risk in enumerate(planner.risks):
            finite = xp.finite(values[..., output])
            table[:, output, 0] = weights.weigh(xp, risk, finite, masses, band, nested.draws)[0]
        table[..., 0] -= np.where(np.isfinite(values).all(1), self.info.bounds, np.nan)
        state = sample.state._replace(sample=sample.state.sample._replace(seed=seed))
        spent = len(owner) * count * runs * self.kernel.cost
        return sample._replace(state=state), DesignMeasurement(table, 1, spent)
