"""The one-call solver."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax

from brojax import trees
from brojax.checks import audit, faults
from brojax.checks.projection import is_projection
from brojax.constraints import Box, ConstraintLike, Projection, as_constraint
from brojax.learning.regret import Hindsight, hindsight
from brojax.limits import Limit, as_sides
from brojax.posterior import Posterior
from brojax.results import Doubt, Result, Status
from brojax.risks import Regret, RiskLike, as_risk, has_term, of_outcomes
from brojax.sampling.scenarios import Source
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import (
    PROBED,
    Differences,
    LikelihoodRatio,
    Pathwise,
    as_estimator,
)
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solver import settings
from brojax.solver.contest import Contest
from brojax.solver.driver import Driver
from brojax.solver.schedule import Schedule, Scheduled
from brojax.solver.stages import DENSE, Stages
from brojax.solver.step import Region
from brojax.solver.task import DOUBTED, RUNNING, Method, State, Task
from brojax.solver.walk import Walk
from brojax.step_rule import autostep
from brojax.trees import PyTree

_CEILING = 100_000_000  # Simulations, when no budget is given.


def minimize(
    key: jax.Array,
    simulate: Simulator,
    x0: PyTree,
    posterior: Any,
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
        simulate: `simulate(key, x, theta)`, giving the scalar cost of one run, or a dict of scalar
            outputs in which "cost" is the one to minimize.
        x0: The start, a pytree. It is projected onto the constraint.
        posterior: A `Posterior`, or anything that makes one.
        risk: A risk such as `CVaR(0.9)`, or a differentiable function of the scenarios' values.
        constraint: `Box`, `Simplex`, `Linear`, `Ball`, a function that projects onto a convex set,
            or several joined by `&`.
        budget: Simulator runs to spend, checks included, and never exceeded. Without it the run
            stops when it has converged, or at 100 million.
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
        SimulationError: On a NaN or an infinity. It holds x, θ and the last good iterate.

    >>> def cost(key, x, theta):
    ...     return (x - theta - jax.random.normal(key)) ** 2
    >>> result = bx.minimize(key, cost, 0, dist.Normal(5.0, 1.0), bx.Mean())
    >>> print(f"{result.x:.1f}", result.status)
    5.0 converged
    """
    key, x0 = trees.as_key(key), trees.as_decision(x0, "x0")
    posterior, risk, constraint = Posterior._of(posterior), as_risk(risk), as_constraint(constraint)
    constraint._check(x0)
    settings.check_optimizer(optimizer, schedule, x0)
    sides, starts = as_sides(limits), trees.as_count(starts, "starts", most=1000)
    budget = budget if budget is None else trees.as_count(budget, "budget")
    doubts, posed = posterior._doubts(3), None
    if any(has_term(own, Regret) for own in (risk, *(side.risk for side in sides))):
        if sides:
            raise ValueError("Regret cannot be combined with limits=. Use the risk inside it.")
        posed = hindsight(key, simulate, x0, posterior, risk, constraint, budget)
        simulate, posterior, risk, budget = *posed[:3], posed.left(budget)

    whole = tuple(np.flatnonzero(constraint._whole(x0)).tolist())
    _, single = of_outcomes([risk, *(side.risk for side in sides)])
    contested = settings.check_contest(sides, starts, whole, single, optimizer, schedule, x0)
    limit = budget or (_CEILING if schedule is None else 2**31 - 1)

    def pose(estimator: Pathwise) -> Method:
        estimator = estimator._replace(outputs=outputs)._for(single)
        if isinstance(estimator, Differences):
            probed = constraint._probed()
            if whole:  # Only a box keeps a probe whole.
                probed = Box(*(trees.unravel(x0, end) for end in constraint._bounds(x0)))
            estimator = estimator._replace(constraint=probed, whole=whole)
        inputs = posterior._shape(), as_mesh(devices), (posterior, risk, constraint, sides)
        kernel = Kernel(estimator, key, x0, *inputs, fixed=constraint._fixed(x0))
        with kernel.xp.context():
            region = Region(kernel.xp, constraint, x0)
            task = Task(kernel, posterior, risk, region, limit, budget is None, shared_noise, sides)
            if schedule is not None:
                return Scheduled(task, schedule, optimizer)
            if optimizer is None and kernel.dimension <= DENSE:
                return Contest(task, starts) if contested else Stages(task)
            return Walk(task, optimizer or autostep(constraint), along_set=optimizer is not None)

    outputs = "cost", *(side.name for side in sides)
    estimator = as_estimator(simulate)._replace(outputs=outputs)
    if checkpoint is not None:  # Trace it afresh, in case a global that it reads has changed.
        function = functools.partial(estimator.simulate)
        estimator = estimator._replace(simulate=trees.as_function(function, "simulate"))
    traits = estimator._traits(key, x0, posterior._shape())
    if isinstance(estimator, LikelihoodRatio) and whole:
        raise ValueError("Whole numbers need no LikelihoodRatio. Return the cost alone.")
    # A limit is often on a share of runs, and in a few coordinates differences cost little.
    jumpy = sides and not traits.continuous and trees.size(x0) <= PROBED
    if type(estimator) is Pathwise and (whole or jumpy):
        estimator = Differences(estimator.simulate)
    test = audit.choose(estimator, traits, limit, trees.size(x0), check, schedule is not None)
    method = pose(Differences(estimator.simulate) if test.switched else estimator)
    with method.xp.context():
        state = method.start(test.cost)
        state = state._replace(audited=np.bool_(not test.cost), switched=np.bool_(test.switched))
        driver = Driver(method, state, progress, schedule.simulations if schedule else budget)
        if checkpoint is not None:
            if method.xp.traced:
                raise ValueError("A checkpoint cannot be written under jit or vmap. Leave one out.")
            digest = settings.digest(method, optimizer, schedule, (test.cost, starts))
            driver.resume(checkpoint, digest, settings.witness(method))
        try:
            _solve(driver, test, lambda: pose(Differences(estimator.simulate)))
        except KeyboardInterrupt:
            if method.xp.traced:
                raise
        driver.state = driver.state._replace(doubts=driver.state.doubts | doubts)
        if functions := [part for part in constraint._parts() if isinstance(part, Projection)]:
            regions = (Region(method.xp, part, x0) for part in functions)
            sound = method.xp.stack([is_projection(own, driver.state.x) for own in regions]).all()
            driver.state = method.doubt(driver.state, ~sound, Doubt.PROJECTION)
        return driver.result() if method.xp.traced else _conclude(driver, posed)


def _solve(driver: Driver, test: audit.Test, differences: Callable[[], Method]) -> None:
    """Run the method, test its gradient on the way, and start again if that fails."""
    method, xp, task = driver.method, driver.xp, driver.method.task

    def running(state: State) -> Any:
        return state.status == RUNNING

    if not test.cost:
        return driver.run(running, method.advance)
    # A second solver would double the compiling, for a fault that such simulators seldom have.
    restarts = not (xp.traced and task.kernel.traits.continuous)

    def checked(state: State) -> State:
        failed = test.fails(task.kernel, task.posterior, task.region, method.x0, state.x)
        state = method.doubt(state._replace(audited=np.True_), failed, Doubt.JUMP)
        return state._replace(status=xp.where(failed & restarts, DOUBTED, state.status))

    def due(state: State) -> Any:
        return ~state.audited & (state.ripe | ~running(state)) & (state.status != Status.NOT_FINITE)

    def advance(state: State) -> State:
        state = xp.when(due(state), checked, state)
        return xp.when(running(state), method.advance, state)

    if not (xp.traced or driver.state.audited) and faults.can_mask_nan(task.kernel.traits):
        driver.state = _warn_of_masked_nan(method, driver.state)
    driver.run(lambda state: (running(state) & ~state.switched) | due(state), advance)
    if not restarts or not (xp.traced or driver.state.switched or driver.state.status == DOUBTED):
        return None
    fallback = driver.method = differences()

    def restart(state: State) -> State:
        return fallback.start(state.simulations)._replace(audited=np.True_, switched=np.True_)

    driver.state = xp.when(driver.state.status == DOUBTED, restart, driver.state)
    return driver.run(running, fallback.advance)


def _warn_of_masked_nan(method: Method, state: State) -> State:
    """Spend one run to see whether `jax.grad` gives a NaN that forward mode does not meet."""
    kernel, x = method.kernel, trees.unravel(method.kernel.like, method.x0)
    theta = trees.take(Source(kernel, method.task.posterior).independent(0, 1, 1), 0)
    if state.steps or state.simulations >= method.task.limit:
        return state
    if faults.masked_nan(kernel.estimator, kernel.key, x, theta, 1).any():
        warnings.warn(
            f"jax.grad of the simulator is NaN at {trees.describe(x)}. This solve differentiates "
            f"forwards, which may avoid it. {faults.NAN_GRADIENT_REMEDY}",
            stacklevel=4,
        )
    return state._replace(simulations=state.simulations + 1)


def _conclude(driver: Driver, posed: Hindsight | None) -> Result:
    driver.save()
    result, state, method = driver.result(), driver.state, driver.method
    if result.status is Status.NOT_FINITE:
        raise faults.explain(method.kernel.estimator, method.kernel.fault, result.x, result)
    if state.status <= RUNNING or not state.audited:
        result = result._replace(status=Status.INTERRUPTED)
    result = posed.restated(result) if posed else result
    # A tie is no fault, so only the result itself tells of it.
    for message in result._replace(doubts=result.doubts & ~Doubt.TIED).warnings:
        warnings.warn(message, stacklevel=3)
    return result
