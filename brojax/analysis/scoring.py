"""Scoring decisions on replicates of the jackknifed nested estimator, with intervals."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array
from brojax.base.status import DOUBTS, Doubt
from brojax.base.trees import PyTree
from brojax.estimation.errors import student
from brojax.estimation.measure import Measure, Measurement, Request
from brojax.estimation.statistics import Statistics
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import (
    Limit,
    LimitRow,
    Outcomes,
    Regret,
    RiskLike,
    WorstCase,
    as_limit_rows,
    as_risk,
    current_risks,
    has_term,
)
from brojax.search.sizes import LARGEST
from brojax.sets import ConstraintLike, as_constraint
from brojax.simulation import faults
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import as_estimator
from brojax.simulation.external import log_of
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solve import settings
from brojax.solve.driver import drive
from brojax.solve.regret import regret_problem
from brojax.solve.results import Estimate

_TRIAL = 16  # One run in this many goes to choosing the plan.


def score(
    key: chex.PRNGKey,
    simulate: Simulator,
    decisions: list[PyTree],
    posterior: PosteriorLike,
    risk: RiskLike,
    budget: int | None,
    shared_noise: bool | None = None,
    devices: Devices = None,
    gradient: bool = False,
    output: str = "cost",
    constraint: ConstraintLike = None,
    limits: Mapping[str, Limit] | None = None,
    starts: int = 1,
) -> tuple[list[Estimate], list[Estimate]]:
    """Each decision's risk, or its gradient, and its difference from the decision before."""
    key, estimator = trees.as_key(key), as_estimator(simulate)._replace(outputs=(output,))
    posterior, risk, posed = as_posterior(posterior), current_risks(as_risk(risk)), None
    decisions = [trees.as_decision(x) for x in decisions]
    if any(map(labels.is_labelled, jax.tree.leaves(decisions, labels.is_labelled))):
        decisions = [labels.alike(x, decisions[-1]) for x in decisions]
    if len({str(jax.tree.map(np.shape, labels.bare(x))) for x in decisions}) > 1:
        raise ValueError("Decisions to be compared must have the same shape.")
    posterior.warn_of_doubts(4)
    shape: tuple[int, ...] = ()
    if has_term(risk, Regret):
        if gradient or output != "cost":
            raise ValueError("Regret has no gradient here, and is of no output but the cost.")
        budget, sides = (
            budget and trees.as_count(budget, "budget"),
            current_risks(as_limit_rows(limits)),
        )
        allowed = as_constraint(constraint).prepare(decisions[-1])
        estimator, sides = settings.outputs(key, simulate, decisions[-1], posterior, allowed, sides)
        log = log_of(estimator)  # Which the regret's estimator reads, and does not keep alive.
        problem = decisions[-1], posterior, risk, allowed, budget, sides
        posed = regret_problem(
            key, estimator, *problem, trees.as_count(starts, "starts", most=1000)
        )
        estimator, posterior, risk = posed[:3]
        estimator = estimator._replace(outputs=estimator.outputs[:1])
        budget = budget and budget - (budget // 2 if trees.is_traced(posed.spent) else posed.spent)
        if not trees.is_traced(posed.doubts) and posed.doubts:
            warnings.warn(DOUBTS[Doubt.HINDSIGHT], stacklevel=3)
    else:
        estimator, theta = (
            estimator.prepare(key, decisions[0], posterior.theta_shape()),
            posterior.theta_shape(),
        )
        log = log_of(estimator)
        if output != "cost":
            theta = posterior.sample_one(key) if log else theta
            estimator, shapes = estimator.output_shapes(key, decisions[0], theta)
            if shape := np.shape(shapes.get(output)):
                entries = tuple((output, entry) for entry in range(math.prod(shape)))
                estimator = estimator._replace(outputs=entries)
    estimator = (
        estimator.for_outcomes(has_term(risk, Outcomes)) if gradient else estimator.cost_only()
    )
    like, inputs = decisions[0], (posterior, risk, decisions)
    theta, mesh = posterior.theta_shape(), as_mesh(devices)
    kernel = Kernel(estimator, key, like, theta, mesh, inputs, gradient=gradient)
    xp, per_run = kernel.xp, kernel.cost * len(decisions)
    if budget is None:
        every_draw = 144 * (posterior.size or 0) if has_term(risk, WorstCase) else 0
        budget = max(kernel.cheap, every_draw) * per_run
    kernel.budget = trees.as_count(budget, "budget", 128 * per_run)

    with xp.context():
        runs = (kernel.budget - bool(log and log.first.size)) // per_run
        others = [LimitRow(output, 1, risk, 0.0)] * (len(estimator.outputs) - 1)
        replicates = min(max(runs // 2048, 8), 32)
        # One decision's tail need not be another's.
        measure = Measure(
            kernel, posterior, risk, others, runs, shared_noise, replicates, len(decisions) == 1
        )
        points = xp.real(xp.stack([trees.ravel(x, xp) for x in decisions]))
        rounds = Rounds(measure, points, runs)
        tally = drive(xp, rounds, measure, (rounds.init(), measure.init(2**30)))[0]
        value, deviations, biases = (
            xp.concatenate([own, xp.diff(own, axis=0)]) for own in tally.means
        )
        error = xp.hypot(xp.norm(deviations, 1), biases)
        critical = student(tally.replicates - 1, replicates, xp)
        # A difference between two decisions has the rounding of what it is between.
        distinct = xp.append(xp.ones(len(points)), xp.diff(points, axis=0).any(1))
        size = xp.abs(value).max(0) * distinct[:, None]
        reach = critical * error + 4 * measure.terms.eps * size
        ends = xp.stack([value, value - reach, value + reach], 1).astype(kernel.dtype)

    def estimate(rows: Array) -> Estimate:
        parts = [trees.unravel(like, row[1:]) if gradient else row.reshape(shape) for row in rows]
        value, low, high = jax.device_put(parts)
        found = Estimate(value, low, high, tally.spent if xp.traced else int(tally.spent))
        found = posed.widened(found) if posed else found
        return found._replace(simulations=log.calls) if log else found

    estimates = [estimate(rows) for rows in ends]
    return estimates[: len(decisions)], estimates[len(decisions) :]


class Tally(NamedTuple):
    """Means over rounds, weighted by their runs."""

    turn: Any
    spent: Any
    runs: Any
    means: tuple[Array, ...]  # For each decision: its estimate, deviations and bias.
    replicates: Any
    guide: Measurement


class Rounds:
    """A search that only measures. Its first round only plans, so no choice favours a value."""

    def __init__(self, measure: Measure, points: Array, runs: int) -> None:
        self.kernel, self.terms, self.xp = measure.kernel, measure.terms, measure.xp
        self.points, self.runs = points, runs

    def init(self) -> Tally:
        found = _in_a_row(self.terms.blank.statistics)
        means = tuple(self.xp.repeat(own[None], len(self.points), 0) for own in found)
        return Tally(0, 0, 0, means, 2, self.terms.blank)

    def running(self, tally: Tally) -> Array:
        number, left = self.xp.divmod(tally.turn, len(self.points)), self._left(tally)
        worthwhile = (number[0] < 2) | (left > min(self.runs, LARGEST) // 4)
        return (number[1] > 0) | worthwhile & (left >= self.terms.least)

    def ask(self, tally: Tally) -> Request:
        xp, found, at = self.xp, tally.guide.statistics, tally.turn % len(self.points)
        runs = xp.where(
            tally.turn > 0, xp.minimum(self._left(tally), LARGEST), min(self.runs // _TRIAL, 2**16)
        )
        wanted = np.arange(found.estimate.shape[1]) >= self.kernel.gradient
        metric = xp.ratio(wanted, (found.deviations**2).sum(1))
        return Request(self.points[at], xp.maximum(runs, 1) * (at == 0), tally.guide, metric)

    def tell(self, tally: Tally, measured: Measurement) -> Tally:
        xp, count, (found, plan, simulations) = self.xp, len(self.points), measured
        number, at = xp.divmod(tally.turn, count)
        if not xp.traced and np.isnan(found.estimate[:, 0]).any():
            where = trees.unravel(self.kernel.like, self.points[at])
            raise faults.explain(self.kernel.estimator, self.kernel.fault, where)
        runs = xp.where(at == 0, tally.runs * (number > 1) + plan.size, tally.runs)
        weight = plan.size / runs
        means = tuple(
            xp.put(old, at, (1 - weight) * old[at] + weight * new)
            for old, new in zip(tally.means, _in_a_row(found), strict=True)
        )
        replicates = xp.maximum(tally.replicates * (number > 1), plan.replicates)
        return Tally(tally.turn + 1, tally.spent + simulations, runs, means, replicates, measured)

    def _left(self, tally: Tally) -> Any:
        return self.runs + tally.spent // -(self.terms.cost * len(self.points))


def _in_a_row(found: Statistics) -> tuple[Array, ...]:
    """The estimate, deviations and bias, with outputs and gradients together on the last axis."""
    deviations = found.deviations.swapaxes(0, 1)
    return found.estimate.ravel(), deviations.reshape(len(deviations), -1), found.bias.ravel()
