"""Several searches within one budget, for starts, whole numbers and simulated limits.

Each phase has a field of decisions. Each gets a search, if the phase calls for one, and then they
race. The winner makes the next phase's field.

| Phase      | Field                        | Search                                |
|------------|------------------------------|---------------------------------------|
| STARTS     | The starts                   | Rough, with whole numbers relaxed     |
| NEIGHBOURS | The best and its neighbours  | Rough, in the continuous coordinates  |
| FINAL      | The best                     | Full; its race measures the limits    |
| SCOUTS     | If it breaks one, far points | None; a better one begins again       |
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from brojax import trees
from brojax.arrays import Array, student
from brojax.results import Doubt, LimitValue, Status
from brojax.simulation.kernel import Kernel
from brojax.solver import candidates, stopping
from brojax.solver.limited import Limited
from brojax.solver.race import REPLICATES, Judge, Standing
from brojax.solver.stages import Stages, surveyor_for
from brojax.solver.task import RUNNING, Method, State, Task

STARTS, NEIGHBOURS, FINAL, SCOUTS = range(4)
_SCOUTS = 32
_ROUGH, _ROUGH_RUNS = 0.01, 2**19  # With no budget, a rough search's relative error and most runs.
_BROKEN = 5  # Standard errors past a bound.


class Entry(NamedTuple):
    """A decision, and what its search found. In a field, each has a leading axis."""

    x: Array
    relaxed: Array
    error: Array
    prices: Array
    noise: Array  # How closely the limits were met.


class Memory(NamedTuple):
    """What a contest carries."""

    phase: Any
    field: Entry
    count: Any
    searched: Any
    allowance: Any  # For each search.
    search: State
    searching: Any
    best: Entry
    start: Entry  # The start that won.
    move: Array  # The last one to a neighbour.
    rival: Array
    verdict: Array  # For each side of each limit: its value less its bound, reach and excess.
    scouted: Any
    unsure: Any  # Whether the budget ended the search among neighbours.
    races: Any


class Contest(Method):
    """Runs the searches one piece at a time, so that it can be saved and stopped as they can."""

    max_steps = 511

    def __init__(self, task: Task, starts: int) -> None:
        super().__init__(task)
        xp, kernel, whole = self.xp, self.kernel, self.region.whole
        self.starts, self.whole, self.pure = starts, bool(whole.any()), bool(whole.all())
        self.stages = (Limited if task.sides else Stages)(task)
        self.origin, self.room = self.x0, max(starts, 1 + _SCOUTS * bool(task.sides))
        if self.whole:
            candidates.check_lattice(self.region)
            self.room = max(
                self.room, 1 + candidates.neighbour_count(self.region, bool(task.sides))
            )
            self.x0 = candidates.rounded(self.region, self.x0)
            if not xp.traced and np.isnan(self.x0).any():
                raise ValueError(
                    "No whole numbers were found within the set. Start at some that are."
                )
        # Races need no gradient. Only a lone search with no budget does better to spare a compile.
        if self.whole or starts > 1 or not task.open_ended:
            inputs = (
                kernel.key,
                kernel.like,
                kernel.theta,
                kernel.mesh,
                (self.x0, task[1:3], task.sides),
            )
            kernel = Kernel(kernel.estimator._cost_only(), *inputs, gradient=False)
        runs = min(task.limit // kernel.cost, stopping.LARGEST)
        self.judge = Judge(task, surveyor_for(task, kernel, runs, REPLICATES))
        self.judge.surveyor.planner.can_focus = False  # One decision's tail need not be another's.
        if task.limit < (least := 16 * starts * self.stages.planner.least * self.kernel.cost):
            raise ValueError(
                f"A budget of {task.limit:,} is too small here. Give at least {least:,}."
            )

    def first_memory(self) -> Memory:
        xp, sides = self.xp, len(self.task.sides)
        best = Entry(self.x0, self.origin, np.nan * self.x0, xp.zeros(sides), xp.zeros(sides))
        points = self.origin[None]
        if self.starts > 1:
            points = xp.concatenate([points, self._scattered(self.starts - 1, False)])
        phase = STARTS if self.whole or self.starts > 1 else FINAL
        field, search = self._field(best, points), self.stages.start()
        verdict, no = xp.full((3, sides), np.nan), np.False_
        memory = (
            xp.whole(phase),
            field,
            self.starts,
            0,
            0,
            search,
            no,
            best,
            best,
            0 * self.x0,
            self.x0,
        )
        return Memory(*memory, verdict, no, no, 0)

    def advance(self, state: State) -> State:
        xp, memory = self.xp, state.memory
        idle = (memory.phase == SCOUTS) | self.pure & (memory.phase != STARTS)
        due = xp.logical_or(idle, memory.searched >= memory.count)
        state = xp.when(~due, self._search, state)
        return xp.when(due, self._race, state)

    def report(self, state: State) -> dict[str, Any]:
        xp, memory = self.xp, state.memory
        limits: dict[str, LimitValue] = {}
        for number, side in enumerate(self.task.sides):
            over, reach, excess = memory.verdict[:, number]
            value, price = side.sign * (over + side.bound), memory.best.prices[number]
            own = LimitValue(
                value, value - reach, value + reach, price, side.sign * side.bound, excess
            )
            if side.name in limits:
                own = xp.choose(over > memory.verdict[0, number - 1], own, limits[side.name])
            limits[side.name] = own
        return {"limits": limits, "rival": trees.unravel(self.kernel.like, memory.rival)}

    def _scattered(self, count: int, scouting: bool) -> Array:
        source = self.stages.surveyor.source
        return candidates.scattered(self.region, source, self.origin, count, scouting)

    def _field(self, best: Entry, points: Array) -> Entry:
        xp = self.xp
        points = points[np.minimum(np.arange(self.room), len(points) - 1)]
        zeros = xp.zeros((self.room, len(best.prices)))
        return Entry(points, points + 0, 0 * points, zeros, zeros + 0)

    def _left(self, state: State) -> Any:
        """The simulations left, less those kept for measuring the limits."""
        kept = max(self.task.limit // 12, self.judge.least) if self.task.sides else 0
        return self.xp.maximum(self.task.limit - kept - state.simulations, 0)

    def _search(self, state: State) -> State:
        """Begin the next decision's search if none is under way, and do one piece of it."""
        xp, memory, region = self.xp, state.memory, self.region
        final, start = memory.phase == FINAL, memory.field.x[memory.searched]
        share = xp.where(final, 1, xp.where(memory.phase == STARTS, 2, 4) * memory.count)
        allowance = self._left(state) // share
        if self.task.open_ended:
            allowance = xp.where(final, allowance, xp.minimum(allowance, _ROUGH_RUNS))
        first = (memory.searched == 0) & ~memory.searching
        allowance = xp.where(first, allowance, memory.allowance)
        pinned = region.pinned(region.whole & (memory.phase != STARTS), start)
        method = self.stages.aimed(start, pinned, allowance)
        before = xp.when(~memory.searching, lambda _: method.start(), memory.search)
        search = xp.when(before.status == RUNNING, method.advance, before)

        near = xp.maximum(_ROUGH * xp.abs(search.x), region.whole / 4)
        rough = (search.memory.carried >= stopping.FEWEST) & (search.memory.noise <= near).all()
        ended = (search.status != RUNNING) | ~final & rough & self.task.open_ended
        memory = memory._replace(search=search, searching=~ended, allowance=allowance)
        state = state._replace(
            simulations=state.simulations + search.simulations - before.simulations, memory=memory
        )
        leading = final | (memory.phase == STARTS) & (memory.searched == 0) & (not self.whole)
        state = xp.when(leading, lambda state: self._follow(state, search), state)
        state = self.end(state, search.status == Status.DIVERGING, Status.DIVERGING)
        faulty = (search.status == Status.NOT_FINITE) & (memory.searched == 0)
        return xp.when(ended, self._record, self.end(state, faulty, Status.NOT_FINITE))

    def _follow(self, state: State, search: State) -> State:
        """Take over a search's decision and errors."""
        error = self.xp.where(self.region.whole, state.error, search.error)
        return self._move(state, search.x)._replace(
            error=error,
            draws_error=search.draws_error,
            tail_draws=search.tail_draws,
            ripe=search.ripe,
            doubts=state.doubts & (Doubt.RIVALS | Doubt.JUMP) | search.doubts,
        )

    def _move(self, state: State, x: Array) -> State:
        return self.xp.when(self.xp.any(x != state.x), lambda state: self.step_to(state, x), state)

    def _record(self, state: State) -> State:
        xp, memory, search = self.xp, state.memory, state.memory.search
        x = candidates.rounded(self.region, search.x)
        x, prices, noise = (
            xp.where(xp.isnan(x).any(), state.x, x),
            memory.best.prices,
            memory.best.noise,
        )
        if self.task.sides:
            prices, _, noise, placed, _ = search.memory.extra
            prices = prices * (placed & ((memory.phase != STARTS) | (not self.whole)))
        error = xp.where(self.region.whole, search.memory.noise, search.error)
        entry = x, search.x, error, prices, noise
        field = (
            xp.put(own, memory.searched, new) for own, new in zip(memory.field, entry, strict=True)
        )
        if self.pure:
            state = state._replace(draws_error=0 * x, tail_draws=search.tail_draws)
        memory = memory._replace(field=Entry(*field), searched=memory.searched + 1)
        return state._replace(memory=memory)

    def _race(self, state: State) -> State:
        xp, memory, phase = self.xp, state.memory, state.memory.phase
        left, cheap = self._left(state), self.kernel.cheap
        allowance = xp.where(phase == NEIGHBOURS, left // (1 if self.pure else 4), left // 8)
        allowance = xp.where(phase == FINAL, self.task.limit - state.simulations, allowance)
        if self.task.open_ended:
            last = xp.maximum(memory.search.memory.carried, cheap // 4) * self.judge.cost
            allowance = xp.minimum(allowance, xp.where(phase == FINAL, last, 4 * cheap))
        count = xp.clip(allowance // (4 * self.judge.least), 1, memory.count)
        needless = (count == 1) & ((phase != FINAL) | (not self.task.sides))
        standing = self.judge.race(
            memory.field.x,
            memory.field.prices,
            count,
            allowance * ~needless,
            2**28 + 64 * memory.races,
            phase == NEIGHBOURS,
        )
        best = trees.take(memory.field, standing.best)
        if self.pure:
            kept = xp.where(phase == NEIGHBOURS, self._chords(standing), memory.best.prices)
            best = best._replace(prices=kept, noise=0 * kept)
        memory = memory._replace(best=best, races=memory.races + 1, searched=0)
        state = state._replace(simulations=state.simulations + standing.spent, memory=memory)
        state = self._move(state, best.x)
        self.kernel.fault = self.judge.surveyor.kernel.fault
        state = self.end(state, xp.isnan(standing.scores.values[0, 0]), Status.NOT_FINITE)
        after = self._after_starts, self._after_neighbours, self._after_final, self._after_scouts
        for number, following in enumerate(after):
            state = xp.when(phase == number, functools.partial(following, standing=standing), state)
        return state

    def _begin(self, state: State, phase: Any, points: Array, count: Any) -> State:
        field = self._field(state.memory.best, points)
        return state._replace(
            memory=state.memory._replace(phase=self.xp.whole(phase), field=field, count=count)
        )

    def _around(self, state: State, moving: Any) -> State:
        """Go on to the neighbours of the best, or to the end."""
        xp, memory, x = self.xp, state.memory, state.memory.best.x
        if not self.whole:
            return self._begin(state, FINAL, x[None], 1)
        points, count = candidates.neighbours(
            self.region, bool(self.task.sides), x, memory.move, memory.start.relaxed
        )
        # Each needs a fair sample, and in a mixed decision a search of its own.
        each = (
            16 * self.judge.least
            if self.pure
            else 128 * self.stages.planner.least * self.kernel.cost
        )
        affordable = xp.minimum(count, self._left(state) // each - 1)
        short = moving & (affordable < xp.minimum(count, 2))
        state = state._replace(memory=memory._replace(unsure=memory.unsure | short))
        moving, count = moving & ~short, affordable
        phase, points = xp.where(moving, NEIGHBOURS, FINAL), xp.concatenate([x[None], points])
        return self._begin(state, phase, points, 1 + count * moving)

    def _after_starts(self, state: State, standing: Standing) -> State:
        xp, memory, (field, best) = self.xp, state.memory, (state.memory.field, state.memory.best)
        costs, sizes = standing.scores.values[:, 0], xp.abs(field.relaxed) + xp.abs(best.relaxed)
        blur = xp.hypot(*(xp.where(xp.isnan(e), 0, e) for e in (field.error, best.error)))
        blur = 2 * _BROKEN * blur + _ROUGH * sizes + self.region.whole
        apart = (xp.abs(field.relaxed - best.relaxed) > blur) & xp.isfinite(costs)[:, None]
        # Where a coordinate's error is unknown, only a worse risk shows a different minimum.
        apart &= ~xp.isnan(field.error + best.error) | ~standing.alive[:, None]
        apart = apart.any(1) & (xp.arange(self.room) < memory.count)
        rival = field.x[xp.argmin(xp.where(apart, costs, np.inf))]
        state = self.doubt(state, apart.any(), Doubt.MINIMA)
        return self._around(state._replace(memory=memory._replace(start=best, rival=rival)), True)

    def _after_neighbours(self, state: State, standing: Standing) -> State:
        xp, memory, x = self.xp, state.memory, state.memory.best.x
        others = standing.alive & (xp.arange(self.room) != standing.best)
        rival = memory.field.x[xp.argmin(xp.where(others, standing.scores.values[:, 0], np.inf))]
        beaten, raced = ~standing.alive[0], (standing.turn > 0) | (memory.count == 1)
        # A move on less than sure evidence could be undone, so only a budget can allow it.
        moved = beaten | (standing.best > 0) & (not self.task.open_ended)
        moving, tied = moved & raced, others.any()
        error = xp.maximum(xp.abs(rival - x), xp.round(xp.nan_to_num(memory.start.error))) * tied
        judged = state._replace(error=xp.where(self.region.whole, error, state.error))
        judged = self.doubt(judged, tied, Doubt.TIED)._replace(
            memory=memory._replace(
                move=x - memory.field.x[0],
                rival=xp.where(tied, rival, memory.rival),
                unsure=moved | tied & standing.open & (not self.task.open_ended),
            )
        )
        unjudged = state._replace(
            memory=memory._replace(
                unsure=memory.unsure | xp.isnan(state.error[self.region.whole.argmax()])
            )
        )
        return self._around(xp.choose(raced, judged, unjudged), moving)

    def _after_final(self, state: State, standing: Standing) -> State:
        xp, memory, (values, deviations, _, replicates) = self.xp, state.memory, standing.scores
        over, error = (
            xp.where(standing.turn > 0, values[0, 1:], np.nan),
            xp.linalg.norm(deviations[0, 1:], axis=1),
        )
        rounding = self.judge.eps * xp.abs(over + self.judge.bounds[1:])
        reach = student(replicates - 1, REPLICATES, xp) * error + rounding
        allowed = _BROKEN * xp.hypot(error, memory.best.noise * (memory.best.prices > 0)) + rounding
        excess = xp.where(over > xp.maximum(allowed, reach), over, 0)
        state = state._replace(memory=memory._replace(verdict=xp.stack([over, reach, excess])))
        status = xp.where(self.pure, Status.CONVERGED, memory.search.status)
        status = xp.where(
            memory.unsure | (status == Status.INFEASIBLE), Status.OUT_OF_BUDGET, status
        )
        if not self.task.sides:
            return self.end(state, np.True_, status)
        state = self.end(state, ~excess.any(), status)
        state = xp.when(memory.scouted & excess.any(), self._give_up, state)
        scouts = xp.each(
            lambda x: candidates.rounded(self.region, x), self._scattered(_SCOUTS, True)
        )
        scouts = xp.where(xp.isnan(scouts).any(1, keepdims=True), state.x, scouts)
        return self._begin(state, SCOUTS, xp.concatenate([state.x[None], scouts]), 1 + _SCOUTS)

    def _after_scouts(self, state: State, standing: Standing) -> State:
        xp, memory = self.xp, state.memory
        state = xp.when(standing.best == 0, self._give_up, state)
        state = state._replace(memory=state.memory._replace(scouted=np.True_))
        return self._begin(state, STARTS if self.whole else FINAL, memory.best.x[None], 1)

    def _give_up(self, state: State) -> State:
        """Neither errors nor prices mean anything at a decision that is only the nearest."""
        memory = state.memory
        best = memory.best._replace(prices=np.nan * memory.best.prices)
        state = state._replace(error=np.nan * state.x, draws_error=np.nan * state.x, doubts=0)
        return self.end(
            state._replace(memory=memory._replace(best=best)), np.True_, Status.INFEASIBLE
        )

    def _chords(self, standing: Standing) -> Array:
        """With only whole numbers, a price is the slope to a cheaper neighbour past the bound."""
        xp, values = self.xp, standing.scores.values
        change = values - values[standing.best]
        past = (values[:, 1:] > 0) & (change[:, :1] < 0)
        past &= past.sum(1, keepdims=True) == 1
        return xp.where(past, xp.ratio(-change[:, :1], change[:, 1:]), 0).max(0)
