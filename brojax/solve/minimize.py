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
from brojax.search.custom import SearchFactory
from brojax.search.protocol import RESTARTING, RUNNING, Progress
from brojax.search.schedule import Schedule
from brojax.sets import ConstraintLike, Projection, Region, as_constraint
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
from brojax.simulation.program import Simulator, Traits
from brojax.solve import arguments, solver
from brojax.solve.checkpoint import checkpoint_for
from brojax.solve.checks import audit
from brojax.solve.checks.projection import is_projection
from brojax.solve.context import Context
from brojax.solve.driver import Driver, in_turn
from brojax.solve.regret import regret_problem
from brojax.solve.report import report
from brojax.solve.results import Result
from brojax.solve.task import SMALL_BUDGET, Task, probe_set

_CEILING = 100_000_000  # Simulations, when no budget is given: minutes, for a cheap simulator.
_COUNTABLE = 2**31 - 1  # A schedule names its own runs, so only 32-bit counters bound them.
MOST_STARTS = 1000  # Each has its own search, and under `jit` its own copy of the state.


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
    search: SearchFactory | None = None,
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
        search: The class of a search of your own, as docs/architecture.md describes.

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
    stepper = arguments.as_optimizer(optimizer, schedule, x0)
    risk, rows = as_risk(risk), as_limit_rows(limits)
    if schedule and isinstance(schedule.scenarios, int):  # A user's risk may need that very length.
        risk, rows = current_risks((risk, rows), schedule.scenarios)
    else:
        risk, rows = current_risks((risk, rows))
    starts = trees.as_count(starts, "starts", most=MOST_STARTS)
    budget = None if budget is None else trees.as_count(budget, "budget")
    if search is not None and not callable(search):
        raise TypeError("search= takes the class itself, which is called with the feasible set.")
    integer = tuple(np.flatnonzero(constraint.integer_mask(x0)).tolist())

    estimator, rows = arguments.with_outputs(key, simulate, x0, posterior, constraint, rows)
    call_log = external.log_of(estimator)  # Only an `External` has one.
    if call_log and not isinstance(estimator, Differences):
        estimator = with_differences(estimator)
    labels.require_one_order(x0, constraint, (posterior.theta_shape(), estimator))
    doubts, regret = posterior.warn_of_doubts(stacklevel=3), None
    if any(has_term(each, Regret) for each in (risk, *(row.risk for row in rows))):
        regret = regret_problem(
            key, estimator, x0, posterior, risk, constraint, budget, rows, starts
        )
        estimator, posterior, risk = regret.estimator, regret.posterior, regret.risk
    _, single_runs = of_outcomes([risk, *(row.risk for row in rows)])
    given = {"limits": rows, "starts": starts > 1, "integer": integer}
    given |= {"optimizer": optimizer, "schedule": schedule, "search": search}
    arguments.check_combination([name for name in given if given[name]], single_runs)
    allowance = budget or (_COUNTABLE if schedule else external.BUDGET if call_log else _CEILING)

    def pose(estimator: Pathwise) -> Context:
        if isinstance(estimator, Differences):
            estimator = estimator._replace(constraint=probe_set(constraint, x0), integer=integer)
        kernel = Kernel(
            estimator.for_outcomes(single_runs),
            key,
            x0,
            posterior.theta_shape(),
            as_mesh(devices),
            (posterior, risk, constraint, rows),
            fixed=constraint.fixed_mask(x0),
            budget=allowance,
        )
        with kernel.xp.context():
            region = Region(kernel.xp, constraint, x0)
            task = Task(
                kernel=kernel,
                posterior=posterior,
                risk=risk,
                region=region,
                start=region.project(trees.ravel(x0, kernel.xp)),
                budget=allowance,
                open_ended=budget is None,
                shared_noise=shared_noise,
                limits=rows,
                starts=starts,
                optimizer=stepper,
                schedule=schedule,
                search=search,
            )
            return Context(task)

    traits = estimator.traits(key, x0, posterior.theta_shape())
    estimator = _suited(estimator, traits, trees.size(x0), bool(integer), bool(rows))
    # Under `Regret`, finding each draw's best decision took half of the runs.
    available = allowance // 2 if regret else allowance
    test = audit.choose(estimator, traits, available, trees.size(x0), check, schedule is not None)
    context = pose(with_differences(estimator) if test.switched else estimator)
    task, xp = context.task, context.xp

    def result_of(progress: Progress) -> Result:
        progress = progress._replace(doubts=progress.doubts | doubts)
        return report(task, regret.restated(xp, progress) if regret else progress)

    def run() -> Progress:
        return _checked_solve(
            context, driver, start, test, lambda: pose(with_differences(estimator))
        )

    total, shown = schedule.simulations if schedule else budget, False if xp.traced else progress
    with xp.context(), progress_bar("Solving", " runs", total, shown) as bar:
        file = None if checkpoint is None else checkpoint_for(checkpoint, task, test.cost)
        # An External has been called once already, for the shapes of its outputs.
        spent = test.cost + (regret.spent if regret else 0) + bool(call_log)
        start = solver.begin(context, spent)
        start = start._replace(checked=np.bool_(not test.cost), switched=np.bool_(test.switched))
        if test.cost and not xp.traced and faults.can_mask_nan(traits):
            start = _warn_of_masked_nan(task, start)
        driver = Driver(xp, start, result_of, bar, file, call_log)
        result = result_of(_to_the_end(task, driver, run))
    if xp.traced:
        return result
    if result.status is Status.NOT_FINITE:
        faulty = with_differences(estimator) if result.switched else estimator
        raise faults.explain(faulty, driver.fault, result.x, result)
    # A tie is no fault, so only the result itself tells of it.
    for message in result._replace(doubts=result.doubts & ~Doubt.TIED).warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _suited(
    estimator: Pathwise, traits: Traits, dimension: int, integer: bool, limited: bool
) -> Pathwise:
    """The estimator, or `Differences` where a pathwise gradient is unlikely to serve."""
    if isinstance(estimator, LikelihoodRatio) and integer:
        raise ValueError("Whole numbers need no LikelihoodRatio. Return the cost alone.")
    # A limit often bounds a probability, whose pathwise gradient is zero. In a few coordinates,
    # differences cost little.
    jumps = limited and not traits.continuous and traits.random and dimension <= PROBED
    if type(estimator) is Pathwise and (integer or jumps):
        return with_differences(estimator)
    return estimator


def _to_the_end(task: Task, driver: Driver, run: Callable[[], Progress]) -> Progress:
    """Run the solve, and keep what it has found however it ends."""
    xp, region = task.kernel.xp, task.region
    try:
        end = in_turn(xp, run)
    except SimulationError as error:
        driver.save()
        error.result = driver.report(driver.progress)
        raise
    except KeyboardInterrupt:
        if xp.traced:
            raise
        driver.save()
        return driver.progress._replace(status=Status.INTERRUPTED)
    if functions := [p for p in region.constraint.components() if isinstance(p, Projection)]:
        sound = [is_projection(Region(xp, part, region.like), end.x) for part in functions]
        end = end.doubt(xp, ~xp.stack(sound).all(), Doubt.PROJECTION)
    driver.progress = end
    driver.save()
    return end


def _checked_solve(
    context: Context,
    driver: Driver,
    start: Progress,
    test: audit.GradientTest,
    with_no_gradient: Callable[[], Context],
) -> Progress:
    """Solve, test the gradient on the way, and start again with differences if that fails."""
    xp, task, continuous = context.xp, context.task, context.task.kernel.traits.continuous
    if not test.cost:
        return solver.solve(context, driver, start)
    # A second solver would double the compiling, and a continuous simulator seldom needs one.
    restarts = not (xp.traced and continuous)

    def check(progress: Progress) -> Progress:
        failed, unused = test.run(task.kernel, task.posterior, task.region, task.start, progress.x)
        failed &= progress.status != Status.NOT_FINITE
        progress = progress.spend(-unused).doubt(xp, failed, Doubt.JUMP)._replace(checked=np.True_)
        return progress._replace(status=xp.where(failed & restarts, RESTARTING, progress.status))

    if task.budget <= SMALL_BUDGET and task.automatic and not (xp.traced or continuous):
        # A small budget cannot wait, so a jump is also looked for at the start.
        start = check(start)
        start = start.spend(test.cost * start.running)._replace(checked=~start.running)
    end = solver.solve(context, driver, start, check) if xp.traced or start.running else start
    restarting = end.status == RESTARTING
    if not restarts or not (xp.traced or restarting):
        return end
    fallback = with_no_gradient()
    again = solver.begin(fallback, end.simulations)._replace(checked=np.True_, switched=np.True_)
    again = again._replace(status=xp.where(restarting, RUNNING, end.status))
    return xp.choose(restarting, solver.solve(fallback, driver, again), end)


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
