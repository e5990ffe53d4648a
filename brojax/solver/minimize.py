"""The one-call solver."""

import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from brojax import trees
from brojax.checks import audit, faults
from brojax.constraints import ConstraintLike, as_constraint
from brojax.posterior import Posterior
from brojax.results import Result, Status
from brojax.risks import RiskLike, as_risk
from brojax.sampling.scenarios import Source
from brojax.simulation import program
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise, as_estimator
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solver.driver import Driver
from brojax.solver.schedule import Schedule, Scheduled
from brojax.solver.stages import DENSE, Stages
from brojax.solver.step import Region
from brojax.solver.task import DOUBTED, RUNNING, Method, State, Task
from brojax.solver.walk import Walk
from brojax.step_rule import autostep
from brojax.transforms import RiskGradientState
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
) -> Result:
    """Find the decision that minimizes the risk, over θ's posterior, of the expected cost.

    It finds a local minimum. It works under `jit` and `vmap`, where faults arrive in `.status`.
    Ctrl-C returns the best decision so far.

    Args:
        simulate: `simulate(key, x, theta)`, giving the scalar cost of one run.
        x0: The start, a pytree. It is projected onto the constraint.
        posterior: A `Posterior`, or anything that makes one.
        risk: A risk such as `CVaR(0.9)`, or a differentiable function of the scenarios' values.
        constraint: `Box`, `Simplex`, `Ball`, or a function that projects onto a convex set.
        budget: Simulator runs to spend, checks included, and never exceeded. Without it the run
            stops when it has converged, or at 100 million.
        optimizer: An Optax optimizer in place of Newton steps. It gets the risk's gradient, and its
            steps are projected and averaged.
        schedule: Follow the paper's Algorithm 1 with these sample sizes. Needs an `optimizer`.
        shared_noise: Whether scenarios share their runs' keys. By default the solver chooses,
            and under a `schedule` they do not.
        check: Whether to test a gradient that tracing cannot prove right, and switch to
            `Differences` if it fails.
        devices: Devices to spread the runs over.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.

    Raises:
        SimulationError: On a NaN or an infinity. It holds x, θ and the last good iterate.

    >>> def cost(key, x, theta):
    ...     return (x - theta - jax.random.normal(key)) ** 2
    >>> result = bx.minimize(key, cost, 0, dist.Normal(5.0, 1.0), bx.Mean())
    >>> print(f"{result.x:.1f}", result.status)
    5.0 converged
    """
    key, x0 = trees.as_key(key), trees.as_decision(x0, "x0")
    posterior, risk, constraint = Posterior(posterior), as_risk(risk), as_constraint(constraint)
    constraint._check(x0)
    _check_optimizer(optimizer, schedule, x0)
    limit = _CEILING if schedule is None else 2**31 - 1
    limit = limit if budget is None else trees.as_count(budget, "budget")

    def pose(estimator: Pathwise) -> Method:
        if isinstance(estimator, Differences):
            estimator = estimator._replace(constraint=constraint)
        kernel = Kernel(
            estimator, key, x0, posterior._shape(), as_mesh(devices), (posterior, risk, constraint)
        )
        region = Region(kernel.xp, constraint, x0)
        task = Task(kernel, posterior, risk, region, limit, budget is None, shared_noise)
        if schedule is not None:
            return Scheduled(task, schedule, optimizer)
        if optimizer is None and kernel.dimension <= DENSE:
            return Stages(task)
        return Walk(task, optimizer or autostep(constraint), along_set=optimizer is not None)

    estimator = as_estimator(simulate)
    traits, runs, switched = estimator._traits(key, x0, posterior._shape()), 0, False
    if (check and not traits.continuous) or not traits.differentiable:
        runs = audit.affordable_runs(limit, trees.size(x0)) * traits.differentiable
        # Unchecked, only differences are safe.
        switched = not runs and not isinstance(estimator, LikelihoodRatio)

    with np.errstate(all="ignore"):
        method = pose(Differences(estimator) if switched else estimator)
        fallback = pose(Differences(estimator)) if runs else None
    with method.xp.context():
        state = method.start(audit.cost(runs, trees.size(x0)))
        state = state._replace(audited=np.bool_(not runs), switched=np.bool_(switched))
        driver = Driver(method, state, progress, schedule.simulations if schedule else budget)
        if checkpoint is not None:
            if method.xp.traced:
                raise ValueError("A checkpoint cannot be written under jit or vmap. Leave one out.")
            driver.resume(checkpoint, _settings(key, method.task, optimizer, schedule, runs))
        try:
            _solve(driver, fallback, runs)
        except KeyboardInterrupt:
            if method.xp.traced:
                raise
        if method.xp.traced:
            return driver.result()
        return _conclude(driver, fallback if fallback and driver.state.switched else method)


def _solve(driver: Driver, fallback: Method | None, runs: int) -> None:
    """Run the method, audit its gradient on the way, and start again if that fails."""
    method, xp, task = driver.method, driver.xp, driver.method.task

    def running(state: State) -> Any:
        return state.status == RUNNING

    if fallback is None:
        return driver.run(running, method.advance)

    def checked(state: State) -> State:
        failed = audit.fails(task.kernel, task.posterior, task.region, method.x0, state.x, runs)
        return state._replace(audited=np.True_, status=xp.where(failed, DOUBTED, state.status))

    def due(state: State) -> Any:
        return ~state.audited & (state.ripe | ~running(state)) & (state.status != Status.NOT_FINITE)

    def advance(state: State) -> State:
        state = xp.when(due(state), checked, state)
        return xp.when(running(state), method.advance, state)

    def restart(state: State) -> State:
        return fallback.start(state.simulations)._replace(audited=np.True_, switched=np.True_)

    if not (xp.traced or driver.state.audited) and faults.can_mask_nan(task.kernel.traits):
        driver.state = _warn_of_masked_nan(method, driver.state)
    driver.run(lambda state: (running(state) & ~state.switched) | due(state), advance)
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


def _conclude(driver: Driver, method: Method) -> Result:
    driver.save()
    result, state = driver.result(), driver.state
    if result.status is Status.NOT_FINITE:
        raise faults.explain(method.kernel.estimator, method.kernel.fault, result.x, result)
    if state.status <= RUNNING or not state.audited:
        result = result._replace(status=Status.INTERRUPTED)
    for message in result.warnings:
        warnings.warn(message, stacklevel=3)
    return result


def _check_optimizer(optimizer: Any, schedule: Any, x0: PyTree) -> None:
    if schedule is not None and not (isinstance(schedule, Schedule) and optimizer is not None):
        raise ValueError(
            "schedule takes a Schedule(steps, scenarios, inner), with an optimizer for its step "
            "sizes, such as optax.sgd(lambda count: 1 / (count + 1))."
        )
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(f"optimizer must be such as optax.adam(0.1): got {optimizer!r}.")

    def is_risk(node: Any) -> bool:
        return isinstance(node, RiskGradientState)

    if any(map(is_risk, jax.tree.leaves(jax.eval_shape(optimizer.init, x0), is_risk))):
        raise ValueError("minimize applies risk_gradient itself. Pass the rest of the chain.")


def _settings(
    key: jax.Array, task: Task, optimizer: Any, schedule: Schedule | None, runs: int
) -> str:
    """A digest of everything that decides the answer."""
    kernel, rule = task.kernel, optimizer or optax.identity()

    def pieces(
        key: jax.Array,
        estimator: Pathwise,
        x: PyTree,
        posterior: Posterior,
        risk: Any,
        constraint: Any,
        *_: Any,
    ) -> Any:
        cost = estimator(key, x, posterior._one(key))
        return cost, risk(jnp.arange(8.0)), constraint(x), rule.update(x, rule.init(x), x)

    inputs = key, kernel.estimator, kernel.like, task.posterior, task.risk, task.region.constraint
    digest = program.fingerprint(pieces, *inputs, task.limit, runs, schedule and schedule._sizes)
    shared = bool(task.shared_noise) if schedule else task.shared_noise
    return (
        f"{digest} {type(kernel.estimator).__name__} {optimizer is None} {task.open_ended} {shared}"
    )
