"""Finding a jump in the cost by bisection. A pathwise gradient misses it.

Each trial is one run along a segment of decisions. In each round the trials whose outputs change
least as their slopes say are cut in two, and half of them are dropped. A kink or a curve fades as
its segment shrinks, and a jump does not, so there is no significance level to choose.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.estimation import seeds
from brojax.estimation.errors import CHANGE_ROUNDING
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.sets import Region
from brojax.simulation.cells import Cells
from brojax.simulation.kernel import Kernel

_ROUNDS = 12  # A segment is then still long enough for its change to show in float32.
_IMMATERIAL = 0.01  # A jump below this share of a typical trial's change is let pass.
_WRONG = 0.25  # Many small jumps do count, once slopes miss this share of a change.
_SMALL = 256  # Where jumps are likely, they are followed down to this many times smaller.
_REACH = 4  # A segment spans x divided by this, to each side.
_DECADES = -2, 6  # From zero, which has no scale: the least power of ten for it, and their number.

# A trial takes about four runs. These are for continuous simulators, and then for the others.
_SHARES = 128, 64  # One trial for so many runs of the budget, which takes 3% or 6% of it.
# The range of the number of trials, for each kind of check. The most can meet a jump that comes in
# one run of a thousand.
_FEWEST, _MOST = (8, 24), (2048, 4096)
_NUMBERS = 2**18  # The most slopes to hold, over all trials, which bounds the memory.
_ENOUGH = 64  # However large the decision, that bound allows this many trials.
_DEAREST = 4  # The fewest trials are dropped too if they take over one run in so many.

FIRST_DRAW = 2**31 - 2**16  # Of the independent draws: past any that a search takes.
NOW, START, BETWEEN = range(3)  # Where a segment lies.


def affordable_trials(budget: int, slopes: int, continuous: bool) -> int:
    """How many trials to make, or zero if even the fewest are too dear."""
    kind = 0 if continuous else 1
    wanted = max(budget // _SHARES[kind], _FEWEST[kind])
    trials = min(wanted, max(_NUMBERS // slopes, _ENOUGH), _MOST[kind])
    return trials if cost(trials) <= budget // _DEAREST else 0


class _Bisection(NamedTuple):
    """The trials, most surprising first. `points` and `rows` have an axis for the two ends."""

    round: Array  # The first, −1, measures both ends, and each later one the middles.
    spent: Int
    going: Bool
    trial: Array  # Each one's number, which fixes its θ and its noise.
    points: Array
    rows: Array
    typical: Array  # The usual change in each output along a trial of this kind.


def cost(trials: int) -> int:
    """The most runs that the trials take."""
    return 2 * trials + sum(max(trials >> turn, 1) for turn in range(_ROUNDS)) if trials else 0


def found(
    kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array, trials: int
) -> tuple[Bool, Int]:
    """Whether an output jumps within a quarter of the current decision, and the runs made.

    If the decision meets a comparison or the like, the trials also cover the way that it has come.
    """
    xp, sampler, continuous = (
        kernel.xp,
        ScenarioSampler(kernel, posterior),
        kernel.traits.continuous,
    )
    number, thetas = np.arange(trials), sampler.independent(FIRST_DRAW, trials, trials)
    kinds = np.array([NOW] if continuous else [NOW, START, NOW, BETWEEN])
    kind = np.resize(kinds, trials)[:, None]
    alike = 1.0 * (kind == np.unique(kinds))
    centre = xp.where(kind == NOW, now, start)
    # A coordinate at zero has no scale, so some of its trials range over many.
    unscaled = 10 ** (_DECADES[1] * sampler.uniform(number, 1)[:, None] + _DECADES[0])
    borrowed = xp.where((start != 0) & (number[:, None] % len(kinds) == 0), xp.abs(start), unscaled)
    size = xp.where(centre != 0, xp.abs(centre), borrowed) / _REACH
    step = size * xp.sign(sampler.uniform(number[:, None], np.arange(now.size)) - 0.5)
    ends = xp.stack(
        [
            xp.where(kind == BETWEEN, start, centre - step),
            xp.where(kind == BETWEEN, now, centre + step),
        ]
    )

    def changes(points: Array, rows: Array) -> tuple[Array, Array]:
        """Each output's from end to end, and what the slope at each end would make it."""
        return rows[1, ..., 0] - rows[0, ..., 0], xp.matvec(rows[..., 1:], points[1] - points[0])

    def surprise(points: Array, rows: Array, typical: Array) -> Array:
        change, slopes = changes(points, rows)
        return xp.finite(xp.ratio(xp.abs(change - slopes.mean(0)), typical)).max(1)

    def turn(state: _Bisection) -> _Bisection:
        done, spent, _, which, points, rows, typical = state
        first, count = done < 0, xp.maximum(trials >> xp.maximum(done, 0), 1)
        new = xp.real(xp.where(first, points, points.mean(0)).astype(kernel.dtype))
        repeats = (number < count) * xp.stack([np.True_, first])[:, None]
        owner, place = np.arange(2 * trials).reshape(2, -1), NoiseIndex(0, 0, 1, which, trials)
        cells = Cells(new.reshape(2 * trials, -1), owner, thetas, which[:, None], place, repeats)
        measured = kernel.sums(cells, seeds.JUMP_CHECK)[:, :, 0]

        change, slopes = changes(new, measured)
        sizes = xp.finite(xp.abs(change) + xp.abs(slopes).min(0))
        typical = xp.where(first, alike @ (alike.T @ sizes / alike.sum(0)[:, None]), typical)
        halves = [
            [
                xp.stack([old[0], middle[0]] if side else [middle[0], old[1]])
                for old, middle in ((points, new), (rows, measured))
            ]
            for side in (True, False)
        ]
        lower, upper = (surprise(ends, values, typical) for ends, values in halves)
        left = lower > upper
        points = xp.where(first, new, xp.where(left[:, None], halves[0][0], halves[1][0]))
        rows = xp.where(first, measured, xp.where(left[:, None, None], halves[0][1], halves[1][1]))
        scores = xp.where(number < count, surprise(points, rows, typical), -1)
        order = xp.argsort(-scores)
        # A jump keeps at least its own size of surprise, unless a curve happens to cancel it.
        going = first | (scores.max() > least / 2)
        kept = which[order], points[:, order], rows[:, order], typical[order]
        return _Bisection(done + 1, spent + repeats.sum(), going, *kept)

    outputs, least = len(kernel.estimator.outputs), _IMMATERIAL / (1 if continuous else _SMALL)
    blank = xp.zeros((2, trials, outputs, 1 + now.size)), xp.zeros((trials, outputs))
    first = _Bisection(xp.as_int(-1), 0, np.True_, xp.asarray(number), region.project(ends), *blank)
    _, spent, going, _, points, rows, typical = xp.loop(
        lambda state: (state.round < _ROUNDS) & state.going, turn, first
    )
    change, slopes = changes(points[:, :1], rows[:, :1])
    unexplained = xp.abs(change - xp.clip(change, slopes.min(0), slopes.max(0)))[0]
    allowed = xp.clip(_WRONG * xp.abs(change[0]), least * typical[0], _IMMATERIAL * typical[0])
    # Near zero, x may be lost in the rounding of numbers as large as those that it came from.
    sizes = xp.abs(rows[0, 0, :, 0]) + xp.abs(rows[:, 0, :, 1:]).max(0) @ xp.abs(now - start)
    rounding = CHANGE_ROUNDING * float(np.finfo(kernel.dtype).eps) * sizes
    return going & (unexplained > allowed + rounding).any(), spent
