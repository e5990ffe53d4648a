"""The one-call solver."""

import os
import warnings
from collections.abc import Callable, Mapping

import chex
import numpy as np
import optax

from brojax.base import labels, trees
from brojax.base.progress import progress_bar
from brojax.base.status import Doubt, Status
from brojax.base.trees import PyTree
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import (
    Limit,
    Regret,
    RiskLike,
    as_limit_rows,
    as_risk,
    current_risks,
    has_term,
    of_outcomes,
)
from brojax.search.protocol import DOUBTED, RUNNING, Progress
from brojax.search.schedule import Schedule
from brojax.sets import Box, ConstraintLike, Projection, Region, as_constraint
from brojax.simulation import external, faults
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.errors import SimulationError
from brojax.simulation.estimators import (
    PROBED,
    Differences,
    LikelihoodRatio,
    Pathwise,
    with_differences,
)
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solve import settings
from brojax.solve.checks import audit
from brojax.solve.checks.projection import is_projection
from brojax.solve.driver import Driver, in_turn
from brojax.solve.regret import regret_problem
from brojax.solve.report import report
from brojax.solve.results import Result
from brojax.solve.solver import Solver
from brojax.solve.task import Task

_CEILING = 100_000_000  # Simulations, when no budget is given.


def minimize(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    budget: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    schedule: Schedule | None = None,
    shared_noise: bool | None = None,
    check: bool = True,
    devices: Devices = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    limits: Mapping[str, Limit] | None = None,
    starts: int = 1,
) -> Result:
    """Find the decision that minimizes the risk, over θ's posterior, of the expected cost.

    It finds a local minimum. It works under `jit` and `vmap`, where faults arrive in `.status`.
    Ctrl-C returns the best decision so far.

    Args:
        simulate: `simulate(key, x, theta)`, giving the scalar cost of one run, or a dict of
            outputs in which "cost" is the one to minimize. Wrap plain Python in `External`.
        x0: The start, a pytree. It is projected onto the constraint.
        posterior: A `Posterior`, or anything that makes one.
        risk: A risk such as `CVaR(0.9)`, or a differentiable function of the scenarios' values.
        constraint: `Box`, `Simplex`, `Linear`, `Ball`, a function that projects onto a convex set,
            or several joined by `&`.
        budget: Simulator runs to spend, checks included, and never exceeded. Without it the run
            stops when it has converged, or at 100 million, or for an `External` at 10,000.
        optimizer: An Optax optimizer in place of Newton steps. It gets the risk's gradient, and its
            steps are projected and averaged.
        schedule: Follow the paper's Algorithm 1 with these sample sizes. Needs an `optimizer`.
        shared_noise: Whether scenarios share their runs' keys. By default the solver chooses,
            and under a `schedule` they do not.
        check: Whether to test the gradient, and switch to `Differences` if it fails.
        devices: Devices to spread the runs over.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.
        limits: A `Limit` for each output that has one.
        starts: How many points of the set to search from, `x0` among them, within one budget.

    Raises:
        SimulationError: On a NaN, an infinity or an `External`'s exception. It holds x, θ and the
            last good iterate.

    >>> def cost(key, x, theta):
    ...     return (x - theta - jax.random.normal(key)) ** 2
    >>> result = bx.minimize(key, cost, 0, dist.Normal(5.0, 1.0), bx.Mean())
    >>> print(f"{result.x:.1f}", result.status)
    5.0 converged
    """
    key, x0 = trees.as_key(key), trees.as_decision(x0, "x0")
    posterior, constraint = as_posterior(posterior), as_constraint(constraint).prepare(x0)
    optimizer = settings.as_optimizer(optimizer, schedule, x0)
    length = schedule.scenarios if schedule and isinstance(schedule.scenarios, int) else 8
    risk, sides = current_risks((as_risk(risk), as_limit_rows(limits)), length)
    starts = trees.as_count(starts, "starts", most=1000)
    budget = budget if budget is None else trees.as_count(budget, "budget")
    integer = tuple(np.flatnonzero(constraint.integer_mask(x0)).tolist())
    estimator, sides = settings.outputs(key, simulate, x0, posterior, constraint, sides)
    if log := external.log_of(estimator):
        estimator = estimator if isinstance(estimator, Differences) else with_differences(estimator)
    labels.require_one_order(x0, constraint, (posterior.theta_shape(), estimator))
    doubts, posed = posterior.warn_of_doubts(3), None
    if any(has_term(own, Regret) for own in (risk, *(side.risk for side in sides))):
        posed = regret_problem(
            key, estimator, x0, posterior, risk, constraint, budget, sides, starts
        )
        estimator, posterior, risk = posed[:3]
    _, single = of_outcomes([risk, *(side.risk for side in sides)])
    settings.check_combination(sides, starts, integer, single, optimizer, schedule)
    limit = budget or (2**31 - 1 if schedule else external.BUDGET if log else _CEILING)

    def pose(estimator: Pathwise) -> Solver:
        if isinstance(estimator, Differences):
            probed = constraint.probe_set()
            if integer:  # Only a box keeps a probe whole.
                probed = Box(*(trees.unravel(x0, end) for end in constraint.bounds(x0)))
            estimator = estimator._replace(constraint=probed, integer=integer)
        inputs = posterior.theta_shape(), as_mesh(devices), (posterior, risk, constraint, sides)
        fixed = constraint.fixed_mask(x0)
        kernel = Kernel(estimator.for_outcomes(single), key, x0, *inputs, fixed=fixed, budget=limit)
        with kernel.xp.context():
            region = Region(kernel.xp, constraint, x0)
            start = region.project(trees.ravel(x0, kernel.xp))
            options = limit, budget is None, shared_noise, sides, starts, optimizer, schedule
            return Solver(Task(kernel, posterior, risk, region, start, *options))

    traits = estimator.traits(key, x0, posterior.theta_shape())
    if isinstance(estimator, LikelihoodRatio) and integer:
        raise ValueError("Whole numbers need no LikelihoodRatio. Return the cost alone.")
    # A limit is often on a share of runs, and in a few coordinates differences cost little.
    jumpy = sides and not traits.continuous and traits.random and trees.size(x0) <= PROBED
    if type(estimator) is Pathwise and (integer or jumpy):
        estimator = with_differences(estimator)
    available = limit // 2 if posed else limit
    test = audit.choose(estimator, traits, available, trees.size(x0), check, schedule is not None)
    solver = pose(with_differences(estimator) if test.switched else estimator)
    task, xp = solver.task, solver.xp

    def differences() -> Solver:
        return pose(with_differences(estimator))

    def result(progress: Progress) -> Result:
        progress = progress._replace(doubts=progress.doubts | doubts)
        return report(task, posed.restated(xp, progress) if posed else progress)

    total, shown = schedule.simulations if schedule else budget, False if xp.traced else progress
    with xp.context(), progress_bar("Solving", " runs", total, shown) as bar:
        file = None if checkpoint is None else settings.checkpoint(checkpoint, task, test.cost)
        start = solver.start(test.cost + (posed.spent if posed else 0) + bool(log))
        start = start._replace(checked=np.bool_(not test.cost), switched=np.bool_(test.switched))
        if test.cost and not xp.traced and faults.can_mask_nan(traits):
            start = _warn_of_masked_nan(task, start)
        driver = Driver(xp, start, result, bar, file, log)
        try:
            end = in_turn(xp, lambda: _solve(solver, driver, start, test, differences))
        except SimulationError as error:
            driver.save()
            error.result = result(driver.progress)
            raise
        except KeyboardInterrupt:
            if xp.traced:
                raise
            driver.save()
            end = driver.progress._replace(status=Status.INTERRUPTED)
        else:
            if functions := [
                part for part in constraint.components() if isinstance(part, Projection)
            ]:
                sound = [is_projection(Region(xp, part, x0), end.x) for part in functions]
                end = end.doubt(xp, ~xp.stack(sound).all(), Doubt.PROJECTION)
            if xp.traced:
                return result(end)
            driver.progress = end
            driver.save()
        found = result(end)
    if found.status is Status.NOT_FINITE:
        faulty = with_differences(estimator) if found.switched else estimator
        raise faults.explain(faulty, driver.fault, found.x, found)
    # A tie is no fault, so only the result itself tells of it.
    for message in found._replace(doubts=found.doubts & ~Doubt.TIED).warnings:
        warnings.warn(message, stacklevel=2)
    return found


def _solve(
    solver: Solver,
    driver: Driver,
    start: Progress,
    test: audit.Test,
    differences: Callable[[], Solver],
) -> Progress:
    """Solve, test the gradient on the way, and start again with differences if that fails."""
    xp, task = solver.xp, solver.task
    if not test.cost:
        return solver(driver, start)
    # A second solver would double the compiling, for a fault that such simulators seldom have.
    restarts = not (xp.traced and task.kernel.traits.continuous)

    def check(progress: Progress) -> Progress:
        failed, unused = test.run(task.kernel, task.posterior, task.region, task.start, progress.x)
        failed &= progress.status != Status.NOT_FINITE
        progress = progress.spend(-unused).doubt(xp, failed, Doubt.JUMP)._replace(checked=np.True_)
        return progress._replace(status=xp.where(failed & restarts, DOUBTED, progress.status))

    if solver.frugal and not (xp.traced or task.kernel.traits.continuous):
        # A small budget cannot wait, so a jump is also looked for at the start.
        start = check(start)
        start = start.spend(test.cost * start.running)._replace(checked=~start.running)
    end = solver(driver, start, check) if xp.traced or start.running else start
    if not restarts or not (xp.traced or end.status == DOUBTED):
        return end
    fallback, doubted = differences(), end.status == DOUBTED
    again = fallback.start(end.simulations)._replace(checked=np.True_, switched=np.True_)
    again = again._replace(status=xp.where(doubted, RUNNING, end.status))
    return xp.choose(doubted, fallback(driver, again), end)


def _warn_of_masked_nan(task: Task, progress: Progress) -> Progress:
    """Spend one run to see whether `jax.grad` gives a NaN that forward mode does not meet."""
    kernel, x = task.kernel, trees.unravel(task.kernel.like, task.start)
    theta = trees.take(ScenarioSampler(kernel, task.posterior).independent(0, 1, 1), 0)
    if faults.masked_nan(kernel.estimator, kernel.key, x, theta, 1).any():
        warnings.warn(
            f"jax.grad of the simulator is NaN at {trees.describe(x)}. This solve differentiates "
            f"forwards, which may avoid it. {faults.NAN_GRADIENT_REMEDY}",
            stacklevel=3,
        )
    return progress.spend(kernel.estimator.calls)
