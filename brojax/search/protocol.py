"""What a search is, and the record of its progress from which a result is made.

    state = search.init(...)
    while search.running(state):
        state = search.tell(state, measure(search.ask(state)))

A state is a pytree of fixed shape, and the methods are pure, so the loop also runs under `jit`.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.base.status import Status
from brojax.estimation.designs import Design
from brojax.estimation.measure import Request

RUNNING, DOUBTED = -1, -2  # Statuses that no result has. The second asks for `Differences`.
_PATH_ELEMENTS = 2**20
_RUNAWAY = 1e12  # A decision this many times its start is diverging. Its square fits in float32.


class Search(Protocol):
    """A way to choose points. Each has an `init` of its own, which gives the first state."""

    def running(self, state: Any) -> Array:
        """Whether it wants another measurement."""

    def ask(self, state: Any) -> Request | Design:
        """What to measure next."""

    def tell(self, state: Any, measured: Any) -> Any:
        """The state after that measurement."""


class Progress(NamedTuple):
    """A solve as far as it has gone, in the terms of `Result`. Decisions are raveled."""

    x: Array
    error: Array
    draws_error: Array
    tail_draws: Any
    status: Any
    simulations: Any
    steps: Any
    path: Array
    stride: Any  # The steps between rows of the path.
    doubts: Any
    switched: Any
    rival: Array
    prices: Array  # Of each side of each limit, as are the next two.
    tolerances: Array  # How closely the search could place it.
    verdict: Array  # On fresh runs: its value less its bound, the interval's reach, and the excess.
    near: Any  # Whether x is near enough to the answer to check the gradient there.
    checked: Any

    @classmethod
    def start(
        cls, xp: Backend, x: Array, sides: int, most_steps: int, spent: Any = 0
    ) -> "Progress":
        """Before the first step."""
        unknown, zeros, no = xp.full_like(x, np.nan), xp.zeros(sides), np.False_
        status = xp.where(xp.isfinite(x).all(), RUNNING, Status.NOT_FINITE)
        stride = 1 + most_steps * x.size // _PATH_ELEMENTS
        path, verdict = xp.tile(x, (most_steps // stride + 1, 1)), xp.full((3, sides), np.nan)
        head = x, unknown, unknown, unknown[0], status, spent, 0, path, stride
        return cls(*head, 0, no, x, zeros, zeros, verdict, no, no)

    @property
    def running(self) -> Array:
        return np.True_ & (self.status == RUNNING)

    def step_to(self, xp: Backend, x: Array, taken: Any = np.True_) -> "Progress":
        """Record a step if it was taken. The decision stays where it was if it has run away."""
        row = xp.minimum(self.steps // self.stride + 1, len(self.path) - 1)
        gone = taken & xp.any(xp.abs(x) > _RUNAWAY * xp.maximum(xp.abs(self.path[0]), 1))
        return self._replace(
            x=xp.where(taken & ~gone, x, self.x),
            steps=self.steps + taken,
            path=xp.put(self.path, row, xp.where(taken, x, self.path[row])),
        ).end(xp, gone, Status.DIVERGING)

    def move_to(self, xp: Backend, x: Array) -> "Progress":
        """The same, if `x` is a change."""
        return self.step_to(xp, x, xp.any(x != self.x))

    def spend(self, simulations: Any) -> "Progress":
        """Count some more runs."""
        return self._replace(simulations=self.simulations + simulations)

    def doubt(self, xp: Backend, condition: Any, bit: int) -> "Progress":
        """Set or clear one of the result's doubts."""
        return self._replace(doubts=self.doubts & ~bit | xp.where(condition, bit, 0))

    def end(self, xp: Backend, condition: Any, status: Any) -> "Progress":
        """End a running solve if the condition holds."""
        return self._replace(status=xp.where(condition & self.running, status, self.status))
