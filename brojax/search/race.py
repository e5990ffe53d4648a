"""Choosing among decisions on common random numbers, and dropping the losers as samples grow."""

from typing import Any, NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend
from brojax.estimation.measure import MeasureInfo, Measurement, Request, least_known
from brojax.search import sizes

REPLICATES = 16
_SURE = 4  # Standard errors. It is high because many pairs are compared, many times.
_FIRST = 1024  # Runs for each decision in the first round.


class Scores(NamedTuple):
    """By decision and then output: the cost's risk, and each limit's less its bound."""

    values: Array
    deviations: Array  # With a last axis of replicates, and then the bias.
    runs: Any  # Behind each decision that is still in the race.
    replicates: Any


class Standing(NamedTuple):
    """A race, as far as it has gone."""

    scores: Scores
    alive: Array
    best: Any
    open: Any  # Whether more runs could change the outcome.
    spent: Any
    rounds: Any


class State(NamedTuple):
    """In each round, the decisions that are alive are measured in turn on one sample."""

    standing: Standing
    number: Any
    guide: Measurement


class Race:
    """Finds the cheapest of the first `count` points within the limits, or else the nearest.

    A lone point is only measured.

    Args:
        prices: Of the limits that each point was placed on. Those count as met, and what a point
            has over or to spare is priced into its cost.
        allowance: The most simulations to spend.
        patience: Stop once the first point is beaten (1), or is behind (0), or neither (2).
    """

    def __init__(
        self,
        xp: Backend,
        terms: MeasureInfo,
        points: Array,
        prices: Array,
        count: Any,
        allowance: Any,
        patience: int = 2,
    ) -> None:
        self.xp, self.terms, self.bounds = xp, terms, terms.bounds
        self.points, self.prices, self.count = points, prices, count
        self.allowance, self.patience, self.eps = allowance, patience, 4 * terms.eps

    def init(self) -> State:
        xp, shape = self.xp, (len(self.points), len(self.bounds))
        scores = Scores(xp.zeros(shape), xp.zeros((*shape, REPLICATES + 1)), 0, 2)
        entered = xp.arange(len(self.points)) < self.count
        return State(Standing(scores, entered, 0, np.True_, 0, 0), 0, self.terms.blank)

    def running(self, state: State) -> Array:
        xp, standing = self.xp, state.standing
        beaten = ~standing.alive[0] | (standing.best > 0) & (self.patience < 1)
        going = standing.open & ~(beaten & (self.patience < 2))
        going = xp.where(self.count > 1, going, standing.rounds < 2)
        enough = xp.maximum(self.terms.least, standing.scores.runs // 2)
        return (state.number > 0) | going & (self._affordable(standing) >= enough)

    def ask(self, state: State) -> Request:
        xp, standing, found = self.xp, state.standing, state.guide.statistics
        most = xp.minimum(self._affordable(standing), sizes.LARGEST)
        runs = xp.where(self.count == 1, most * (standing.rounds > 0), 3 * standing.scores.runs)
        runs = xp.where(runs > 0, runs, xp.minimum(_FIRST, most // 4))
        runs = xp.maximum(xp.where(2 * runs > most, most, runs), self.terms.least)
        metric = least_known(xp, found, self.bounds)
        point = self.points[self._next(state)]
        return Request(point, runs * (state.number == 0), state.guide, metric)

    def tell(self, state: State, measured: Measurement) -> State:
        xp, at, (found, plan, simulations) = self.xp, self._next(state), measured
        (old, alive, *_), number = state.standing, state.number + 1
        total = old.runs * (self.count > 1) + plan.size  # A lone point's first round only plans.
        weight = (xp.arange(len(alive)) == at)[:, None] * (plan.size / total)
        own = xp.concatenate([found.deviations[..., 0], found.bias], 1)
        values = xp.where(
            weight > 0, old.values + weight * (found.estimate[:, 0] - old.values), old.values
        )
        deviations = old.deviations + weight[..., None] * (xp.finite(own) - old.deviations)
        standing = state.standing._replace(
            scores=old._replace(values=values, deviations=deviations),
            spent=state.standing.spent + simulations,
        )

        def close(standing: Standing) -> Standing:
            scores = Scores(values, deviations, total, xp.maximum(old.replicates, plan.replicates))
            ranked = self._rank(scores, self.prices, alive)
            return Standing(scores, *ranked, standing.spent, standing.rounds + 1)

        last = number == alive.sum()
        return State(xp.when(last, close, standing), xp.where(last, 0, number), measured)

    def _next(self, state: State) -> Any:
        """The first point comes last, and so guides the next round."""
        alive = state.standing.alive
        return self.xp.argmax(alive & (self.xp.cumsum(alive) == alive.sum() - state.number))

    def _affordable(self, standing: Standing) -> Any:
        each = self.terms.cost * self.xp.maximum(standing.alive.sum(), 1)
        return (self.allowance - standing.spent) // each

    def _rank(self, scores: Scores, prices: Array, alive: Array) -> tuple[Array, Any, Any]:
        xp, (values, deviations, runs, replicates) = self.xp, scores
        alive = alive & xp.isfinite(values).all(1)
        sure = _SURE * xp.sqrt(1 + 16 / (replicates - 1) ** 2)  # About as Student's t widens.
        weights = xp.concatenate([xp.ones((len(prices), 1)), prices], 1)
        cost, cost_noise = xp.sum(weights * values, 1), xp.sum(weights[..., None] * deviations, 1)
        bounds, noise = xp.abs(self.bounds[1:]), sure * xp.linalg.norm(deviations[:, 1:], axis=2)
        excess = xp.where(prices > 0, -np.inf, values[:, 1:] - self.eps * bounds)
        units = xp.where(bounds > 0, bounds, xp.where(alive[:, None], abs(values[:, 1:]), 0).max(0))
        broken = xp.ratio(excess > 0, units)
        breach = xp.sum(broken * xp.maximum(excess, 0), 1)
        breach_noise = xp.sum(broken[..., None] * deviations[:, 1:], 1)

        def least(values: Array, among: Array) -> Any:
            """The first of those that only rounding separates from the least."""
            lowest = xp.where(among, values, np.inf).min()
            return xp.argmax(among & (values <= lowest + self.eps * xp.abs(lowest)))

        def behind(values: Array, noise: Array, leader: Any) -> tuple[Array, Array]:
            """Which are surely above the leader, and which are the same in every replicate."""
            gap, blur = values - values[leader], xp.linalg.norm(noise - noise[leader], axis=1)
            rounding = self.eps * xp.abs(values[leader])
            return gap > sure * blur + rounding, xp.abs(gap) + blur <= rounding

        # The first point has the benefit of the doubt, which is two standard errors.
        margin = xp.where(xp.arange(len(alive)) == 0, -2, 2)[:, None] * noise / sure
        within, safe = (alive & (excess + own <= 0).all(1) for own in (margin, noise))
        best = xp.where(within.any(), least(cost, within), least(breach, alive))
        lead = 2 * xp.linalg.norm(cost_noise[0] - cost_noise[best])
        best = xp.where(within[0] & (cost[0] - cost[best] <= lead), 0, best)
        dearer, same_cost = behind(cost, cost_noise, least(cost, safe))
        further, same_breach = behind(breach, breach_noise, best)
        outside = (excess > noise).any(1)
        lost = safe.any() & dearer | outside & (further | within.any())
        alive = alive & ~lost | (xp.arange(len(alive)) == best)
        same = xp.where(within.any(), safe & same_cost, outside & same_breach)
        return alive, best, (alive & ~same).any() | (alive.sum() > 1) & (runs < sizes.FEWEST)
