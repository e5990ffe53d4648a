"""What stays fixed during a solve."""

from typing import NamedTuple

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.trees import PyTree
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk
from brojax.search.custom import SearchFactory
from brojax.search.optimizer import Optimizer
from brojax.search.schedule import Schedule
from brojax.sets import Box, Constraint, Region
from brojax.simulation.kernel import Kernel

# Simulations. On no more than these, a fitted model beats differences, and the gradient's test
# cannot wait until the search is near its answer.
SMALL_BUDGET = 25_000


class Task(NamedTuple):
    """The arguments of `minimize`, as posed to one kernel."""

    kernel: Kernel
    posterior: Posterior
    risk: Risk
    region: Region
    start: Array  # Raveled, and within the set.
    budget: int  # The most simulations.
    open_ended: bool  # Whether to stop before that, once converged.
    shared_noise: bool | None
    limits: tuple[LimitRow, ...]  # Each has an output after the cost.
    starts: int
    optimizer: Optimizer | None
    schedule: Schedule | None
    search: SearchFactory | None

    @property
    def automatic(self) -> bool:
        """Whether the caller left the choice of searches to the solver."""
        return self.optimizer is None and self.search is None


def probe_set(constraint: Constraint, like: PyTree) -> Constraint:
    """The set that differences and stencils stay in. Only a box keeps their integers whole."""
    if constraint.integer_mask(like).any():
        return Box(*(trees.unravel(like, end) for end in constraint.bounds(like)))
    return constraint.probe_set()
