"""What solving and evaluating return, and how it prints."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from brojax import trees
from brojax.text import printable, rounded, table, with_error
from brojax.trees import Node, PyTree

_BROKEN_SHOWN = 12
_FEW_DRAWS = 200  # Fewer in the tail leave over 7% of one scenario's spread in the decision.


class Status(enum.IntEnum):
    """How a solve ended. Under `jit` it is an integer array that compares equal to these."""

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    DIVERGING = 2
    NOT_FINITE = 3
    INTERRUPTED = 4
    SCHEDULE_FINISHED = 5
    UNCONFIRMED = 6
    INFEASIBLE = 7

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def message(self) -> str:
        """What it means, and what to do."""
        return (
            "More simulation would not change the decision materially.",
            "The simulations ran out first. Give a larger budget if the error is too large.",
            "The decision is diverging, so the risk seems to have no minimum. Check that the "
            "simulator returns a cost, where lower is better, or add a constraint.",
            "A NaN or infinity arose, and x is the last good iterate. Call minimize outside jit "
            "for the cause.",
            "The run was interrupted, and x is the best decision so far.",
            "x is the schedule's last iterate. Convergence was not judged.",
            "The search stopped, but x could not be shown to be a minimum.",
            "No decision was found within the limits, and x is the one that comes nearest. "
            "Loosen a limit or a bound, or try more starts or a larger budget.",
        )[self]


class Doubt:
    """The bits of `Result.doubts`."""

    CHAINS, FLAT, STALLED, PROJECTION, JUMP, ROUNDING = 1, 2, 4, 8, 16, 32
    TIED, MINIMA, WEIGHTS, UNFINISHED, RETREATED, HINDSIGHT = 64, 128, 256, 512, 1024, 2048
    RIVALS = TIED | MINIMA


DOUBTS = {
    Doubt.CHAINS: "The posterior's Markov chains mixed poorly, so this answer may be wrong. Print "
    "the posterior for the cause and the remedy.",
    Doubt.WEIGHTS: "Few of the posterior's draws carry its weights, so this answer may be wrong. "
    "Start from more draws, or fit the model again to all the data.",
    Doubt.FLAT: "The risk is flat wherever the error is unknown, so the search had no direction "
    "there. Start where the decision changes the cost, and take any large constant out of it.",
    Doubt.STALLED: "The optimizer stopped short of a minimum, or went uphill and x is the start. "
    "Change its learning rate, or leave out optimizer=.",
    Doubt.UNFINISHED: "The search was still improving when it stopped: its last step stood well "
    "clear of its noise. Give a larger budget, or start again from this x.",
    Doubt.RETREATED: "The search ended outside the limits, so x is an earlier decision that meets "
    "them, and may not be the best. Give a larger budget, or try starts=.",
    Doubt.HINDSIGHT: "Some draws' best decisions were still improving, so the regret may be too "
    "low. Start nearer to them, or give a larger budget.",
    Doubt.PROJECTION: "The constraint is no projection: it does not give the nearest point of a "
    "convex set, so the search can stop at the wrong place. For shares that sum to one use "
    "bx.Simplex(), or else rescale inside the simulator.",
    Doubt.JUMP: "The cost jumps near x, which its gradient misses. Wrap the simulator in "
    "bx.Differences.",
    Doubt.ROUNDING: "The cost is too large for its differences to show in this floating-point "
    "type. Take the constant part out of it, or use float64 with "
    'jax.config.update("jax_enable_x64", True).',
    Doubt.TIED: "x could not be told apart from its neighbour {rival}. Either will do, unless a "
    "larger budget separates them.",
    Doubt.MINIMA: "The starts ended in different minima. x is the best of them, and more starts "
    "might find a better one.",
}


class LimitValue(Node):
    """A simulated limit at the decision. For an output that is an array, each field is one too.

    Attributes:
        value: The output's risk, on fresh runs, with a 95% interval from `low` to `high`.
        price: The risk saved by loosening the bound by one unit. It is zero if that does not bind.
        bound: The bound, or the nearer of two.
        excess: How far the value is past the bound, if that is more than noise. Otherwise zero.
    """

    value: Any
    low: Any
    high: Any
    price: Any
    bound: Any
    excess: Any

    def _entries(self, name: str) -> dict[str, "LimitValue"]:
        """Each under a name such as `wait` or `level[3]`."""
        return {
            printable(name) + str(list(index)) * bool(index): jax.tree.map(
                lambda leaf, index=index: float(np.asarray(leaf)[index]), self
            )
            for index in np.ndindex(np.shape(self.value))
        }

    def __repr__(self) -> str:
        if trees.is_traced(self) or np.ndim(self.value):
            return super().__repr__()
        shown = Estimate(self.value, self.low, self.high, 0)
        return f"{shown}, bound {self.bound:g}, price {self.price:.3g}"


class Result(Node):
    """The outcome of `minimize`.

    Attributes:
        x: The decision.
        error: Its Monte Carlo standard error, remaining bias included. NaN where it is unknown,
            as under a `Schedule`, or where the risk is flat or the runs were too few.
        draws_error: The further standard error from having finitely many posterior draws, taken
            as independent. It is an order of magnitude, not a bound.
        tail_draws: How many of the draws the risk effectively rests on.
        status: A `Status`.
        simulations: Simulator runs used.
        steps: Steps taken.
        path: The iterates from `x0` on, on a leading axis; thinned for a large `x`. Under `jit`
            it has a fixed length, and repeats the last iterate.
        switched: Whether the gradient could not be confirmed, so that differences were used.
        doubts: Zero, unless `warnings` has a reason to distrust the answer. It works under `jit`.
        limits: For each simulated limit, its `.value` with a 95% interval from `.low` to `.high`,
            and its `.price`: the risk saved by loosening the bound by one unit.
        rival: A neighbour that could not be told apart from `x`, or else the best other minimum.
    """

    x: PyTree
    error: PyTree
    draws_error: PyTree
    tail_draws: Any
    status: Any
    simulations: Any
    steps: Any
    path: PyTree
    switched: Any
    doubts: Any = 0
    limits: dict[str, LimitValue] = dataclasses.field(default_factory=dict)
    rival: PyTree = None

    def _each_limit(self) -> dict[str, LimitValue]:
        return {n: v for name, own in self.limits.items() for n, v in own._entries(name).items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of this result should know, in plain words."""
        status, notes = Status(int(self.status)), []
        if status in (Status.DIVERGING, Status.NOT_FINITE, Status.INTERRUPTED):
            notes.append(status.message)
        if status is Status.INFEASIBLE:
            broken = (
                f"{name} is {own.value:.4g}, which misses its bound of {own.bound:g} by "
                f"{own.excess:.3g}."
                for name, own in self._each_limit().items()
                if own.excess > 0
            )
            notes.append(" ".join([status.message, *list(broken)[:_BROKEN_SHOWN]]))
        rival = trees.describe(self.rival)
        notes += [text.format(rival=rival) for bit, text in DOUBTS.items() if self.doubts & bit]
        if self.switched:
            notes.append(
                "The pathwise gradient could not be confirmed (as with steps, infinite slopes, or "
                "discrete draws that depend on x), so minimize switched to differences of the cost."
            )
        own, draws = (list(trees.coordinates(e).values()) for e in (self.error, self.draws_error))
        if self.tail_draws < _FEW_DRAWS and (self.tail_draws < 10 or np.greater(draws, own).any()):
            notes.append(
                f"Too few posterior draws limit this answer: the risk's tail rests on about "
                f"{self.tail_draws:.0f} of them. Use more draws, or a lower alpha."
            )
        return tuple(notes)

    def __repr__(self) -> str:
        if trees.is_traced(self) or np.ndim(self.status):
            return f"Result(x={self.x!r}, status={self.status!r}, simulations={self.simulations!r})"
        status, errors = Status(int(self.status)), trees.coordinates(self.error)
        rows = [
            (name, with_error(v, errors[name])) for name, v in trees.coordinates(self.x).items()
        ]
        lines = [f"Decision after {int(self.simulations):,} simulations: {status}", *_listed(rows)]
        if self.limits:
            lines += ["Limits", *_listed([(n, str(v)) for n, v in self._each_limit().items()])]
        if status in (Status.OUT_OF_BUDGET, Status.SCHEDULE_FINISHED):
            lines.append(status.message)
        own, draws = list(errors.values()), list(trees.coordinates(self.draws_error).values())
        if np.greater(draws, 2 * np.array(own)).any():
            lines.append(
                f"The number of posterior draws limits the accuracy, to about ± {max(draws):.2g}."
            )
        return "\n".join(lines + [f"Warning: {note}" for note in self.warnings])


class Estimate(Node):
    """A `value` with its 95% interval from `low` to `high`, and the `simulations` used."""

    value: PyTree
    low: PyTree
    high: PyTree
    simulations: Any

    def __repr__(self) -> str:
        if trees.is_traced(self) or np.ndim(self.simulations):
            return super().__repr__()
        value, low, high = map(trees.coordinates, (self.value, self.low, self.high))
        rows = []
        for name in value:
            shown = (rounded(v[name], (high[name] - low[name]) / 2) for v in (value, low, high))
            rows.append((name, "{} (95% interval {} to {})".format(*shown)))
        return rows[0][1] if list(value) == ["x"] else "\n".join(_listed(rows))


class SimulationError(ValueError):
    """The simulator gave a NaN or an infinity, or an `External` one raised an exception.

    Attributes:
        x: The decision at which it arose.
        theta: The parameters at which it arose.
        result: From `minimize`, a `Result` that holds the last good iterate.
        seed: Of an `External` run. `np.random.default_rng(seed)` repeats its random numbers.
    """

    def __init__(
        self,
        message: str,
        x: PyTree = None,
        theta: PyTree = None,
        result: Result | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(message)
        self.x, self.theta, self.result, self.seed = x, theta, result, seed


def _listed(rows: list[tuple[str, str]], most: int = 20) -> list[str]:
    lines = table(rows[:most]) + [f"and {len(rows) - most} more"] * (len(rows) > most)
    return [f"  {line}" for line in lines]
