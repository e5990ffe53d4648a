"""The one-call solver."""

import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax

from brojax import trees
from brojax.constraints import ConstraintLike, as_constraint
from brojax.posterior import Posterior
from brojax.results import Result, Status
from brojax.risks import RiskLike, as_risk
from brojax.simulation import faults, jackknife, program, scenarios
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise, as_estimator
from brojax.simulation.program import Simulator, Traits
from brojax.solver import audit, loop
from brojax.solver.adaptive import Adaptive
from brojax.solver.driver import Driver
from brojax.solver.problem import Plan, Problem
from brojax.solver.schedule import Schedule, Scheduled
from brojax.transforms import RiskGradientState
from brojax.trees import PyTree

_CEILING = 100_000_000  # Simulations, when no budget is given.
_BEFORE_AUDIT = 250_000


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
        optimizer: An Optax optimizer in place of `autostep`. It gets the risk's gradient, and its
            steps are projected and averaged.
        schedule: Follow the paper's Algorithm 1 with these sample sizes. Needs an `optimizer`.
        shared_noise: Whether scenarios share their runs' keys. By default they do, except for
            `Mean` and under a `schedule`.
        check: Whether to test a gradient that tracing cannot prove right, and switch to
            `Differences` if it fails.
        devices: Devices to spread each step's grid over.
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
    theta, dimension, mesh = scenarios.first_theta(posterior), trees.size(x0), as_mesh(devices)
    open_ended = budget is None
    limit = trees.as_count(budget, "budget") if budget is not None else _CEILING
    if schedule is not None and open_ended:
        limit = 2**31 - 1

    def pose(estimator: Pathwise) -> tuple[Problem, Traits]:
        traits = estimator._traits(key, x0, theta)
        plan: Plan
        if schedule is None:
            shared = jackknife.noise_is_shared(shared_noise, risk)
            plan = Adaptive.of(
                estimator, posterior, risk, limit, open_ended, shared, traits, dimension, mesh
            )
        else:
            plan = Scheduled.of(schedule, bool(shared_noise), traits, dimension, mesh)
        return Problem(key, estimator, x0, posterior, risk, constraint, plan, optimizer), traits

    estimator = as_estimator(simulate)
    problem, traits = pose(estimator)
    fallback, runs, switched = problem, 0, False
    if (check and not traits.continuous) or not traits.differentiable:
        runs = audit.affordable_runs(limit, dimension) * traits.differentiable
        if runs:
            fallback = pose(Differences(estimator))[0]
        elif not isinstance(estimator, LikelihoodRatio):  # Unchecked, only differences are safe.
            problem = fallback = pose(Differences(estimator))[0]
            switched = True

    state = loop.start(problem)._replace(switched=jnp.array(switched))
    traced = traits.traced or trees.is_traced((problem, state))
    driver = Driver(state, traced, progress, schedule.simulations if schedule else budget)
    if checkpoint is not None:
        if traced:
            raise ValueError("A checkpoint cannot be written under jit or vmap. Leave one out.")
        driver.resume(checkpoint, _settings(problem, theta, limit, runs))

    if runs and not traced and traits.forward and traits.reversible:
        faults.warn_of_masked_nan(estimator, key, constraint(x0), posterior)

    interrupted = False
    try:
        if runs and (traced or not driver.state.audited):
            driver.run(problem, 0 if schedule else min(limit // 5, _BEFORE_AUDIT), True)
            driver.state = audit.audit(problem, fallback, driver.state, traits, runs)
        if traced and runs:  # One of the two loops has no budget, and so takes no step.
            driver.run(problem, jnp.where(driver.state.switched, 0, limit), open_ended)
            driver.run(fallback, jnp.where(driver.state.switched, limit, 0), open_ended)
        else:
            driver.run(fallback if runs and driver.state.switched else problem, limit, open_ended)
    except KeyboardInterrupt:
        interrupted = True
    if traced:
        return driver.result(problem)
    return _conclude(driver, fallback if driver.state.switched else problem, interrupted)


def _conclude(driver: Driver, problem: Problem, interrupted: bool) -> Result:
    driver.save(problem)
    result = driver.result(problem)
    if result.status is Status.NOT_FINITE:
        grid, sample = loop.grid_at(problem, driver.state.memory, driver.state.walker)
        raise faults.explain(grid, sample, gradient=True, result=result)
    if interrupted:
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


def _settings(problem: Problem, theta: PyTree, limit: int, runs: int) -> str:
    """A digest of everything that decides the answer."""
    if problem.posterior.size is None:  # NumPyro's order of leaves differs between processes.
        problem = problem._replace(posterior=Posterior(problem.posterior.sample(problem.key, 256)))

    def pieces(problem: Problem, theta: PyTree, *_: int) -> Any:
        x, optimizer = problem.x0, problem.optimizer or optax.identity()
        return (
            problem.estimator(problem.key, x, theta),
            problem.risk(jnp.arange(8.0)),
            problem.constraint(x),
            optimizer.update(x, optimizer.init(x), x),
        )

    kinds = [type(problem.estimator).__name__, problem.optimizer is None, problem.plan.identity()]
    return program.fingerprint(pieces, problem, theta, limit, runs) + str(kinds)
