"""Several decisions at once on common random numbers, for searches that have no gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.estimation import weights
from brojax.estimation.measure import Measure, Measurement, Request, least_known
from brojax.estimation.nested import Sample
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.risks import LimitRow, Risk, is_linear
from brojax.simulation.cells import Cells
from brojax.simulation.kernel import Fault, Kernel

_REPLICATES = 8
_NUMBERS = 2**20  # Scenarios' values that are held at once.
_POOL = 1024  # Fresh draws that a glance's scenarios are spread over.


class Design(NamedTuple):
    """Points to measure, on the last sample of one kind unless `runs` asks for a new one.

    Attributes:
        runs: The most for each point.
        kind: 0 or 1. Each has a sample of its own.
    """

    points: Array
    runs: Any = 0
    kind: Any = 0
    active: Any = np.True_


class DesignMeasurement(NamedTuple):
    """A design's measurement.

    Attributes:
        table: By point and output. The last axis has the risk less any bound, and then the
            replicates' deviations, whose squares sum to its variance.
        replicates: How many there were. With one, the deviations are zero.
    """

    table: Array
    replicates: Any
    simulations: Any


class Held(NamedTuple):
    """A sample, and what it showed of the first point, which guides the next one's plan."""

    runs: Any
    sample: tuple[Sample, Array]
    guide: Measurement


class DesignMeasure:
    """The nested estimator, or on too few runs for that, a plain glance with no error.

    Attributes:
        glance: The runs of the smallest glance.
        least: The runs of the smallest sample that has an error.
        exact: Whether a glance has no error.
    """

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risk: Risk,
        sides: Sequence[LimitRow],
        runs: int,
        shared_noise: bool | None,
    ) -> None:
        # On so few runs, independent noise would put lucky scenarios in the tail, and bias it.
        ranked = not all(map(is_linear, [risk, *(side.risk for side in sides)]))
        shared = True if shared_noise is None and ranked and posterior.size != 1 else shared_noise
        inputs = kernel, posterior, risk, sides, runs, shared
        self.kernel, self.xp = kernel, kernel.xp
        # Fewer replicates then leave each scenario more runs, against the bias that remains.
        self.replicates = _REPLICATES // (1 + bool(shared and kernel.traits.random))
        self.measure = Measure(*inputs, self.replicates, focus=False)
        self.terms, planner = self.measure.terms, self.measure.planner
        self.census = planner.short or planner.census
        few = 2 if planner.linear else int(np.clip(1 / planner.share, 8, self.terms.least // 2))
        self.glance = planner.pool if self.census else few
        self.exact = self.census and not kernel.traits.random
        self.least = max(self.terms.least, 4 * self.glance * self.census)

    def init(self, seed: int) -> tuple[Held, ...]:
        """No samples yet."""
        states = (self.measure.init(seed + 2**16 * kind) for kind in range(2))
        return tuple(Held(0, state, self.terms.blank) for state in states)

    def __call__(
        self, state: tuple[Held, ...], design: Design
    ) -> tuple[tuple[Held, ...], DesignMeasurement]:
        held = state[design.kind]
        held = held._replace(runs=design.runs or held.runs)
        how = self._glanced if held.runs < self.least or self.exact else self._estimated
        held, scored = how(held, design)
        return (state[0], held) if design.kind else (held, state[1]), scored

    def _estimated(self, held: Held, design: Design) -> tuple[Held, DesignMeasurement]:
        sample, guide, outputs = held.sample, held.guide, len(self.terms.bounds)
        metric, runs = least_known(self.xp, guide.statistics, self.terms.bounds), design.runs
        count = max(_NUMBERS // (outputs * held.runs), 1)
        tables, spent = [], 0
        fault: Fault | None = None
        for first in range(0, len(design.points), count):
            points = design.points[first : first + count]
            sample, measured = self.measure(
                sample, Request(points, runs * (not first), guide, metric)
            )
            found, fault = measured.statistics, fault or self.kernel.fault
            table = np.hstack([found.estimate, found.deviations[..., 0]])
            tables.append(table.reshape(outputs, len(points), -1).swapaxes(0, 1))
            spent += measured.simulations
            if design.runs and not first:
                guide = measured._replace(statistics=trees.take(found, np.s_[:: len(points)]))
        self.kernel.fault = fault
        scored = DesignMeasurement(np.concatenate(tables), sample[0].plan.replicates, spent)
        return Held(held.runs, sample, guide), scored

    def _glanced(self, held: Held, design: Design) -> tuple[Held, DesignMeasurement]:
        xp, nested, planner, count = self.xp, self.measure.nested, self.measure.planner, self.glance
        seed, source = held.sample[0].seed + (design.runs > 0), nested.source
        shared = planner.modes[-1]  # As the estimator would begin.
        runs = max(held.runs // count, 1) if (self.census or shared) and not self.exact else 1
        count = count if self.census or shared else max(held.runs, count)
        pool, number = source.pool(seed, 1, _POOL, _POOL), np.arange(count)
        index, masses = pool.order[0], np.full(count, 1 / count)
        if not self.census:
            index = pool.pick(xp, ((number + source.uniform(seed, number)) / count)[None])[0]
        elif pool.ends is not None:
            masses = source.masses()
        place = NoiseIndex(0, 0, 1, 0, runs) if shared else NoiseIndex(0, number, count, 0, runs)
        owner = np.arange(len(design.points))[:, None]
        cells = Cells(design.points, owner, pool.thetas, index[:, None], place, runs)
        values = self.kernel.sums(cells, seed)[:, :, 0, :, 0] * nested.signs / runs
        table = np.zeros((len(owner), len(planner.risks), 1 + self.replicates))
        band = 0 if self.census else count**-0.25
        for output, risk in enumerate(planner.risks):
            own = xp.finite(values[..., output])
            order = weights.ranking(xp, risk, own)
            table[:, output, 0] = weights.weigh(xp, risk, own, order, masses, band, nested.draws)[0]
        table[..., 0] -= np.where(np.isfinite(values).all(1), self.terms.bounds, np.nan)
        sample = held.sample[0]._replace(seed=seed), held.sample[1]
        spent = len(owner) * count * runs * self.kernel.cost
        return held._replace(sample=sample), DesignMeasurement(table, 1, spent)
