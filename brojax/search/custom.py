"""The bookkeeping around a search that is passed as `minimize(search=...)`.

Such a search only chooses points and sample sizes. The budget, the path, faults and the division
of each sample are looked after here, and a point outside the set is projected onto it.
docs/architecture.md has an example.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.base.status import Status
from brojax.base.trees import PyTree
from brojax.estimation.measure import MeasureInfo, Measurement, Request
from brojax.search.protocol import Progress, Search
from brojax.search.widths import Widths
from brojax.sets import Region


class CustomSearch(Search[PyTree, Request, Measurement], Protocol):
    """A search whose state is a NamedTuple with the raveled decision in its field `x`."""

    def init(self, x: Array, /) -> PyTree:
        """The first state, for a start within the set."""


SearchFactory = Callable[[Region], CustomSearch]


class State(NamedTuple):
    """The search's own state, and what is kept for it."""

    progress: Progress
    budget: Int
    inner: PyTree
    latest: Measurement


class Supervised:
    """Runs a custom search until it stops, meets a NaN, or asks for more runs than are left."""

    def __init__(self, region: Region, info: MeasureInfo, search: CustomSearch) -> None:
        self.region, self.xp, self.info, self.search = region, region.xp, info, search

    def init(self, progress: Progress, budget: Int) -> State:
        """From `progress.x`, until the simulations reach `budget`."""
        inner = self.search.init(progress.x)
        if not (hasattr(inner, "x") and hasattr(inner, "_asdict")):
            raise TypeError(
                "A search's state must be a NamedTuple with the decision in its field x: got a "
                f"{type(inner).__name__} from init."
            )
        return self._ended(State(progress, budget, inner, self.info.blank))

    def running(self, state: State) -> Bool:
        return state.progress.running

    def ask(self, state: State) -> Request:
        xp, request = self.xp, self.search.ask(state.inner)
        runs, gradient_only = self._runs(state, request), xp.real([[0] + [1] * request.x.size])
        width = Widths.first(xp, request.x).width if request.width is None else request.width
        return Request(self.region.project(request.x), runs, state.latest, gradient_only, width)

    def tell(self, state: State, measured: Measurement) -> State:
        xp, inner = self.xp, self.search.tell(state.inner, measured)
        _check_types(state.inner, inner)
        finite = xp.isfinite(measured.statistics.estimate).all() & xp.isfinite(inner.x).all()
        progress = state.progress.spend(measured.simulations).end(xp, ~finite, Status.NOT_FINITE)
        progress = progress.move_to(xp, xp.where(finite, self.region.project(inner.x), progress.x))
        progress = progress._replace(near=progress.simulations > state.budget // 2)
        return self._ended(State(progress, state.budget, inner, measured))

    def _runs(self, state: State, request: Request) -> Array:
        """The runs of the new sample, or zero to keep the last. The first request needs one."""
        renewed = (request.runs > 0) | (state.latest.simulations == 0)
        return self.xp.maximum(self.xp.real(request.runs), self.info.least) * renewed

    def _ended(self, state: State) -> State:
        xp, progress = self.xp, state.progress
        runs = self._runs(state, self.search.ask(state.inner))
        wanted = xp.where(runs > 0, runs, state.latest.plan.size) * self.info.cost
        progress = progress.end(
            xp, ~(np.True_ & self.search.running(state.inner)), Status.CONVERGED
        )
        spent = wanted > state.budget - progress.simulations
        return state._replace(progress=progress.end(xp, spent, Status.OUT_OF_BUDGET))


def _check_types(old: PyTree, new: PyTree) -> None:
    """A loop under `jit` keeps its state's types, and would round such a field in silence."""
    pairs = zip(jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=True)
    for (path, before), after in pairs:
        if jax.dtypes.result_type(before).kind != "f" == jax.dtypes.result_type(after).kind:
            raise TypeError(
                f"The search's state{jax.tree_util.keystr(path)} began as an integer and became a "
                "float. Start it as a float, such as 1.0."
            )
