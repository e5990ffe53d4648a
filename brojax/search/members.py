"""Searches for many small problems at once, each on a fixed sample.

The problems are *members* of a leading axis, and none affects another's steps. A measurement
is indexed by member and output, and has a value and then any gradient.
"""

import itertools
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from brojax.base.arrays import Array, Bool, Float, Int
from brojax.estimation.errors import CHANGE_ROUNDING
from brojax.estimation.measure import Request
from brojax.search.sqp import SQP, Iterate
from brojax.sets import Region

RUNAWAY = 1e9  # First steps. A member that goes further has no minimum.
_CLOSE = 3e-3  # A step that is this share of the way come, and of x, is the last.
_SWEEPS = 48  # Of a compass. Its strides can then halve over all the digits of float32, and back.
_UNFINISHED = 0.1  # The share of the gain that may be left to make without a warning.
# The most coordinates that a compass also moves in pairs, whose number is their square.
_PAIRED = 8

Inner = TypeVar("Inner")


class Solved(NamedTuple):
    """For each member, on its own sample."""

    x: Array
    values: Array  # Of each output.
    gain: Array  # Since the start.
    predicted: Array  # What further steps might add.
    settled: Array  # Whether the search came to its end.
    measurements: Array

    @property
    def unfinished(self) -> Bool:
        """Whether further steps might add much to the mean gain."""
        return (self.predicted.mean() > _UNFINISHED * self.gain.mean()) & (self.gain.mean() > 0)

    @property
    def faulty(self) -> Bool:
        """Whether some member's start was NaN."""
        return (self.gain != self.gain).any()


class State(NamedTuple, Generic[Inner]):
    """What all these searches carry."""

    solved: Solved
    wanted: Array  # Which members are measured next.
    inner: Inner  # The search's own part.


class MemberSearch:
    """Stops after `most` measurements of a member, or `total` of them all.

    Args:
        region: Its bounds may have a row for each member.
        bounds: What was taken off each output.
        lengths: Of the first steps.
    """

    def __init__(
        self, region: Region, bounds: Array, lengths: Array, most: int, total: Float
    ) -> None:
        self.region, self.xp, self.bounds = region, region.xp, bounds
        self.lengths, self.most, self.total = lengths, most, total

    def _first(self, x: Array, inner: Inner) -> State[Inner]:
        zeros = self.xp.zeros(len(x))
        values = self.xp.zeros((len(x), len(self.bounds)))
        return State(
            Solved(x, values, zeros, zeros, zeros > 0, self.xp.as_int(zeros)), zeros == 0, inner
        )

    def running(self, state: State) -> Bool:
        solved = state.solved
        affordable = solved.measurements.sum() + state.wanted.sum() <= self.total
        going = ~solved.settled & (solved.measurements < self.most)
        return going.any() & ~solved.faulty & (affordable | (solved.measurements == 0).all())

    def _bettered(
        self, state: State, trial: Array, rows: Array, first: Bool
    ) -> tuple[Solved, Array]:
        """Moves where the trial is nearer the limits, or as near and cheaper, and says where."""
        xp, solved, values = self.xp, state.solved, rows[..., 0]
        new, old = (xp.maximum(each[:, 1:], 0).sum(1) for each in (values, solved.values))
        saved = solved.values[:, 0] - values[:, 0]
        # So that a tie stays put.
        rounding = (
            CHANGE_ROUNDING * float(np.finfo(self.region.dtype).eps) * xp.abs(solved.values[:, 0])
        )
        first = np.True_ & first
        fell = state.wanted & ((new < old) | (new == old) & (saved > rounding)) & ~first
        x, kept = xp.choose(fell | first, (trial, values), solved[:2])
        gain = solved.gain + xp.where(first, 0 * saved, xp.where(fell, saved, 0))
        return solved._replace(x=x, values=kept, gain=gain), fell


class MemberSQP(MemberSearch):
    """SQP, until a step is small beside the way come and beside x itself."""

    def init(self, x: Array) -> State:
        self.sqp = SQP(self.region, self.bounds)
        return self._first(x, self.sqp.init(x, lengths=self.lengths))

    def ask(self, state: State) -> Request:
        return Request(self.sqp.ask(state.inner), active=state.wanted)

    def tell(self, state: State, rows: Array) -> State:
        return self.xp.among(
            state.wanted, self._step, state, rows, self.lengths + 0 * state.solved.x
        )

    def _step(self, state: State, rows: Array, lengths: Array) -> State:
        xp, old, solved = self.xp, state.inner, state.solved
        new: Iterate = self.sqp.tell(old, rows)
        gain = solved.gain + (old.rows - new.rows)[:, 0, 0] * ~old.fresh
        step, way = xp.abs(new.trial - new.x), xp.abs(new.x - new.start)
        scale = xp.minimum(way, xp.maximum(xp.abs(new.x), _CLOSE * way))
        # Each coordinate counts in the model's units, and in those of the first step.
        small = [
            xp.norm(xp.maximum(step - 2 * self.sqp.resolution(new), 0) * units)
            <= _CLOSE * xp.norm(scale * units)
            for units in (xp.sqrt(new.hessian.diagonal(xp)), 1 / lengths)
        ]
        gone = (way > RUNAWAY * lengths).any(1)
        # From a start at a vertex there is no way to compare with, and only rounding moves x.
        stationary = (new.predicted <= 0) & ~new.fresh & (new.correction == 0).all(1)
        settled, count = small[0] & small[1] | gone | stationary, solved.measurements + 1
        predicted = xp.maximum(new.predicted, 0)
        solved = Solved(
            new.x, new.rows[..., 0], xp.where(new.fresh, np.nan, gain), predicted, settled, count
        )
        return State(solved, ~settled & (count < self.most), new)


class Enumeration(MemberSearch):
    """Tries every option in turn, so options need no order."""

    def init(self, x: Array, options: Array) -> State:
        self.options = options
        return self._first(x, -1)

    def running(self, state: State) -> Bool:
        return np.bool_(state.inner < len(self.options)) & ~state.solved.faulty

    def ask(self, state: State) -> Request:
        x = state.solved.x
        return Request(
            x if state.inner < 0 else self.options[state.inner] + 0 * x, active=state.wanted
        )

    def tell(self, state: State, rows: Array) -> State:
        solved, first = (
            self._bettered(state, self.ask(state).x, rows, state.inner < 0)[0],
            state.inner,
        )
        settled = np.full(len(rows), first + 1 == len(self.options))
        solved = solved._replace(settled=settled, measurements=solved.measurements + 1)
        return State(solved, state.wanted, first + 1)


class Strides(NamedTuple):
    """A compass's own state."""

    trial: Array
    turn: Int
    strides: Array  # By member and move, as is the next.
    done: Array
    finest: Array  # Whether the trial's stride cannot be halved.
    before: Array  # The gain when this sweep began.


class Compass(MemberSearch):
    """With no gradient: tries each move in turn, and doubles its stride or else halves it.

    See Kolda, Lewis and Torczon (2003).

    Attributes:
        finest: The least stride, as a share of the first.
    """

    def init(self, x: Array, moves: np.ndarray, finest: float) -> State:
        self.moves, self.finest = self.xp.asarray(moves), finest
        ones, zeros = self.xp.ones((len(x), len(moves))), self.xp.zeros(len(x))
        return self._first(x, Strides(x, -1, ones, ones == 0, zeros > 0, zeros))

    def running(self, state: State) -> Bool:
        return super().running(state) & (state.inner.turn < _SWEEPS * len(self.moves))

    def ask(self, state: State) -> Request:
        return Request(state.inner.trial, active=state.wanted)

    def tell(self, state: State, rows: Array) -> State:
        xp, (_, wanted, compass) = self.xp, state
        first, count = compass.turn < 0, len(self.moves)
        solved, fell = self._bettered(state, compass.trial, rows, first)
        x, kept, gain = solved[:3]

        tried = (np.arange(count) == compass.turn % count) & ~first & ~compass.done
        factor = xp.where(fell, 2, xp.where(compass.finest, 1, 0.5))
        strides = compass.strides * xp.where(tried, factor[:, None], 1)
        done = (compass.done | tried & compass.finest[:, None]) & ~fell[:, None]
        turn = compass.turn + 1
        swept, number = turn % count == 0, turn % count
        predicted = xp.where(
            swept, gain - compass.before, xp.maximum(solved.predicted, gain - compass.before)
        )
        solved = Solved(
            x, kept, gain, predicted * ~done.all(1), done.all(1), solved.measurements + wanted
        )

        trial, finest = self._trial(x, self.moves[number], strides[:, number])
        usable = xp.isfinite(trial).all(1) & (trial != x).any(1) & ~done[:, number]
        compass = Strides(trial, turn, strides, done, finest, xp.where(swept, gain, compass.before))
        return State(solved, usable & (solved.measurements < self.most), compass)

    def _trial(self, x: Array, move: Array, strides: Array) -> tuple[Array, Array]:
        xp, region, integer = self.xp, self.region, self.region.integer
        step = strides[:, None] * xp.where(move != 0, self.lengths, 0)
        fine = step <= self.lengths * self.finest
        trial = x + move * xp.where(integer, xp.maximum(xp.round(step), 1), step)
        trial = xp.clip(trial, *region.shape[:2])
        return region.pinned(integer, trial).project(trial), (fine | integer & (step < 1.5)).all(1)


def compass_moves(region: Region) -> np.ndarray:
    """Up and down each coordinate, and where the set ties a few whole numbers, along pairs."""
    singles = np.concatenate([np.eye(region.integer.size), -np.eye(region.integer.size)])
    if region.separable or not region.integer.any() or region.integer.size > _PAIRED:
        return singles
    pairs = np.array([first + second for first, second in itertools.combinations(singles, 2)])
    return np.concatenate([singles, pairs[pairs.any(1)]])
