"""Choosing among decisions on common random numbers, and dropping the losers as samples grow."""

import enum
from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend, Bool, Int
from brojax.estimation.errors import LIKELY, ROUNDING, SURE
from brojax.estimation.measure import MeasureInfo, Measurement, Request, least_known
from brojax.search import sizes

REPLICATES = 16  # Twice a search's, since a race is decided by its errors.
_FIRST = 1024  # Runs for each decision in the first round, which drops the plainly worse ones.
_ROUNDS = 4  # But the first round takes at most one run in this many.
_GROWTH = 3  # The next round's runs over those so far, which halves the errors.


class Until(enum.Enum):
    """When a race may stop, apart from being decided or out of runs."""

    BEHIND = "another point leads the first"
    BEATEN = "the first point has been dropped"
    DECIDED = "never"


class Scores(NamedTuple):
    """By decision and then output: the cost's risk, and each limit's less its bound."""

    values: Array
    deviations: Array  # With a last axis of replicates, and then the bias.
    runs: Int  # Behind each decision that is still in the race.
    replicates: Int


class Standings(NamedTuple):
    """A race, as far as it has gone."""

    scores: Scores
    alive: Array
    best: Int
    open: Bool  # Whether more runs could change the outcome.
    spent: Int
    rounds: Int


class State(NamedTuple):
    """In each round, the decisions that are alive are measured in turn on one sample."""

    standings: Standings
    number: Int  # Of the decisions that this round has measured.
    guide: Measurement


class Race:
    """Finds the cheapest of the first `count` points within the limits, or else the nearest.

    A lone point is only measured.

    Args:
        prices: Of the limits that each point was placed on. Those count as met, and what a point
            has over or to spare is priced into its cost.
        allowance: The most simulations to spend.
    """

    def __init__(
        self,
        xp: Backend,
        info: MeasureInfo,
        points: Array,
        prices: Array,
        count: Int,
        allowance: Int,
        until: Until = Until.DECIDED,
    ) -> None:
        self.xp, self.info, self.bounds = xp, info, info.bounds
        self.points, self.prices, self.count = points, prices, count
        self.allowance, self.until, self.eps = allowance, until, ROUNDING * info.eps

    def init(self) -> State:
        xp, shape = self.xp, (len(self.points), len(self.bounds))
        scores = Scores(xp.zeros(shape), xp.zeros((*shape, REPLICATES + 1)), 0, 2)
        entered = xp.arange(len(self.points)) < self.count
        return State(Standings(scores, entered, 0, np.True_, 0, 0), 0, self.info.blank)

    def running(self, state: State) -> Bool:
        xp, standings = self.xp, state.standings
        beaten = ~standings.alive[0] | (standings.best > 0) & (self.until is Until.BEHIND)
        going = standings.open & ~(beaten & (self.until is not Until.DECIDED))
        going = xp.where(self.count > 1, going, standings.rounds < 2)
        enough = xp.maximum(self.info.least, standings.scores.runs // 2)
        return (state.number > 0) | going & (self._affordable(standings) >= enough)

    def ask(self, state: State) -> Request:
        xp, standings, found = self.xp, state.standings, state.guide.statistics
        most = xp.minimum(self._affordable(standings), sizes.LARGEST)
        grown = _GROWTH * standings.scores.runs
        runs = xp.where(self.count == 1, most * (standings.rounds > 0), grown)
        runs = xp.where(runs > 0, runs, xp.minimum(_FIRST, most // _ROUNDS))
        runs = xp.maximum(xp.where(2 * runs > most, most, runs), self.info.least)
        metric = least_known(xp, found, self.bounds)
        point = self.points[self._next(state)]
        return Request(point, runs * (state.number == 0), state.guide, metric)

    def tell(self, state: State, measured: Measurement) -> State:
        xp, at, (found, plan, simulations) = self.xp, self._next(state), measured
        (old, alive, *_), number = state.standings, state.number + 1
        total = old.runs * (self.count > 1) + plan.size  # A lone point's first only plans.
        weight = (xp.arange(len(alive)) == at)[:, None] * (plan.size / total)
        errors = xp.concatenate([found.deviations[..., 0], found.bias], 1)
        values = xp.where(
            weight > 0, old.values + weight * (found.estimate[:, 0] - old.values), old.values
        )
        deviations = old.deviations + weight[..., None] * (xp.finite(errors) - old.deviations)
        standings = state.standings._replace(
            scores=old._replace(values=values, deviations=deviations),
            spent=state.standings.spent + simulations,
        )

        def close(standings: Standings) -> Standings:
            scores = Scores(values, deviations, total, xp.maximum(old.replicates, plan.replicates))
            ranked = self._rank(scores, self.prices, alive)
            return Standings(scores, *ranked, standings.spent, standings.rounds + 1)

        last = number == alive.sum()
        return State(xp.when(last, close, standings), xp.where(last, 0, number), measured)

    def _next(self, state: State) -> Int:
        """The first point comes last, and so guides the next round."""
        alive = state.standings.alive
        return self.xp.argmax(alive & (self.xp.cumsum(alive) == alive.sum() - state.number))

    def _affordable(self, standings: Standings) -> Int:
        """The runs that are left for each decision in the race."""
        each = self.info.cost * self.xp.maximum(standings.alive.sum(), 1)
        return (self.allowance - standings.spent) // each

    def _rank(self, scores: Scores, prices: Array, alive: Array) -> tuple[Array, Int, Bool]:
        """Which decisions stay in the race, the best, and whether more runs could change that."""
        xp, (values, deviations, runs, replicates) = self.xp, scores
        alive = alive & xp.isfinite(values).all(1)
        sure = SURE * xp.sqrt(1 + SURE**2 / (replicates - 1) ** 2)  # About as Student's t widens.
        weights = xp.concatenate([xp.ones((len(prices), 1)), prices], 1)
        cost, cost_noise = xp.sum(weights * values, 1), xp.sum(weights[..., None] * deviations, 1)
        bounds, noise = xp.abs(self.bounds[1:]), sure * xp.linalg.norm(deviations[:, 1:], axis=2)
        excess = xp.where(prices > 0, -np.inf, values[:, 1:] - self.eps * bounds)
        units = xp.where(bounds > 0, bounds, xp.where(alive[:, None], abs(values[:, 1:]), 0).max(0))
        broken = xp.ratio(excess > 0, units)
        breach = xp.sum(broken * xp.maximum(excess, 0), 1)
        breach_noise = xp.sum(broken[..., None] * deviations[:, 1:], 1)

        def least(values: Array, among: Array) -> Array:
            """The first of those that only rounding separates from the least."""
            lowest = xp.where(among, values, np.inf).min()
            return xp.argmax(among & (values <= lowest + self.eps * xp.abs(lowest)))

        def behind(values: Array, noise: Array, leader: Int) -> tuple[Array, Array]:
            """Which are surely above the leader, and which are the same in every replicate."""
            gap, error = values - values[leader], xp.linalg.norm(noise - noise[leader], axis=1)
            rounding = self.eps * xp.abs(values[leader])
            return gap > sure * error + rounding, xp.abs(gap) + error <= rounding

        # The first point is the incumbent, and keeps its place unless another is likely better.
        margin = xp.where(xp.arange(len(alive)) == 0, -LIKELY, LIKELY)[:, None] * noise / sure
        within, safe = (alive & (excess + room <= 0).all(1) for room in (margin, noise))
        best = xp.where(within.any(), least(cost, within), least(breach, alive))
        lead = LIKELY * xp.linalg.norm(cost_noise[0] - cost_noise[best])
        best = xp.where(within[0] & (cost[0] - cost[best] <= lead), 0, best)
        dearer, same_cost = behind(cost, cost_noise, least(cost, safe))
        further, same_breach = behind(breach, breach_noise, best)
        outside = (excess > noise).any(1)
        lost = safe.any() & dearer | outside & (further | within.any())
        alive = alive & ~lost | (xp.arange(len(alive)) == best)
        same = xp.where(within.any(), safe & same_cost, outside & same_breach)
        return alive, best, (alive & ~same).any() | (alive.sum() > 1) & (runs < sizes.FEWEST)
