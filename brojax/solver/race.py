"""Choosing among decisions on common random numbers, and dropping the losers as samples grow."""

from typing import Any, NamedTuple

import numpy as np

from brojax import trees
from brojax.arrays import Array
from brojax.risks import is_linear
from brojax.sampling.finding import Finding
from brojax.sampling.plan import Plan
from brojax.sampling.survey import Surveyor
from brojax.solver import stopping
from brojax.solver.task import Task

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
    turn: Any
    plan: Plan  # Of the last round, with a finding to plan the next one by.
    found: Finding


class Judge:
    """Scores decisions for one task."""

    def __init__(self, task: Task, surveyor: Surveyor) -> None:
        self.surveyor, self.xp, self.cost = surveyor, surveyor.xp, surveyor.kernel.cost
        self.bounds = self.xp.real(self.xp.stack([0, *(side.bound for side in task.sides)]))
        self.budgeted = not task.open_ended
        self.least = surveyor.planner.least * self.cost
        self.eps = 4 * float(np.finfo(surveyor.kernel.dtype).eps)

    def race(
        self, points: Array, prices: Array, count: Any, allowance: Any, seed: Any, hasty: Any
    ) -> Standing:
        """Find the cheapest of the first `count` points within the limits, or else the nearest.

        A lone point is only measured.

        Args:
            prices: Of the limits that each point was placed on. Those count as met, and what a
                point has over or to spare is priced into its cost.
            allowance: The most simulations to spend.
            hasty: Whether to stop once the first point is beaten, or under a budget, behind.
        """
        xp, planner = self.xp, self.surveyor.planner

        def affordable(standing: Standing) -> Any:
            return (allowance - standing.spent) // (self.cost * xp.maximum(standing.alive.sum(), 1))

        def turn(standing: Standing) -> Standing:
            most, (old, alive) = xp.minimum(affordable(standing), stopping.LARGEST), standing[:2]
            runs = xp.where(count == 1, most * (standing.turn > 0), 3 * old.runs)
            runs = xp.where(runs > 0, runs, xp.minimum(_FIRST, most // 4))
            plan = self._plan(xp.where(2 * runs > most, most, runs), standing)
            sample = self.surveyor.draw(plan, seed + standing.turn, points[0])
            total = old.runs * (count > 1) + plan.size  # A lone point's first round only plans.
            order = xp.argsort(~alive, stable=True)

            def score(state: tuple[Any, ...]) -> tuple[Any, ...]:
                number, values, deviations, _ = state
                at, weight = order[alive.sum() - 1 - number], plan.size / total
                found = self.surveyor.measure_all(sample, points[at], 0 * points[at])
                own = xp.zeros_like(deviations[at])
                own = xp.put(own, np.s_[:, : found.deviations.shape[1]], found.deviations[..., 0])
                own = xp.put(own, np.s_[:, -1], found.bias[:, 0])
                value = found.estimate[:, 0] - self.bounds
                values = xp.put(values, at, values[at] + weight * (value - values[at]))
                deviations = xp.put(
                    deviations, at, deviations[at] + weight * (own - deviations[at])
                )
                return number + 1, values, deviations, self._noisiest(found)

            start = 0, *old[:2], standing.found
            _, values, deviations, found = xp.loop(lambda s: s[0] < alive.sum(), score, start)
            scores = Scores(values, deviations, total, xp.maximum(old.replicates, plan.replicates))
            spent = standing.spent + alive.sum() * plan.size * self.cost
            ranked = self._rank(scores, prices, alive)
            return Standing(scores, *ranked, spent, standing.turn + 1, plan, found)

        def more(standing: Standing) -> Any:
            beaten = ~standing.alive[0] | (standing.best > 0) & self.budgeted
            going = standing.open & ~(beaten & hasty)
            going = xp.where(count > 1, going, standing.turn < 2)
            enough = xp.maximum(planner.least, standing.scores.runs // 2)
            return going & (affordable(standing) >= enough)

        values, kernel = xp.zeros((len(points), len(self.bounds))), self.surveyor.kernel
        scores = Scores(values, xp.zeros((*values.shape, REPLICATES + 1)), 0, 2)
        found = Finding.blank(xp, REPLICATES, 1 + kernel.dimension * kernel.gradient)
        entered, plan = xp.arange(len(points)) < count, planner.first(planner.least)
        return xp.loop(more, turn, Standing(scores, entered, 0, np.True_, 0, 0, plan, found))

    def _plan(self, runs: Any, standing: Standing) -> Plan:
        xp, planner, found = self.xp, self.surveyor.planner, standing.found
        metric = xp.real(xp.arange(len(found.estimate)) == 0)
        informed = planner.next(runs, standing.plan, found, metric, np.inf)
        return xp.choose(standing.turn > 0, informed, planner.first(runs))

    def _noisiest(self, found: Finding) -> Finding:
        """The output with the largest relative error, preferring one that noise can bias."""
        xp, risks = self.xp, self.surveyor.planner.risks
        error = xp.hypot(xp.linalg.norm(found.deviations[..., 0], axis=1), found.bias[:, 0])
        relative = xp.ratio(error, error + xp.abs(found.estimate[:, 0]))
        biased = np.array([not is_linear(risk) for risk in risks]) & (error > 0)
        worst = xp.argmax(xp.nan_to_num(relative) + biased)
        return trees.take(found, worst)._replace(lumpy=found.lumpy.any())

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

        within, safe = alive & (breach == 0), alive & (excess + noise <= 0).all(1)
        best = xp.where(within.any(), least(cost, within), least(breach, alive))
        # The first point has the benefit of the doubt: it gives way to two standard errors.
        lead = 2 * xp.linalg.norm(cost_noise[0] - cost_noise[best])
        best = xp.where(within[0] & (cost[0] - cost[best] <= lead), 0, best)
        dearer, same_cost = behind(cost, cost_noise, least(cost, safe))
        further, same_breach = behind(breach, breach_noise, best)
        outside = (excess > noise).any(1)
        lost = safe.any() & dearer | outside & (further | within.any())
        alive = alive & ~lost | (xp.arange(len(alive)) == best)
        same = xp.where(within.any(), safe & same_cost, outside & same_breach)
        return alive, best, (alive & ~same).any() | (alive.sum() > 1) & (runs < stopping.FEWEST)
