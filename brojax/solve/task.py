"""What stays fixed during a solve."""

from typing import Any, NamedTuple

from brojax.base.arrays import Array
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk
from brojax.search.schedule import Schedule
from brojax.sets import Region
from brojax.simulation.kernel import Kernel


class Task(NamedTuple):
    """The arguments of `minimize`, as posed to one kernel."""

    kernel: Kernel
    posterior: Posterior
    risk: Risk
    region: Region
    start: Array  # Raveled, and within the set.
    limit: int  # On the simulations.
    open_ended: bool  # Whether to stop before that, once converged.
    shared_noise: bool | None
    sides: tuple[LimitRow, ...]  # Of the simulated limits. Each has an output after the cost.
    starts: int
    optimizer: Any
    schedule: Schedule | None
