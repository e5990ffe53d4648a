"""What solving and evaluating return, and how it prints."""

import dataclasses

import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Bool, Float, Int
from brojax.base.status import DOUBTS, Status
from brojax.base.text import printable, rounded, table, with_error
from brojax.base.trees import Node, PyTree

_BROKEN_SHOWN = 12  # Limits in a warning, which is then a few lines long.
_FEW_DRAWS = 200  # Fewer in the tail leave over 7% of one scenario's spread in the decision.
_TOO_FEW = 10  # With fewer, that spread is itself unknown, so the warning does not wait for it.


class LimitValue(Node):
    """A simulated limit at the decision. For an output that is an array, each field is one too.

    Attributes:
        value: The output's risk, on fresh runs, with a 95% interval from `low` to `high`.
        price: The risk saved by loosening the bound by one unit. It is zero if that does not bind.
        bound: The bound, or the nearer of two.
        excess: How far the value is past the bound, if that is more than noise. Otherwise zero.
    """

    value: Float
    low: Float
    high: Float
    price: Float
    bound: Float
    excess: Float

    def entries(self, name: str) -> dict[str, "LimitValue"]:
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
    tail_draws: Float
    status: Status
    simulations: Int
    steps: Int
    path: PyTree
    switched: Bool
    doubts: Int = 0
    limits: dict[str, LimitValue] = dataclasses.field(default_factory=dict)
    rival: PyTree = None

    def _each_limit(self) -> dict[str, LimitValue]:
        return {n: v for name, limit in self.limits.items() for n, v in limit.entries(name).items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of this result should know, in plain words."""
        status, notes = Status(int(self.status)), []
        if status in (Status.DIVERGING, Status.NOT_FINITE, Status.INTERRUPTED):
            notes.append(status.message)
        if status is Status.INFEASIBLE:
            broken = (
                f"{name} is {limit.value:.4g}, which misses its bound of {limit.bound:g} by "
                f"{limit.excess:.3g}."
                for name, limit in self._each_limit().items()
                if limit.excess > 0
            )
            notes.append(" ".join([status.message, *list(broken)[:_BROKEN_SHOWN]]))
        rival = trees.describe(self.rival)
        notes += [text.format(rival=rival) for bit, text in DOUBTS.items() if self.doubts & bit]
        if self.switched:
            notes.append(
                "The pathwise gradient could not be confirmed (as with steps, infinite slopes, or "
                "discrete draws that depend on x), so minimize switched to differences of the cost."
            )
        errors, draws = (
            list(trees.coordinates(e).values()) for e in (self.error, self.draws_error)
        )
        if self.tail_draws < _FEW_DRAWS and (
            self.tail_draws < _TOO_FEW or np.greater(draws, errors).any()
        ):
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
        simulated, draws = list(errors.values()), list(trees.coordinates(self.draws_error).values())
        if np.greater(draws, 2 * np.array(simulated)).any():
            lines.append(
                f"The number of posterior draws limits the accuracy, to about ± {max(draws):.2g}."
            )
        return "\n".join(lines + [f"Warning: {note}" for note in self.warnings])


class Estimate(Node):
    """A `value` with its 95% interval from `low` to `high`, and the `simulations` used."""

    value: PyTree
    low: PyTree
    high: PyTree
    simulations: Int

    def __repr__(self) -> str:
        if trees.is_traced(self) or np.ndim(self.simulations):
            return super().__repr__()
        value, low, high = map(trees.coordinates, (self.value, self.low, self.high))
        rows = []
        for name in value:
            shown = (rounded(v[name], (high[name] - low[name]) / 2) for v in (value, low, high))
            rows.append((name, "{} (95% interval {} to {})".format(*shown)))
        return rows[0][1] if list(value) == ["x"] else "\n".join(_listed(rows))


def _listed(rows: list[tuple[str, str]], most: int = 20) -> list[str]:
    lines = table(rows[:most]) + [f"and {len(rows) - most} more"] * (len(rows) > most)
    return [f"  {line}" for line in lines]
