"""Scoring decisions on replicates of the jackknifed nested estimator, with intervals."""

from typing import Any, NamedTuple

import jax
import numpy as np

from brojax import labels, trees
from brojax.arrays import Array, student
from brojax.checks import faults
from brojax.constraints import ConstraintLike
from brojax.learning.regret import hindsight
from brojax.posterior import Posterior
from brojax.results import Estimate
from brojax.risks import Outcomes, Regret, RiskLike, WorstCase, as_risk, has_term
from brojax.sampling.finding import Finding
from brojax.sampling.plan import Plan, Planner
from brojax.sampling.survey import Surveyor
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import as_estimator
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solver.stopping import LARGEST
from brojax.trees import PyTree

_TRIAL = 16  # One run in this many goes to choosing the plan.


class _Tally(NamedTuple):
    """Sums over rounds, weighted by their runs, for each decision and then each change."""

    round: Any
    left: Any
    plan: Plan
    pilot: Any
    runs: Any
    estimates: Array
    deviations: Array
    biases: Array
    replicates: Any


def score(
    key: jax.Array,
    simulate: Simulator,
    decisions: list[PyTree],
    posterior: Any,
    risk: RiskLike,
    budget: int | None,
    shared_noise: bool | None = None,
    devices: Devices = None,
    gradient: bool = False,
    output: str = "cost",
    constraint: ConstraintLike = None,
) -> tuple[list[Estimate], list[Estimate]]:
    """Each decision's risk, or its gradient, and its difference from the decision before."""
    key, estimator = trees.as_key(key), as_estimator(simulate)
    posterior, risk = Posterior._of(posterior), as_risk(risk)
    estimator = estimator._replace(outputs=(output,))
    estimator = estimator._for(has_term(risk, Outcomes)) if gradient else estimator._cost_only()
    decisions = [trees.as_decision(x) for x in decisions]
    if any(map(labels.is_labelled, jax.tree.leaves(decisions, labels.is_labelled))):
        decisions = [labels.alike(x, decisions[-1]) for x in decisions]
    if len({str(jax.tree.map(np.shape, labels.bare(x))) for x in decisions}) > 1:
        raise ValueError("Decisions to be compared must have the same shape.")
    posterior._doubts(4)
    if has_term(risk, Regret):
        if gradient or output != "cost":
            raise ValueError("Regret has no gradient here, and is of no output but the cost.")
        budget = budget and trees.as_count(budget, "budget")
        posed = hindsight(key, simulate, decisions[-1], posterior, risk, constraint, budget)
        inputs = posed.simulate, decisions, posed.posterior, posed.risk, posed.left(budget)
        risks, changes = score(key, *inputs, shared_noise, devices)
        return list(map(posed.widened, risks)), list(map(posed.widened, changes))
    like, others = decisions[0], (posterior, risk, decisions)
    kernel = Kernel(
        estimator, key, like, posterior._shape(), as_mesh(devices), others, gradient=gradient
    )
    xp, per_run = kernel.xp, kernel.cost * len(decisions)
    if budget is None:
        every_draw = 144 * (posterior.size or 0) if has_term(risk, WorstCase) else 0
        budget = max(kernel.cheap, every_draw) * per_run
    runs = trees.as_count(budget, "budget", 128 * per_run) // per_run

    with xp.context():
        replicates = min(max(runs // 2048, 8), 32)
        planner = Planner(kernel, posterior.size, [risk], runs, shared_noise, replicates)
        points = xp.real(xp.stack([trees.ravel(x, xp) for x in decisions]))
        tally = _tally(Surveyor(kernel, posterior, planner), points, runs)
        value = tally.estimates
        error = xp.hypot(xp.linalg.norm(tally.deviations, axis=1), tally.biases)
        critical = student(tally.replicates - 1, replicates, xp)
        # A difference between two decisions has the rounding of what it is between.
        distinct = xp.append(xp.ones(len(points)), xp.diff(points, axis=0).any(1))
        size = xp.abs(value).max(0) * distinct[:, None]
        reach = critical * error + 4 * float(np.finfo(kernel.dtype).eps) * size
        ends = xp.stack([value, value - reach, value + reach], 1).astype(kernel.dtype)
    used = (runs - tally.left) * per_run

    def estimate(rows: Array) -> Estimate:
        parts = [trees.unravel(like, row[1:]) if gradient else row[0] for row in rows]
        value, low, high = jax.device_put(parts)
        return Estimate(value, low, high, used if xp.traced else int(used))

    estimates = [estimate(rows) for rows in ends]
    return estimates[: len(decisions)], estimates[len(decisions) :]


def _tally(surveyor: Surveyor, points: Array, runs: int) -> _Tally:
    """Spend the runs in rounds. The first only chooses the plan, so no choice favours a value."""
    kernel, planner, xp = surveyor.kernel, surveyor.planner, surveyor.xp
    columns, count = 1 + kernel.dimension * kernel.gradient, len(points)

    def with_changes(table: Array) -> Array:
        return xp.concatenate([table, xp.diff(table, axis=0)])

    def one_round(tally: _Tally) -> _Tally:
        plan = tally.plan
        sample = surveyor.draw(plan, 2**30 + tally.round, points[-1])

        def measure(x: Array) -> Finding:
            found = surveyor.measure(sample, x)
            if not xp.traced and np.isnan(found.estimate[0]):
                raise faults.explain(kernel.estimator, kernel.fault, trees.unravel(kernel.like, x))
            return found

        found = xp.each(measure, points)
        last = trees.take(found, -1)
        counted = tally.runs * (tally.round > 1) + plan.size
        weight, left = plan.size / counted, tally.left - plan.size + plan.overhead // -count
        # One decision's tail need not be another's.
        pilot = planner.pilot(tally.pilot, plan, last) if count == 1 else np.inf
        metric = xp.ratio(xp.arange(columns) >= kernel.gradient, xp.sum(last.deviations**2, 0))
        following = planner.next(xp.minimum(left, LARGEST), plan, last, metric, pilot)

        def mixed(old: Array, new: Array) -> Array:
            return (1 - weight) * old + weight * new

        deviations = xp.put(
            xp.zeros_like(tally.deviations),
            np.s_[:, : found.deviations.shape[1]],
            with_changes(found.deviations),
        )
        return _Tally(
            tally.round + 1,
            left,
            following,
            pilot,
            counted,
            mixed(tally.estimates, with_changes(found.estimate)),
            mixed(tally.deviations, deviations),
            mixed(tally.biases, with_changes(found.bias)),
            xp.where(
                tally.round > 1, xp.maximum(tally.replicates, plan.replicates), plan.replicates
            ),
        )

    def more(tally: _Tally) -> Any:
        worthwhile = (tally.round < 2) | (tally.left > xp.minimum(runs, LARGEST) // 4)
        return worthwhile & (tally.plan.size + tally.plan.overhead <= tally.left)

    zeros = xp.zeros((2 * count - 1, columns))
    first = planner.first(min(runs // _TRIAL, 2**16))
    deviations = xp.zeros((len(zeros), planner.replicates, columns))
    return xp.loop(
        more,
        one_round,
        _Tally(0, runs, first, np.nan, 0, zeros, deviations, zeros, 2),
    )
