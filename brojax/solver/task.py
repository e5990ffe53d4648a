"""What stays fixed during a solve, and what every method carries through it."""

from typing import Any, NamedTuple

import numpy as np

from brojax import trees
from brojax.arrays import Array
from brojax.limits import Side
from brojax.posterior import Posterior
from brojax.results import Status
from brojax.risks import Risk
from brojax.simulation.kernel import Kernel
from brojax.solver.step import Region

RUNNING, DOUBTED = -1, -2  # Statuses that no result has. The second asks for `Differences`.
_PATH_ELEMENTS = 2**20
_RUNAWAY = 1e12  # A decision this many times its start is diverging. Its square fits in float32.


class State(NamedTuple):
    """All that a solve carries, and so all that a checkpoint holds. Decisions are raveled."""

    x: Array
    error: Array
    draws_error: Array
    tail_draws: Any
    status: Any
    simulations: Any
    steps: Any
    path: Array
    ripe: Any  # Whether x is near enough to the answer to check the gradient there.
    audited: Any
    switched: Any
    doubts: Any
    memory: Any  # The method's own.


class Task(NamedTuple):
    """A problem, as posed to one kernel."""

    kernel: Kernel
    posterior: Posterior
    risk: Risk
    region: Region
    limit: int
    open_ended: bool
    shared_noise: bool | None
    sides: tuple[Side, ...] = ()  # Of the simulated limits. Each has an output after the cost.


class Method:
    """A way to solve a task, in pieces between which it can be saved or stopped."""

    max_steps: int

    def __init__(self, task: Task) -> None:
        self.task, self.kernel, self.region = task, task.kernel, task.region
        self.xp = task.kernel.xp
        self.x0 = self.region.project(trees.ravel(self.kernel.like, self.xp))

    @property
    def stride(self) -> int:
        """The steps between rows of the path."""
        return 1 + self.max_steps * self.x0.size // _PATH_ELEMENTS

    def start(self, spent: Any = 0) -> State:
        """The state before the first step."""
        xp, unknown = self.xp, self.xp.full_like(self.x0, np.nan)
        status = xp.where(xp.isfinite(self.x0).all(), RUNNING, Status.NOT_FINITE)
        path, no = xp.tile(self.x0, (self.max_steps // self.stride + 1, 1)), np.False_
        errors, flags = (unknown, unknown, unknown[0]), (no, no, no, 0)
        return State(self.x0, *errors, status, spent, 0, path, *flags, self.first_memory())

    def first_memory(self) -> Any:
        """What the method knows at the start."""
        raise NotImplementedError

    def advance(self, state: State) -> State:
        """Do one piece of the work."""
        raise NotImplementedError

    def report(self, state: State) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def step_to(self, state: State, x: Array) -> State:
        """Record a step. The decision stays where it was if the new one has run away."""
        xp, steps = self.xp, state.steps + 1
        row = xp.minimum(-(-steps // self.stride), len(state.path) - 1)
        gone = xp.any(xp.abs(x) > _RUNAWAY * xp.maximum(xp.abs(self.x0), 1))
        return state._replace(
            x=xp.where(gone, state.x, x),
            steps=steps,
            path=xp.put(state.path, row, x),
            status=xp.where(gone, Status.DIVERGING, state.status),
        )

    def resolution(self, x: Array) -> Array:
        """The least change that each coordinate's type can show. Zero borrows the start's scale."""
        xp, eps = self.xp, float(np.finfo(self.kernel.dtype).eps)
        return 2 * eps * xp.maximum(xp.abs(x), 1e-3 * xp.abs(x - self.x0) + 1e-12 * (x == 0))

    def doubt(self, state: State, condition: Any, bit: int) -> State:
        """Set or clear one of the result's doubts."""
        return state._replace(doubts=state.doubts & ~bit | self.xp.where(condition, bit, 0))

    def end(self, state: State, condition: Any, status: Status) -> State:
        """End a running solve if the condition holds."""
        ended = condition & (state.status == RUNNING)
        return state._replace(status=self.xp.where(ended, status, state.status))
