"""What the steps of a solve share: the task, its measures, and the runs that are left."""

import numpy as np

from brojax.base.arrays import Int
from brojax.estimation.measure import Measure
from brojax.search import candidates, race, sizes
from brojax.search.protocol import Progress
from brojax.simulation.kernel import Kernel
from brojax.solve.derivative_free import DerivativeFree, is_modelled, is_screened
from brojax.solve.task import Task

MEASUREMENTS = 8  # The fewest that a budget must allow: a few steps, and their check.
RACED = 4  # The fewest measurements of a decision in a race: two rounds, the second of three.
_FOR_LIMITS = 10  # One run in this many is kept, to measure the limits at the end.


class Context:
    """Builds the measures that a task needs, and refuses a budget that is too small for them.

    Attributes:
        start: The task's, with its integers rounded.
        measure: Gives gradients, for the searches.
        comparer: Gives only values, for races.
        least_cost: The simulations of the comparer's smallest sample.
        modelled, screened: Whether `derivative_free` does the search, and whether it picks starts.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.xp, self.region, kernel = task, task.kernel.xp, task.region, task.kernel
        self.any_integer = bool(task.region.integer.any())
        self.all_integer = bool(task.region.integer.all())
        self.raced, self.start = self.any_integer or task.starts > 1, task.start
        if task.schedule is not None:  # A schedule has its own measure, and names its own runs.
            return
        self.modelled = is_modelled(task)
        runs = task.budget if self.modelled else task.budget // kernel.cost
        self.measure = Measure(
            kernel, task.posterior, task.risk, task.limits, runs, task.shared_noise
        )
        self.sampler = self.measure.nested.sampler
        if self.any_integer:
            candidates.check_lattice(self.region)
            self.start = candidates.rounded(self.region, task.start)
            if not self.xp.traced and np.isnan(self.start).any():
                raise ValueError(
                    "No whole numbers were found within the set. Start at some that are."
                )
        measurement = self.measure.info.least * kernel.cost * kernel.estimator.calls
        self.screened = is_screened(task, measurement)
        least = MEASUREMENTS * measurement
        if self.raced or task.limits or self.modelled or self.screened:
            least = self._add_comparisons(least)
        if task.budget < least:
            raise ValueError(
                f"A budget of {task.budget:,} is too small here. Give at least {least:,}."
            )

    def _add_comparisons(self, least: int) -> int:
        """Build the comparer, and raise one search's least budget to that of the whole solve."""
        task, kernel = self.task, self.task.kernel
        values = Kernel(
            kernel.estimator.cost_only(),
            kernel.key,
            kernel.like,
            kernel.theta,
            kernel.mesh,
            (task.start, task.posterior, task.risk, task.limits),
            gradient=False,
            budget=task.budget,
        )
        values.differentiated &= not self.modelled
        runs = min(task.budget // values.cost, sizes.LARGEST)
        problem = task.posterior, task.risk, task.limits, runs, task.shared_noise
        # One decision's tail need not be another's, so no pilot focuses on it.
        self.comparer = Measure(values, *problem, race.REPLICATES, focus=False)
        self.least_cost = self.comparer.info.least * values.cost
        if self.xp.traced:
            return least * 2 * task.starts  # Every start is searched, on half of the budget.
        least *= 2 if task.limits else 1  # A broken limit may need a second search.
        if self.modelled or self.screened:
            self.derivative_free = DerivativeFree(task, values)
            if self.modelled:
                least = MEASUREMENTS * self.least_cost if task.limits else 0
            looks = max(2 * MEASUREMENTS, RACED * task.starts)
            least = max(least, self.derivative_free.least_cost * looks)
        return least

    def left(self, progress: Progress) -> Int:
        """The simulations that are left for searching."""
        task = self.task
        kept = max(task.budget // _FOR_LIMITS, RACED * self.least_cost) if task.limits else 0
        return self.xp.maximum(task.budget - kept - progress.simulations, 0) * progress.running
