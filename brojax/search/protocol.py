"""What a search is, and the record of its progress from which a result is made.

    state = search.init(...)
    while search.running(state):
        state = search.tell(state, measure(search.ask(state)))

A state is a pytree of fixed shape, and the methods are pure, so the loop also runs under `jit`.
"""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from brojax.base.arrays import Array, Backend, Bool, Float, Int
from brojax.base.status import Status

RUNNING, RESTARTING = -1, -2  # Statuses that no result has. The second asks for `Differences`.
_PATH_ELEMENTS = 2**20  # A few megabytes, past which the path is thinned.
_RUNAWAY = 1e12  # A decision this many times its start is diverging. Its square fits in float32.

State = TypeVar("State")
Asked = TypeVar("Asked", covariant=True)
Told = TypeVar("Told", contravariant=True)


class Search(Protocol[State, Asked, Told]):
    """A way to choose points. Each has an `init` of its own, which gives the first state."""

    def running(self, state: State, /) -> Bool:
        """Whether it wants another measurement."""

    def ask(self, state: State, /) -> Asked:
        """What to measure next: a `Request`, or a `Design` of several points."""

    def tell(self, state: State, measured: Told, /) -> State:
        """The state after that measurement."""


class Progress(NamedTuple):
    """A solve as far as it has gone, in the terms of `Result`. Decisions are raveled."""

    x: Array
    error: Array
    draws_error: Array
    tail_draws: Float
    status: Int
    simulations: Int
    steps: Int
    path: Array
    thinning: Int  # The steps between rows of the path.
    doubts: Int
    switched: Bool
    rival: Array  # Another decision that may be as good, or NaN.
    prices: Array  # For each limit, as are the next two.
    tolerances: Array  # How closely the search could place the limit.
    limits: Array  # On fresh runs: its value less its bound, the half-width, and any sure excess.
    near: Bool  # Whether x is near enough to the answer to check the gradient there.
    checked: Bool  # Whether that check has been made, or is not wanted.

    @classmethod
    def start(
        cls, xp: Backend, x: Array, limits: int, most_steps: int, spent: Int = 0
    ) -> "Progress":
        """Before the first step."""
        unknown = xp.full_like(x, np.nan)
        thinning = 1 + most_steps * x.size // _PATH_ELEMENTS
        return cls(
            x=x,
            error=unknown,
            draws_error=unknown,
            tail_draws=unknown[0],
            status=xp.where(xp.isfinite(x).all(), RUNNING, Status.NOT_FINITE),
            simulations=spent,
            steps=0,
            path=xp.tile(x, (most_steps // thinning + 1, 1)),
            thinning=thinning,
            doubts=0,
            switched=np.False_,
            rival=x,
            prices=xp.zeros(limits),
            tolerances=xp.zeros(limits),
            limits=xp.full((3, limits), np.nan),
            near=np.False_,
            checked=np.False_,
        )

    @property
    def running(self) -> Bool:
        return np.True_ & (self.status == RUNNING)

    def step_to(self, xp: Backend, x: Array, taken: Bool = np.True_) -> "Progress":
        """Record a step if it was taken. The decision stays where it was if it has run away."""
        row = xp.minimum(self.steps // self.thinning + 1, len(self.path) - 1)
        gone = taken & xp.any(xp.abs(x) > _RUNAWAY * xp.maximum(xp.abs(self.path[0]), 1))
        return self._replace(
            x=xp.where(taken & ~gone, x, self.x),
            steps=self.steps + taken,
            path=xp.put(self.path, row, xp.where(taken, x, self.path[row])),
        ).end(xp, gone, Status.DIVERGING)

    def move_to(self, xp: Backend, x: Array) -> "Progress":
        """Record a step if `x` is a change."""
        return self.step_to(xp, x, xp.any(x != self.x))

    def spend(self, simulations: Int) -> "Progress":
        """Count some more simulations."""
        return self._replace(simulations=self.simulations + simulations)

    def doubt(self, xp: Backend, condition: Bool, flag: int) -> "Progress":
        """Set or clear one of the result's doubts."""
        return self._replace(doubts=self.doubts & ~flag | xp.where(condition, flag, 0))

    def end(self, xp: Backend, condition: Bool, status: Int) -> "Progress":
        """End a running solve if the condition holds."""
        return self._replace(status=xp.where(condition & self.running, status, self.status))
