"""The compiled loop of projected stochastic approximation, in rounds of a few steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from brojax import trees
from brojax.results import Result, Status
from brojax.simulation.estimators import Differences
from brojax.simulation.grid import Grid, Sample
from brojax.solver.problem import Problem, Round
from brojax.solver.schedule import Scheduled
from brojax.solver.widths import Widths
from brojax.step_rule import autostep, first_length

_PATH_ELEMENTS = 2**20
_RUNAWAY = 1e12  # A decision this many times its start is diverging. Its square fits in float32.


class Walker(NamedTuple):
    """What changes at every step. Decisions are raveled."""

    x: jax.Array
    last_good: jax.Array
    optimizer: Any
    steps: jax.Array
    simulations: jax.Array
    grid: jax.Array  # Which of the step's grids was simulated last.
    widths: Widths
    broken: jax.Array
    diverging: jax.Array


class State(NamedTuple):
    """All that a solve carries, and so all that a checkpoint holds."""

    walker: Walker
    memory: Any
    path: jax.Array
    audited: jax.Array
    switched: jax.Array


@jax.jit
def start(problem: Problem) -> State:
    """The state before the first step."""
    x = problem.constraint._project(trees.ravel(problem.x0), problem.x0)
    zero, no = jnp.int32(0), jnp.array(False)
    optimizer = _optimizer(problem).init(trees.unraveler(problem.x0)(x))
    broken = ~jnp.isfinite(x).all()
    walker = Walker(x, x, optimizer, zero, zero, zero, Widths.first(x), broken, no)
    path = jnp.tile(x, (problem.plan.max_steps // _stride(problem) + 1, 1))
    state = State(walker, problem.plan.start(problem, x), path, no, no)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


@jax.jit
def advance(
    problem: Problem, state: State, limit: Any, stop_early: Any, rounds: Any
) -> tuple[State, jax.Array]:
    """Run up to `rounds` rounds within `limit` simulations, and say whether more could follow."""
    plan = problem.plan

    def can_step(walker: Walker, memory: Any) -> jax.Array:
        affordable = plan.simulations(problem, memory, walker.steps) <= limit - walker.simulations
        return affordable & (walker.steps < plan.max_steps) & ~walker.broken & ~walker.diverging

    def running(state: State) -> jax.Array:
        verdict = state.memory.verdict
        return can_step(state.walker, state.memory) & ~(
            verdict.exact | stop_early & verdict.converged
        )

    def one_round(state: State) -> State:
        memory, first = state.memory, state.walker.steps
        step = jax.jit(lambda walker: _step(problem, memory, walker))

        def record(carry: tuple[Walker, Any]) -> tuple[Walker, Any]:
            walker, log = carry
            moved, entry = step(walker)
            return moved, jax.tree.map(lambda a, b: a.at[walker.steps - first].set(b), log, entry)

        shapes = jax.eval_shape(step, state.walker)[1]
        empty = jax.tree.map(lambda s: jnp.zeros((plan.round_steps, *s.shape), s.dtype), shapes)
        walker, (before, after, records) = jax.lax.while_loop(
            lambda carry: (carry[0].steps - first < plan.round_steps) & can_step(carry[0], memory),
            record,
            (state.walker, empty),
        )
        numbers = first + 1 + jnp.arange(plan.round_steps)
        kept = (numbers <= walker.steps) & (numbers % _stride(problem) == 0)
        rows = jnp.where(kept, numbers // _stride(problem), len(state.path))
        done = Round(
            before, records, walker.steps - first, walker.x, walker.steps, walker.simulations
        )
        return state._replace(
            walker=walker,
            memory=plan.review(problem, memory, done),
            path=state.path.at[rows].set(after, mode="drop"),
        )

    _, state = jax.lax.while_loop(
        lambda carry: (carry[0] < rounds) & running(carry[1]),
        lambda carry: (carry[0] + 1, one_round(carry[1])),
        (0, state),
    )
    return state, running(state)


@jax.jit
def finish(problem: Problem, state: State) -> Result:
    """The result so far."""
    walker, verdict, unravel = state.walker, state.memory.verdict, trees.unraveler(problem.x0)
    finished = isinstance(problem.plan, Scheduled) & (walker.steps == problem.plan.max_steps)
    status = jnp.select(
        [walker.broken, walker.diverging, verdict.converged, finished],
        [Status.NOT_FINITE, Status.DIVERGING, Status.CONVERGED, Status.SCHEDULE_FINISHED],
        Status.OUT_OF_BUDGET,
    )
    failed = walker.broken | walker.diverging
    differenced = (state.switched | isinstance(problem.estimator, Differences)) & (
        verdict.error > 0
    )
    blur = walker.widths.bias(verdict.decision)
    error = jnp.hypot(verdict.error, jnp.where(differenced, blur, 0))
    written = jnp.arange(len(state.path))[:, None] <= walker.steps // _stride(problem)
    return Result(
        x=unravel(jnp.where(failed, walker.last_good, verdict.decision)),
        error=unravel(jnp.where(failed, jnp.nan, error)),
        draws_error=unravel(jnp.where(failed, jnp.nan, verdict.draws_error)),
        tail_draws=jnp.where(failed, jnp.nan, verdict.tail_draws),
        status=status,
        simulations=walker.simulations,
        steps=walker.steps,
        path=jax.vmap(unravel)(jnp.where(written, state.path, walker.x)),
        switched=state.switched,
    )


def path_length(problem: Problem, steps: int) -> int:
    """How many rows of the path were written."""
    return steps // _stride(problem) + 1


def grid_at(problem: Problem, memory: Any, walker: Walker) -> tuple[Grid, Sample]:
    """The grid that the walker is at. If it is broken, that is where the fault arose."""
    unravel = trees.unraveler(problem.x0)
    if isinstance(problem.estimator, Differences):
        probing = {"width": unravel(walker.widths.width), "constraint": problem.constraint}
        problem = problem._replace(estimator=problem.estimator._replace(**probing))
    key = jax.random.fold_in(jax.random.fold_in(problem.key, walker.steps), walker.grid)
    return problem.plan.sample(problem, memory, walker.steps, key, unravel(walker.x))


def _gradient(problem: Problem, memory: Any, walker: Walker) -> tuple[jax.Array, jax.Array, Any]:
    """The last grid simulated, and the mean gradient and record. It stops at a fault."""
    plan, grids = problem.plan, problem.plan.grids(memory)

    @jax.jit
    def one(grid: jax.Array) -> tuple[jax.Array, Any]:
        return plan.gradient(
            problem, memory, grid_at(problem, memory, walker._replace(grid=grid))[1]
        )

    def add(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        grid = carry[0] + 1
        return grid, jax.tree.map(lambda total, new: total + new / grids, carry[1], one(grid))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, walker.grid))
    last, (gradient, record) = jax.lax.while_loop(
        lambda carry: (carry[0] + 1 < grids) & jnp.isfinite(carry[1][0]).all(),
        add,
        (jnp.int32(-1), zeros),
    )
    return last, gradient, record


def _step(problem: Problem, memory: Any, walker: Walker) -> tuple[Walker, Any]:
    x, unravel = walker.x, trees.unraveler(problem.x0)
    grid, gradient, record = _gradient(problem, memory, walker)
    direction = unravel(_along_set(problem, walker, gradient))
    update, optimizer = _optimizer(problem).update(direction, walker.optimizer, unravel(x))
    target = x + trees.ravel(update).astype(x.dtype)
    moved = problem.constraint._project(target, problem.x0)
    sound = jnp.isfinite(gradient).all()
    good = sound & jnp.isfinite(target).all() & jnp.isfinite(moved).all()

    widths = walker.widths
    if isinstance(problem.estimator, Differences):
        widths = widths.after(x, moved, gradient)
    reach = _RUNAWAY * jnp.maximum(jnp.abs(trees.ravel(problem.x0)), 1)
    diverging = jnp.any(jnp.abs(moved) > reach)
    spent = walker.simulations + problem.plan.simulations(problem, memory, walker.steps)
    after = Walker(moved, x, optimizer, walker.steps + 1, spent, grid, widths, ~good, diverging)
    stuck = walker._replace(
        last_good=jnp.where(sound, x, walker.last_good), simulations=spent, grid=grid, broken=~good
    )
    after = trees.select(good, after, stuck)
    return after, (x, after.x, record)


def _along_set(problem: Problem, walker: Walker, gradient: jax.Array) -> jax.Array:
    """The part of the gradient that the set lets a step follow.

    Optimizers such as Adam rescale each coordinate, and with the whole gradient they would stop
    at the wrong point of a simplex or a ball.
    """
    if (
        problem.optimizer is None
        or problem.constraint.separable
        or isinstance(problem.plan, Scheduled)
    ):
        return gradient
    length = jnp.linalg.norm(first_length(walker.x)) / 10
    rate = length / jnp.maximum(jnp.linalg.norm(gradient), jnp.finfo(gradient.dtype).tiny ** 0.5)
    return (walker.x - problem.constraint._project(walker.x - rate * gradient, problem.x0)) / rate


def _optimizer(problem: Problem) -> optax.GradientTransformation:
    return autostep(problem.constraint) if problem.optimizer is None else problem.optimizer


def _stride(problem: Problem) -> int:
    return 1 + problem.plan.max_steps * trees.size(problem.x0) // _PATH_ELEMENTS
