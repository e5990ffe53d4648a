"""Scoring decisions on replicates of the jackknifed nested estimator, with intervals."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import chex
import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array, Bool, Int
from brojax.base.status import DOUBTS, Doubt
from brojax.base.trees import PyTree
from brojax.estimation import seeds
from brojax.estimation.errors import ROUNDING, critical_value
from brojax.estimation.measure import Measure, Measurement, Request
from brojax.estimation.statistics import Statistics
from brojax.posteriors import Posterior, PosteriorLike, as_posterior
from brojax.risks import (
    Limit,
    LimitRow,
    Outcomes,
    Regret,
    Risk,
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
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import log_of
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solve.arguments import with_outputs
from brojax.solve.driver import drive
from brojax.solve.minimize import MOST_STARTS
from brojax.solve.regret import regret_problem
from brojax.solve.results import Estimate

_PLANNING = 16  # One run in this many goes to a pilot, which chooses the plan.
_MOST_PLANNING = 2**16  # A larger pilot would choose no better.
_REPLICATES = 8, 32  # The fewest and most. Past the most, Student's t is all but the normal.
_REPLICATE_RUNS = 2048  # Between those, a replicate has so many, which keeps its own bias small.
_FEWEST = 128  # Runs for each decision: the smallest sample to plan on, and a few times that.
_WORST_CASE_RUNS = 144  # For each draw by default, so that all replicates can cover the draws.
_LAST_ROUND = 4  # A round is skipped if it would add less than one run in so many to a full one.


def score(
    key: chex.PRNGKey,
    simulate: Simulator,
    decisions: list[PyTree],
    posterior: PosteriorLike,
    risk: RiskLike,
    budget: int | None,
    *,
    shared_noise: bool | None = None,
    devices: Devices = None,
    gradient: bool = False,
    output: str = "cost",
    constraint: ConstraintLike = None,
    limits: Mapping[str, Limit] | None = None,
    starts: int = 1,
) -> tuple[list[Estimate], list[Estimate]]:
    """Each decision's risk, or its gradient, and its difference from the decision before."""
    key, posterior, risk = trees.as_key(key), as_posterior(posterior), current_risks(as_risk(risk))
    decisions = _alike(decisions)
    posterior.warn_of_doubts(4)
    shape: tuple[int, ...] = ()
    regret = None
    if has_term(risk, Regret):
        if gradient or output != "cost":
            raise ValueError("Regret has no gradient here, and is of no output but the cost.")
        budget = budget and trees.as_count(budget, "budget")
        x, rows = decisions[-1], current_risks(as_limit_rows(limits))
        allowed = as_constraint(constraint).prepare(x)
        estimator, rows = with_outputs(key, simulate, x, posterior, allowed, rows)
        log = log_of(estimator)  # Held here, since the regret's estimator does not keep it alive.
        starts = trees.as_count(starts, "starts", most=MOST_STARTS)
        regret = regret_problem(key, estimator, x, posterior, risk, allowed, budget, rows, starts)
        estimator = regret.estimator._replace(outputs=regret.estimator.outputs[:1])
        posterior, risk = regret.posterior, regret.risk
        if budget:
            budget -= budget // 2 if trees.is_traced(regret.spent) else int(regret.spent)
        if not trees.is_traced(regret.doubts) and regret.doubts:
            warnings.warn(DOUBTS[Doubt.HINDSIGHT], stacklevel=3)
    else:
        estimator, shape = _of_output(key, simulate, decisions[0], posterior, output)
        log = log_of(estimator)

    single = has_term(risk, Outcomes)
    estimator = estimator.for_outcomes(single) if gradient else estimator.cost_only()
    like, inputs = decisions[0], (posterior, risk, decisions)
    theta, mesh = posterior.theta_shape(), as_mesh(devices)
    kernel = Kernel(estimator, key, like, theta, mesh, inputs, gradient=gradient)
    per_run = kernel.cost * len(decisions)
    if budget is None:
        every_draw = _WORST_CASE_RUNS * (posterior.size or 0) if has_term(risk, WorstCase) else 0
        budget = max(kernel.cheap, every_draw) * per_run
    kernel.budget = trees.as_count(budget, "budget", _FEWEST * per_run)
    runs = (kernel.budget - bool(log and log.first.size)) // per_run
    with kernel.xp.context():
        ends, spent = _intervals(kernel, posterior, risk, decisions, runs, shared_noise)

    def estimate(rows: Array) -> Estimate:
        parts = [trees.unravel(like, row[1:]) if gradient else row.reshape(shape) for row in rows]
        value, low, high = jax.device_put(parts)
        found = Estimate(value, low, high, spent if kernel.xp.traced else int(spent))
        found = regret.widened(found) if regret else found
        return found._replace(simulations=log.calls) if log else found

    estimates = [estimate(rows) for rows in ends]
    return estimates[: len(decisions)], estimates[len(decisions) :]


def _alike(decisions: list[PyTree]) -> list[PyTree]:
    """The decisions, checked, and with any labels in the order of the last."""
    decisions = [trees.as_decision(x) for x in decisions]
    if any(map(labels.is_labelled, jax.tree.leaves(decisions, labels.is_labelled))):
        decisions = [labels.alike(x, decisions[-1]) for x in decisions]
    if len({str(jax.tree.map(np.shape, labels.bare(x))) for x in decisions}) > 1:
        raise ValueError("Decisions to be compared must have the same shape.")
    return decisions


def _of_output(
    key: chex.PRNGKey, simulate: Simulator, x: PyTree, posterior: Posterior, output: str
) -> tuple[Pathwise, tuple[int, ...]]:
    """The estimator of each entry of one output, and that output's shape."""
    theta = posterior.theta_shape()
    estimator = as_estimator(simulate)._replace(outputs=(output,)).prepare(key, x, theta)
    if output == "cost":
        return estimator, ()
    theta = posterior.sample_one(key) if log_of(estimator) else theta
    estimator, shapes = estimator.output_shapes(key, x, theta)
    if shape := np.shape(shapes.get(output, 0)):
        entries = tuple((output, entry) for entry in range(math.prod(shape)))
        estimator = estimator._replace(outputs=entries)
    return estimator, shape


def _intervals(
    kernel: Kernel,
    posterior: Posterior,
    risk: Risk,
    decisions: list[PyTree],
    runs: int,
    shared_noise: bool | None,
) -> tuple[Array, Int]:
    """Values with their low and high ends, by decision and then difference, and the simulations."""
    xp, replicates = kernel.xp, int(np.clip(runs // _REPLICATE_RUNS, *_REPLICATES))
    # Further entries of an output are measured as limits are, with a bound of zero.
    entries = [LimitRow("", 1, risk, 0.0)] * (len(kernel.estimator.outputs) - 1)
    focus = len(decisions) == 1  # One decision's tail need not be another's.
    measure = Measure(kernel, posterior, risk, entries, runs, shared_noise, replicates, focus)
    points = xp.real(xp.stack([trees.ravel(x, xp) for x in decisions]))
    rounds = Rounds(measure, points, runs)
    tally = drive(xp, rounds, measure, (rounds.init(), measure.init(seeds.SCORING)))[0]
    value, deviations, biases = (xp.concatenate([v, xp.diff(v, axis=0)]) for v in tally.means)
    error = xp.hypot(xp.norm(deviations, 1), biases)
    # A difference between two decisions has the rounding of what it is between.
    distinct = xp.append(xp.ones(len(points)), xp.diff(points, axis=0).any(1))
    rounding = ROUNDING * measure.info.eps * (xp.abs(value).max(0) * distinct[:, None])
    half_width = critical_value(xp, tally.replicates, replicates) * error + rounding
    ends = xp.stack([value, value - half_width, value + half_width], 1)
    return ends.astype(kernel.dtype), tally.spent


class Tally(NamedTuple):
    """Means over rounds, weighted by their runs."""

    turn: Int  # Measurements so far.
    spent: Int
    runs: Int
    means: tuple[Array, ...]  # For each decision: its estimate, deviations and bias.
    replicates: Int
    guide: Measurement


class Rounds:
    """A search that only measures. Its first round only plans, so no choice favours a value."""

    def __init__(self, measure: Measure, points: Array, runs: int) -> None:
        self.kernel, self.info, self.xp = measure.kernel, measure.info, measure.xp
        self.points, self.runs = points, runs

    def init(self) -> Tally:
        found = _in_a_row(self.info.blank.statistics)
        means = tuple(self.xp.repeat(part[None], len(self.points), 0) for part in found)
        return Tally(0, 0, 0, means, 2, self.info.blank)

    def running(self, tally: Tally) -> Bool:
        (number, at), left = self.xp.divmod(tally.turn, len(self.points)), self._left(tally)
        worthwhile = (number < 2) | (left > min(self.runs, LARGEST) // _LAST_ROUND)
        return (at > 0) | worthwhile & (left >= self.info.least)

    def ask(self, tally: Tally) -> Request:
        xp, found, at = self.xp, tally.guide.statistics, tally.turn % len(self.points)
        runs = xp.where(
            tally.turn > 0,
            xp.minimum(self._left(tally), LARGEST),
            min(self.runs // _PLANNING, _MOST_PLANNING),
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

    def _left(self, tally: Tally) -> Int:
        return self.runs + tally.spent // -(self.info.cost * len(self.points))


def _in_a_row(found: Statistics) -> tuple[Array, ...]:
    """The estimate, deviations and bias, with outputs and gradients together on the last axis."""
    deviations = found.deviations.swapaxes(0, 1)
    return found.estimate.ravel(), deviations.reshape(len(deviations), -1), found.bias.ravel()
