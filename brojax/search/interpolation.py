"""A search with no gradient: a model fitted in a trust region, with adaptive sampling.

It follows ASTRO-DF (Shashaani, Hashemi and Pasupathy, 2018; Ha and Shashaani, 2025). Each turn
measures a stencil on a new sample, and fits a parabola to each coordinate. It then searches along
the model's step, as R-SPLINE does (Wang, Pasupathy and Schmeiser, 2013). Limits are taken as
straight, and a trial that breaks one adds a cut. The sample grows whenever a turn's gain is within
its noise. The search runs in NumPy only.
"""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool, Int, NumPyBackend
from brojax.base.status import Doubt, Status
from brojax.estimation.designs import Design, DesignMeasure, DesignMeasurement
from brojax.estimation.errors import CHANGE_ROUNDING, LIKELY, SURE, UNMISTAKABLE
from brojax.search import candidates, lattice, sizes
from brojax.search.cuts import Cuts
from brojax.search.protocol import Progress
from brojax.search.radii import Radii
from brojax.search.stencil import DiagonalModel, Stencil, error, rounding
from brojax.sets import Region

MOST = 128  # Coordinates. Past that, a turn would take too many runs.
_STENCIL, _LEVEL, _TRIAL, _PLANE, _PATTERN = range(5)  # What is being measured.

# The first sample.
_TURNS = 40  # The turns that the budget would pay for at its size.
_SOME_TURNS = 12  # If the budget pays for so many on a sample that shows its error, it has that.
_FEWEST_TURNS = 3  # If the budget pays for fewer, each takes only some of the coordinates.
_AMPLE = 16  # Runs, past which a first sample only slows the steps from afar.
_PER_LEVEL = 4  # Under limits: the points of a turn on the larger sample, and the coordinates that
# each multiply its size, so that the two samples cost about the same.

# The search along a step.
_TRIALS, _CUTS = 3, 16  # The most trials in a turn, without limits and with them.
_LONGEST, _LONGEST_LIMITED = 4, 2  # Factors on a step that gained. Cuts must fence a longer one.
_BACKTRACK = 0.1, 0.5  # The usual range of factors on a step that failed.
_CLOSE = 0.7, 1.5  # A factor in this range would add under an eighth to a parabola's gain.
_INSIDE = 1e-3  # Of a radius: how far inside a limit to aim, against rounding.
_PATIENCE = 3  # Turns with no gain that end a rough search.


def points_in_a_turn(coordinates: int) -> int:
    """Two probes for each coordinate, the centre, and usually two trials."""
    return 2 * coordinates + 3


class Turn(NamedTuple):
    """The trials from one model. Values are by output."""

    centre: Array  # The value at x.
    best: Array  # The best point so far.
    value: Array  # The value there.
    outside: Array  # The latest trial that broke a limit.
    excess: Array  # By how much it broke each.
    scale: float = 1.0  # Of the next step, beside the model's own.
    length: float = np.inf  # The most for its sum over the radii.
    trials: int = 0


class State(NamedTuple):
    """All that the search carries."""

    progress: Progress
    budget: Int
    radius: Array
    runs: Array  # For each point of a stencil, and under limits, for each trial.
    model: DiagonalModel
    turn: Turn
    cuts: Cuts
    design: Design
    before: Array  # The centre of the turn before.
    phase: int = _STENCIL
    stalls: int = 0  # Turns since the last sure gain.
    number: int = 0  # Of the turn.
    averaged_runs: float = 0  # The runs behind x, since the last sure gain.


class Interpolation:
    """Needs no settings.

    Args:
        probes: The set that a stencil stays in.
        rough: Whether to stop once gains end, and leave the rest to another search.
        restored: Whether far points have been tried. If not, it ends at a flat, broken limit.
    """

    def __init__(
        self,
        region: Region,
        probes: Region,
        designs: DesignMeasure,
        rough: bool,
        restored: bool = True,
    ) -> None:
        self.region, self.designs, self.rough, self.restored = region, designs, rough, restored
        self.xp, self.info, self.integer = NumPyBackend(), designs.info, region.integer
        self.radii, self.limits = Radii(region), len(self.info.bounds) - 1
        self.low, self.high, self.free = self.radii.low, self.radii.high, self.radii.free
        self.stencil = Stencil(probes, self.low, self.high, self.info)
        self.all_integer = bool(self.integer[self.free].all())

    def init(self, progress: Progress, budget: Int, radius: Array) -> State:
        """From `progress.x`, until the simulations reach `budget`."""
        x, left = progress.x, int(budget - progress.simulations) // self.info.cost
        each, least = left // points_in_a_turn(len(self.free)), self.designs.least
        runs = np.clip(each // _TURNS, self.designs.fewest, max(2 * least, _AMPLE))
        runs = max(runs, least * (each >= _SOME_TURNS * least))
        runs = runs * np.array([1.0, 1 + len(self.free) // _PER_LEVEL])
        state = State(
            progress=progress._replace(near=np.True_),
            budget=budget,
            radius=radius,
            runs=runs,
            model=DiagonalModel(x, x, x, x, x, 0),  # This and the turn only hold their places.
            turn=Turn(x, x, x, x, x),
            cuts=Cuts.none(x.size, self.limits),
            design=Design(x[None]),
            before=x,
        )
        return self._begin(state)

    def running(self, state: State) -> Bool:
        return state.progress.running

    def ask(self, state: State) -> Design:
        return state.design

    def tell(self, state: State, measured: DesignMeasurement) -> State:
        state = state._replace(progress=state.progress.spend(measured.simulations))
        x, value, points = state.progress.x, measured.table[0], state.design.points
        if state.phase in (_TRIAL, _PATTERN):
            return self._judge(state, value)
        if state.phase == _PLANE:
            return self._add_planes(state, measured)
        if not np.isfinite(value).all():
            return self._end(state, Status.NOT_FINITE)
        state = state._replace(turn=Turn(value, x, value, x, np.zeros(self.limits)))
        if state.phase == _LEVEL:
            if self.restored or not self._blind(state).any():
                return self._propose(state)
            return self._end(state, Status.INFEASIBLE)
        state = state._replace(model=self.stencil.fit(points, state.radius, measured))
        if self.limits:  # A slope needs far fewer runs than the distance to a bound does.
            return state._replace(phase=_LEVEL, design=Design(x[None], int(state.runs[1]), 1))
        # A probe that is surely lower will do, if the model's step is no better.
        changes = (measured.table - value)[:, 0]
        sure = changes[:, 0] + LIKELY * state.model.inflation * error(changes) < -self._rounding(
            value
        )
        best = np.where(sure & self._inside(points), changes[:, 0], 0).argmin()
        turn = state.turn._replace(best=points[best], value=measured.table[best])
        return self._propose(state._replace(turn=turn))

    def _left(self, state: State) -> int:
        return int(state.budget - state.progress.simulations) // self.info.cost

    def _end(self, state: State, status: Status) -> State:
        return state._replace(progress=state.progress.end(self.xp, np.True_, status))

    def _rounding(self, value: Array) -> float:
        return float(rounding(self.info, value)[0])

    def _inside(self, points: Array) -> Array:
        away = np.abs(self.region.project(points) - points)
        return (away <= CHANGE_ROUNDING * self.info.eps * np.abs(points).max()).all(1)

    def _excess(self, value: Array) -> Array:
        """Of each limit. Whole numbers cannot sit on one, so they keep to its safe side."""
        return (
            value[:, 0] + LIKELY * self.all_integer * error(value) - rounding(self.info, value)
        )[1:]

    def _blind(self, state: State) -> Array:
        """The limits that are broken, and show no way to mend them."""
        return (self._excess(state.turn.value) > 0) & ~state.model.normals.any(1)

    def _begin(self, state: State) -> State:
        """Ask for a stencil, on as many runs as are left for it."""
        left, fewest = self._left(state), self.designs.fewest
        affordable = int(state.budget) // self.info.cost // (2 * _FEWEST_TURNS * fewest)
        count = min(len(self.free), max(affordable, 1))
        chosen = np.take(self.free, state.number * count + np.arange(count), mode="wrap")
        points = self.stencil.points(state.progress.x, state.radius, chosen)
        if len(points) < 2:
            return self._end(state, Status.CONVERGED)
        counts = np.array([len(points), _PER_LEVEL] if self.limits else [len(points) + 2, 0])
        runs, cost = state.runs, counts @ state.runs
        if self.designs.exact:
            runs = 0 * runs + fewest
        elif left < 2 * cost:  # Then this turn takes all that is left.
            runs = np.floor(runs * left / cost)
        # A last turn on far fewer runs could only spoil what the one before found.
        too_few = (runs < state.runs / (2 if self.limits else 4)).any() and not self.designs.exact
        if too_few or runs[0] < fewest or counts @ np.floor(runs) > left:
            return self._end(state, Status.OUT_OF_BUDGET)
        return state._replace(
            phase=_STENCIL,
            design=Design(points, int(runs[0])),
            runs=runs,
            cuts=state.cuts._replace(chords=state.cuts.chords[:0]),
            number=state.number + 1,
        )

    def _propose(self, state: State) -> State:
        """Try the model's least point within the radii, the set and the cuts."""
        xp, model, turn = self.xp, state.model, state.turn
        x, radius = state.progress.x, state.radius
        slopes, curvatures = model.convex(radius)
        # Cuts take more trials to fence a wider box, so that waits until a narrow one has no gain.
        radii = 2 if not self.limits or (self.all_integer and state.stalls > 1) else 1
        reach = self.radii.allowed(radii * turn.scale * radius) * model.probed
        steps = self.region.shape.steps_from(xp, x, np.ones(x.size))._replace(
            low=np.maximum(self.low - x, -reach), high=np.minimum(self.high - x, reach)
        )
        excess = self._excess(turn.centre)
        rows, offsets = state.cuts.rows(x, bool((excess <= 0).all()))
        rows, offsets = np.vstack([model.normals, rows]), np.append(excess, offsets)
        # A continuous step aims just inside, or rounding would put half of them outside.
        offsets += _INSIDE * np.abs(rows) @ (radius * ~self.integer)
        inputs = slopes, curvatures / turn.scale, steps, self.integer, rows, offsets, radius
        step = xp.finite(lattice.solve(lattice.SeparableProgram(*inputs, turn.length)))
        if not self.limits:
            return self._try(state, x + step, _TRIAL)
        dearer = slopes @ (x + step - turn.best) >= 0 and (self._excess(turn.value) <= 0).all()
        return self._stuck(state) if dearer else self._try(state, x + step, _TRIAL)

    def _try(self, state: State, trial: Array, phase: int) -> State:
        """Ask for a trial point, unless it is known already or the turn is over."""
        region, turn, sample = self.region, state.turn, int(bool(self.limits))
        trial = candidates.rounded(region, region.project(trial))
        if self._left(state) < state.runs[sample] or turn.trials >= _CUTS:
            return self._conclude(state)
        known = np.vstack([state.progress.x, turn.best, turn.outside, state.design.points])
        if np.isfinite(trial).all() and (trial != known).any(1).all():
            return state._replace(phase=phase, design=Design(trial[None], 0, sample))
        if self.limits:
            return self._stuck(state)
        return self._pattern(state) if phase == _TRIAL else self._conclude(state)

    def _breach(self, state: State, value: Array) -> float:
        """How far a value is outside the limits, each in units of what a step can change."""
        units = np.abs(state.model.normals) @ state.radius + np.abs(state.turn.centre[1:, 0])
        return float(np.sum(np.maximum(self._excess(value), 0) / np.where(units > 0, units, 1)))

    def _judge(self, state: State, value: Array) -> State:
        """Keep a trial if it is better, and choose the next."""
        turn, trial = state.turn, state.design.points[0]
        sound, step = np.isfinite(value).all(), trial - state.progress.x
        new, old = (self._breach(state, table) for table in (value, turn.value))
        cheaper = value[0, 0] < turn.value[0, 0] - self._rounding(value)
        better = bool(sound and (new < old or (new == old and cheaper)))
        turn = turn._replace(best=trial, value=value) if better else turn
        state = state._replace(turn=turn._replace(trials=turn.trials + 1))
        if state.phase == _PATTERN:
            return self._pattern(state) if better else self._conclude(state)
        if sound and new > 0:
            return self._add_chords(state, trial, self._excess(value), better)
        if state.turn.trials >= _TRIALS or (better and turn.excess.any()):
            return self._pattern(state)
        # The least point of a parabola along the step.
        slope, change = state.model.slopes[:, 0, 0] @ step, value[0, 0] - turn.centre[0, 0]
        factor = -slope / (2 * (change - slope)) if change > slope else _LONGEST
        longest = _LONGEST_LIMITED if self.limits else _LONGEST
        factor = min(factor, longest) if better else np.clip(factor, *_BACKTRACK)
        if not factor > 0 or _CLOSE[0] < factor < _CLOSE[1] or (turn.scale > 1 and not better):
            return self._pattern(state)
        return self._rescaled(state, step, float(factor))

    def _rescaled(self, state: State, step: Array, factor: float) -> State:
        """A step of one cannot be shortened, so fewer coordinates take it."""
        fewer = factor < 1 and (np.abs(step[self.integer]) == 1).any()
        length = factor * np.abs(step / state.radius).sum() if fewer else np.inf
        turn = state.turn._replace(scale=state.turn.scale * factor, length=length)
        return self._propose(state._replace(turn=turn))

    def _pattern(self, state: State) -> State:
        """Go on as the last two turns did together, which follows a valley (Hooke and Jeeves)."""
        best, x = state.turn.best, state.progress.x
        if self.limits or len(self.free) < 2 or (best == x).all() or (x == state.before).all():
            return self._conclude(state)
        return self._try(state, best + (best - state.before) / 2, _PATTERN)

    def _add_chords(self, state: State, trial: Array, excess: Array, better: bool) -> State:
        """Learn from a trial that broke a limit."""
        turn, normals, x = state.turn, state.model.normals, state.progress.x
        step = trial - x
        state = state._replace(turn=turn._replace(outside=trial, excess=excess))
        if turn.scale > 1 and not better:
            return self._conclude(state)
        if (state.cuts.bent & (excess > 0)).any():
            return self._ask_planes(state)
        ends, finest = (
            (self._excess(turn.centre), excess),
            self.all_integer and state.radius.max() <= 2,
        )
        state = state._replace(cuts=state.cuts.with_chords(normals, x, trial, *ends, bool(finest)))
        if better:  # And still outside.
            return (
                self._conclude(state) if turn.trials > _TRIALS else self._rescaled(state, step, 2)
            )
        # Chords can creep up on a curved limit for ever, so every third trial halves the step.
        told = normals[excess > 0].any(1).all() and (self.all_integer or turn.trials % 3)
        return self._propose(state) if told else self._rescaled(state, step, 1 / 2)

    def _ask_planes(self, state: State) -> State:
        """Ask for a stencil at the trial that broke a limit, for the limits' slopes there."""
        points = self.stencil.points(state.turn.outside, state.radius, self.free)
        if self._left(state) < len(points) * state.runs[0] + state.runs[1]:
            return self._conclude(state)
        return state._replace(phase=_PLANE, design=Design(points))

    def _add_planes(self, state: State, measured: DesignMeasurement) -> State:
        turn, step = state.turn, state.turn.outside - state.progress.x
        there = self.stencil.fit(state.design.points, state.radius, measured).normals
        cuts = state.cuts.with_planes(state.model.normals, there, turn.outside, turn.excess)
        added = not np.array_equal(cuts.planes, state.cuts.planes)
        state = state._replace(cuts=cuts)
        return self._propose(state) if added else self._rescaled(state, step, 1 / 2)

    def _stuck(self, state: State) -> State:
        """No step promises a gain within the cuts. Chords may be to blame, or else old planes."""
        turn, cuts, x = state.turn, state.cuts, state.progress.x
        if (turn.best != x).any():
            return self._conclude(state)
        shorter = (np.abs(turn.outside - x) > self.integer).any() and turn.scale > _BACKTRACK[0]
        if len(cuts.chords) and shorter:
            loose = state._replace(cuts=cuts._replace(chords=cuts.chords[:0]))
            return self._rescaled(loose, turn.outside - x, 1 / 2)
        if len(cuts.chords) and self.all_integer and state.phase != _PLANE:
            return self._ask_planes(state)
        return self._conclude(state._replace(cuts=cuts._replace(planes=cuts.planes[:0])))

    def _conclude(self, state: State) -> State:
        """Move, and choose the next radius and sample."""
        xp, model, turn, x = self.xp, state.model, state.turn, state.progress.x
        prices = self.radii.prices(state.radius, model, turn.best, self._excess(turn.value))
        change, step = turn.value - turn.centre, turn.best - x
        noise = model.inflation * error(change[0]) + prices @ error(turn.value[1:]) * (
            not self.all_integer
        )
        mended = self._excess(turn.centre) > LIKELY * error(turn.centre[1:])
        gained = bool(step.any() and (-change[0, 0] > LIKELY * noise or mended.any()))
        noisy = not (self.all_integer or self.designs.exact)
        # A few replicates can agree by luck. A step that turns back is noise too (Kesten, 1958).
        gained &= not (noisy and step / state.radius**2 @ (x - state.before) < 0)
        learning = turn.trials >= _CUTS and state.cuts.bent.any()
        stalls = 0 if gained else state.stalls + (not learning)

        scale, blind = self.radii.scale(turn.best, state.progress.path[0]), self._blind(state).any()
        radius, flat, clear = self.radii.next(state.radius, model, prices, step, scale, bool(blind))
        finest = self.radii.finest(state.radius, scale)
        all_flat = flat[self.free].all()
        # The sample doubles if noise hides every coordinate, and grows less if it hides fewer.
        limits = model.beyond(prices @ model.slopes[:, 1:], SURE)
        hidden = (~limits if self.limits else ~clear | self.integer & finest)[self.free].mean()
        hidden = max(hidden, (not self.limits) / 4) if model.inflation else 1 / 2
        runs = state.runs * (1 + (stalls > state.stalls) * np.array([hidden, 1]))
        # While noise hides the gains, the turns' ends are averaged (Polyak and Juditsky, 1992).
        behind = state.averaged_runs * (noisy and not gained and not self.integer.any())
        best = turn.best
        if behind:
            best = self.region.project(best - step * behind / (behind + state.runs[0]))
        judged = model.inflation > 0 or self.designs.exact
        errors = self.radii.errors(state.radius, model, x, step, scale)
        long = (np.abs(step) >= state.radius + self.integer).any()
        unfinished = gained and long and judged and -change[0, 0] > UNMISTAKABLE * noise
        progress = state.progress.move_to(xp, best)._replace(
            error=errors if judged and not prices.any() else np.nan * x,
            prices=prices,
            tolerances=(error(turn.value) + rounding(self.info, turn.value))[1:],
            tail_draws=xp.real(self.info.share * self.info.draws),
        )
        progress = progress.doubt(xp, all_flat, Doubt.FLAT)
        settled = (finest | flat & (radius == state.radius))[self.free].all()
        done = settled and self.designs.exact and stalls > state.cuts.bent.any()
        done |= (
            self.rough
            and stalls >= _PATIENCE
            and finest[self.integer & ~flat].all()
            and not all_flat
        )
        state = state._replace(
            progress=progress.doubt(xp, unfinished, Doubt.UNFINISHED),
            radius=radius,
            runs=np.minimum(np.maximum.accumulate(runs), sizes.LARGEST),
            before=x,
            stalls=stalls,
            averaged_runs=float(behind + state.runs[0] * (not gained)),
        )
        if done or not progress.running:
            return self._end(state, Status.CONVERGED)
        return self._begin(state)
