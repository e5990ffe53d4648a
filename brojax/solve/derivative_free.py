"""The parts of a solve that need no gradient and few runs. They do not work under `jit`."""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array
from brojax.base.status import Doubt, Status
from brojax.estimation import seeds
from brojax.estimation.designs import DesignMeasure
from brojax.search import candidates, interpolation, sizes
from brojax.search.halving import Halving
from brojax.search.interpolation import Interpolation, points_in_a_turn
from brojax.search.protocol import RUNNING, Progress
from brojax.search.radii import WIDEST, Radii
from brojax.search.stencil import distinct
from brojax.sets import Region
from brojax.simulation.estimators import Differences
from brojax.simulation.kernel import Kernel
from brojax.solve.driver import Driver
from brojax.solve.task import SMALL_BUDGET, Task, probe_set

_FEW_STEPS = 100  # With fewer measurements than this, a search cannot make up for a poor start.
_SPANNED = 4  # Coordinates that a few dozen points can cover.
_CANDIDATES = 32  # The most points that are screened for each start, or twice that in a plane.
_TURNS = 4  # The turns that a start needs to show where it leads.

# Shares of the runs, as one in so many. Most stay for the search from the best point.
_SCREENING = 3  # At most for screening, or half of that where points may lie anywhere.
_ENOUGH = 16  # For screening where that gives each point `_LOOKS` of the smallest sample.
_LOOKS = 4
_STARTS, _RANKING = 3, 8  # For searching from several starts, and for ranking their ends.


class Starts(NamedTuple):
    """Points to search from, best first.

    Attributes:
        spacing: The first radius around each, as a share of each coordinate's range.
    """

    points: Array
    spacing: float = WIDEST


def is_modelled(task: Task) -> bool:
    """Whether a fitted model takes the place of differences."""
    kernel = task.kernel
    if kernel.xp.traced or not task.automatic or kernel.dimension > interpolation.MOST:
        return False
    suited = task.budget <= SMALL_BUDGET or task.region.integer.any()
    return bool(suited and isinstance(kernel.estimator, Differences))


def is_screened(task: Task, measurement: int) -> bool:
    """Whether starts are chosen from many points, given the cost of the least measurement.

    With one start that needs a bound on each coordinate, to keep the points where they make sense.
    """
    if task.kernel.xp.traced or not task.automatic:
        return False
    if task.starts > 1 or task.limits:
        return task.starts > 1
    bounded = np.isfinite(task.region.constraint.bounds(task.kernel.like))
    if is_modelled(task):
        return bool(bounded.any(0).all())
    spanned = bool(bounded.all()) and task.kernel.dimension <= _SPANNED
    return spanned and task.budget < _FEW_STEPS * measurement


class DerivativeFree:
    """Screens starts by successive halving, and searches from them by interpolation.

    Args:
        kernel: One that gives no gradient.

    Attributes:
        least_cost: The simulations of the smallest sample at one point.
    """

    def __init__(self, task: Task, kernel: Kernel) -> None:
        self.task, self.xp, self.region = task, kernel.xp, task.region
        runs = min(task.budget // kernel.cost, sizes.LARGEST)
        self.designs = DesignMeasure(
            kernel, task.posterior, task.risk, task.limits, runs, task.shared_noise
        )
        self.least_cost, self.radii = self.designs.fewest * kernel.cost, Radii(task.region)
        self.probes = Region(self.xp, probe_set(task.region.constraint, kernel.like), kernel.like)
        self.probes.integer = task.region.integer

    def rank(
        self, driver: Driver, progress: Progress, points: Array, allowance: int
    ) -> tuple[Progress, Array]:
        """The points at which the simulator is finite, best first. The first must be one."""
        designs = self.designs
        search = Halving(points, designs.fewest, designs.kernel.cost, allowance, designs.exact)
        end = driver.run(
            search,
            designs,
            (search.init(), designs.init(self._seed(progress))),
            outcome=lambda state: state,
            shown=lambda state: progress.spend(state.spent),
        )
        progress = progress.spend(end.spent).end(self.xp, ~end.sound[0], Status.NOT_FINITE)
        return progress, points[end.order[end.sound[end.order]]] if end.sound[0] else points

    def screen(self, driver: Driver, progress: Progress, left: int) -> tuple[Progress, Starts]:
        """The best of many points spread over the set, apart from each other, and then x."""
        region, sampler, x, wanted = self.region, self.designs.sampler, progress.x, self.task.starts
        bounded = np.isfinite(self.radii.high - self.radii.low).all()
        allowance = left // (_SCREENING if bounded else 2 * _SCREENING)
        # A first look at each point takes two thirds of that, and the later rounds the rest.
        each = self.least_cost if self.designs.exact else self.least_cost * 3 // 2
        count = min(allowance // each, _CANDIDATES * wanted * min(x.size, 2))
        count = min(max(count, wanted), left // self.least_cost)
        if count < 2:
            return progress, Starts(x[None])
        others = np.array(candidates.scattered(region, sampler, x, count - 1, afield=False))
        if region.integer.all():  # "None" and "all" are often good, and never met by chance.
            others[:2] = candidates.corners(region, sampler, x, 2)[: len(others)]
        points = distinct(np.vstack([x, candidates.all_rounded(region, others, x)]))
        least = len(points) * self.least_cost
        allowance = min(allowance, max(_LOOKS * least, left // _ENOUGH))
        progress, ranked = self.rank(driver, progress, points, max(allowance, least))

        # n points that fill a box in d dimensions are n^(−1/d) of its side apart.
        near, chosen = np.ptp(points, axis=0) * wanted ** (-1 / x.size) / 2, [ranked[0]]
        for point in ranked[1:]:
            if len(chosen) < wanted - 1 and (np.abs(chosen - point) > near).any(1).all():
                chosen.append(point)
        spacing = min(len(points) ** (-1 / x.size) / 2, WIDEST)
        return progress, Starts(distinct(np.vstack([*chosen, x]))[:wanted], spacing)

    def search(
        self, driver: Driver, progress: Progress, starts: Starts, allowance: int, rough: bool
    ) -> Progress:
        """From each start for a while, if there are several, and then from the best."""
        budget, first = progress.simulations + allowance, progress.x
        progress, point, radius = self._best_start(driver, progress, starts, allowance)
        if not progress.running:
            return progress
        search = Interpolation(self.region, self.probes, self.designs, rough, restored=False)
        state = search.init(progress.move_to(self.xp, point), budget, radius)
        progress, _ = self._run(driver, search, state)
        if progress.status != Status.INFEASIBLE:
            return progress
        left = int(budget - progress.simulations)
        progress = self._restore(driver, progress._replace(status=RUNNING), first, left)
        search = Interpolation(self.region, self.probes, self.designs, rough)
        state = search.init(progress, budget, self.radii.first(progress.x))
        return self._run(driver, search, state)[0]

    def _best_start(
        self, driver: Driver, progress: Progress, starts: Starts, allowance: int
    ) -> tuple[Progress, Array, Array]:
        """The best end of a few turns from each start, and the radius that it had reached."""
        each = _TURNS * points_in_a_turn(progress.x.size) * self.least_cost
        points = starts.points[: max(allowance // (2 * each), 1)]
        if len(points) == 1:
            return progress, points[0], self.radii.first(points[0], starts.spacing)
        search = Interpolation(self.region, self.probes, self.designs, rough=True)
        each = max(allowance // (_STARTS * len(points)), each)
        ends: list[Array] = []
        radii: list[Array] = []
        for point in points:
            start = Progress.start(self.xp, point, len(self.task.limits), 1, progress.simulations)
            radius = self.radii.first(point, starts.spacing)
            state = search.init(start, start.simulations + each, radius)
            end, radius = self._run(driver, search, state, progress)
            progress = progress._replace(simulations=end.simulations)
            if end.status != Status.NOT_FINITE or not ends:
                ends.append(end.x)
                radii.append(radius)
        progress, ranked = self.rank(driver, progress, np.array(ends), allowance // _RANKING)
        # Two ends are different minima if their trust regions cannot overlap.
        others = ranked[(np.abs(ranked - ranked[0]) > 2 * np.max(radii, 0)).any(1)]
        if len(others):
            progress = progress.doubt(self.xp, np.True_, Doubt.MINIMA)._replace(rival=others[0])
        return progress, ranked[0], radii[(np.array(ends) == ranked[0]).all(1).argmax()]

    def _restore(self, driver: Driver, progress: Progress, start: Array, left: int) -> Progress:
        """Try far points where a limit is broken and flat, as with far too few staff."""
        allowance = left // (2 * _SCREENING)
        count = min(allowance // (2 * self.least_cost), _CANDIDATES)
        if count <= 2:
            return progress
        far = candidates.scattered(self.region, self.designs.sampler, start, count - 2, afield=True)
        far = candidates.all_rounded(self.region, far, start)
        allowance = min(allowance, 2 * _LOOKS * count * self.least_cost)
        points = distinct(np.vstack([progress.x, start, far]))
        progress, ranked = self.rank(driver, progress, points, allowance)
        return progress.move_to(self.xp, ranked[0])

    def _run(
        self,
        driver: Driver,
        search: Interpolation,
        state: interpolation.State,
        solve: Progress | None = None,
    ) -> tuple[Progress, Array]:
        """The search's end and its last radius. `solve` is shown meanwhile, if this is a part."""

        def shown(state: interpolation.State) -> Progress:
            if solve is None:
                return state.progress
            return solve._replace(simulations=state.progress.simulations)

        carry = state, self.designs.init(self._seed(state.progress))
        return driver.run(
            search, self.designs, carry, lambda end: (end.progress, end.radius), shown
        )

    def _seed(self, progress: Progress) -> int:
        return seeds.DERIVATIVE_FREE + int(progress.simulations) % (seeds.DERIVATIVE_FREE // 2)
