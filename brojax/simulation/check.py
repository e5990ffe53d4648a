"""Checking a gradient against differences of the cost.

Between two points a and b, the change in the expected cost is the integral of its gradient. So
cost(b) − cost(a), less the slope at a uniform point between them, has mean zero when the gradient
is right. That holds at any distance and across kinks, so the test has no step size to get wrong.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from brojax import trees
from brojax.constraints import Constraint, ConstraintLike, as_constraint
from brojax.simulation import program
from brojax.simulation.estimators import Differences, Pathwise, as_estimator
from brojax.simulation.grid import tile_limit
from brojax.simulation.program import Simulator, Traits
from brojax.trees import PyTree

RUNS_PER_TRIAL = 4
_WIDTHS = (0.25, 0.025, 0.0025)  # As fractions of the coordinate.
_IMMATERIAL = 0.02  # A mismatch below this fraction of the slopes is let pass.
_FALSE_ALARMS = 1e-3

NAN_GRADIENT_REMEDY = (
    "The usual cause is jnp.where around sqrt, log or a division, because the branch not taken is "
    "differentiated too. Make that branch's input safe with a second where, as in "
    "where(x > 1, sqrt(where(x > 1, x - 1, 1)), 0), or wrap the simulator in Differences."
)


class Trial(NamedTuple):
    """For each segment, mean changes in cost from one end to the other."""

    measured: jax.Array
    predicted: jax.Array  # By the gradient.
    error: jax.Array  # The standard error of their difference.
    scale: jax.Array  # The root mean square predicted change.
    rounding: jax.Array

    def disagrees(self) -> jax.Array:
        """Where the two differ by more than chance allows. A segment with NaN says nothing."""
        critical = -ndtri(_FALSE_ALARMS / 2 / self.error.size)
        allowed = critical * self.error + _IMMATERIAL * self.scale + self.rounding
        return jnp.abs(self.measured - self.predicted) > allowed


@dataclasses.dataclass(frozen=True)
class GradientReport:
    """What `check_gradient` found. It prints as a message.

    Attributes:
        ok: Whether every coordinate agrees.
        disagreeing: Labels of the coordinates that do not.
    """

    ok: bool
    disagreeing: tuple[str, ...]
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.message


def check_gradient(
    key: jax.Array,
    simulate: Simulator,
    x: PyTree,
    theta: PyTree,
    constraint: ConstraintLike = None,
    *,
    runs: int | None = None,
) -> GradientReport:
    """Compare the mean gradient with differences of the expected cost, near `x` and at one θ.

    Each coordinate moves by up to a quarter of its size (or of 1, if it is zero), staying inside
    `constraint`. Sampling error is allowed for, so a step that is rarely met needs more `runs`.

    Args:
        runs: Trials for each coordinate and width. The default is 16,384, and less for a large x.

    >>> def sold_out(key, stock, theta):
    ...     return stock + 50.0 * (theta * jax.random.exponential(key) > stock)
    >>> report = bx.check_gradient(key, sold_out, 10.0, 8.0)
    >>> report.ok, report.disagreeing
    (False, ('x',))
    """
    key, x, estimator = trees.as_key(key), trees.as_decision(x), as_estimator(simulate)
    if isinstance(estimator, Differences):
        raise ValueError("Differences needs no check. Pass the simulator itself to check that.")
    if trees.is_traced((key, x, theta)):
        raise TypeError("check_gradient writes a report, so call it outside jit and vmap.")
    theta = jax.tree.map(jnp.asarray, theta, is_leaf=trees.is_number_list)
    constraint, point, labels = (
        as_constraint(constraint),
        trees.ravel(x),
        list(trees.coordinates(x)),
    )
    constraint._check(x)
    traits = estimator._traits(key, x, theta)
    default = min(max(2**17 // point.size, 256), 2**14)
    runs = trees.as_count(default if runs is None else runs, "runs", 32)
    finite, sound, span, trial = _check(estimator, key, x, theta, constraint, traits, runs)

    if not finite:
        where = f"{trees.describe(x)} and {trees.describe(theta, 'theta')}"
        return GradientReport(False, tuple(labels), f"The cost is NaN or infinite at {where}.")
    if not np.all(sound):
        names = tuple(np.array(labels)[~np.asarray(sound)].tolist())
        message = (
            f"The gradient is NaN or infinite in {', '.join(names[:8])} at {trees.describe(x)}."
        )
        return GradientReport(False, names, f"{message} {NAN_GRADIENT_REMEDY}")
    wrong = np.asarray(trial.disagrees())
    if not wrong.any():
        return GradientReport(True, (), "The gradient agrees with differences of the cost.")
    found = [(index, row.argmax()) for index, row in enumerate(wrong) if row.any()]
    lines = ["The gradient disagrees with differences of the cost:"]
    for at in found[:8]:
        predicted, measured, error = (v[at] / span[at] for v in trial[1::-1] + trial[2:3])
        slopes = f"gradient {predicted:.3g}, differences {measured:.3g} ± {2 * error:.2g}"
        lines.append(f"  {labels[at[0]]}: {slopes}")
    lines += [f"  and {len(found) - 8} more"] * (len(found) > 8)
    lines.append(
        "jax.grad misses steps in the cost, and discrete draws that depend on x. minimize switches "
        "to differences by itself; elsewhere, wrap the simulator in Differences or LikelihoodRatio."
    )
    return GradientReport(False, tuple(labels[index] for index, _ in found), "\n".join(lines))


def try_segment(
    estimator: Pathwise,
    traits: Traits,
    key: jax.Array,
    like: PyTree,
    ends: tuple[jax.Array, jax.Array],
    theta: Callable[[jax.Array], PyTree],
    runs: int,
) -> Trial:
    """Test the gradient between two raveled decisions. `theta` gives each run's θ from a key."""
    start, step = ends[0], ends[1] - ends[0]
    run, unravel = program.accelerated(estimator), trees.unraveler(like)

    def one(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        run_key, theta_key, place_key = jax.random.split(key, 3)
        parameter, place = theta(theta_key), jax.random.uniform(place_key, dtype=step.dtype)

        def cost(along: jax.Array) -> jax.Array:
            return run(run_key, unravel(start + along * step), parameter)

        places = jnp.stack([0, 1, place, 1 - place])  # The mirrored pair cancels curvature.
        derivative = jax.jacfwd if traits.forward else jax.jacrev
        slopes, costs = jax.vmap(derivative(lambda t: (cost(t),) * 2, has_aux=True))(places)
        return costs[1] - costs[0], slopes[2:].mean(), jnp.abs(costs[:2]).max()

    tile = tile_limit(traits, 1) // RUNS_PER_TRIAL
    tile = max(size for size in range(1, min(tile, runs) + 1) if runs % size == 0)
    measured, predicted, size = jax.lax.map(one, jax.random.split(key, runs), batch_size=tile)
    scale = jnp.sqrt(jnp.mean(predicted**2))
    # The ends themselves are rounded, which matters when they are close.
    blur = jnp.max(jnp.where(step != 0, jnp.abs(start / step), 0))
    return Trial(
        measured=measured.mean(),
        predicted=predicted.mean(),
        error=jnp.std(measured - predicted) / runs**0.5,
        scale=scale,
        rounding=16 * jnp.finfo(step.dtype).eps * (size.mean() + blur * scale),
    )


@jax.jit(static_argnums=(5, 6))
def _check(
    estimator: Pathwise,
    key: jax.Array,
    x: PyTree,
    theta: PyTree,
    constraint: Constraint,
    traits: Traits,
    runs: int,
) -> tuple[Any, ...]:
    point, unravel = trees.ravel(x), trees.unraveler(x)

    def segment(which: jax.Array) -> tuple[jax.Array, Trial]:
        index, width = jnp.divmod(which, len(_WIDTHS))
        size = jnp.where(point[index] != 0, jnp.abs(point[index]), 1)
        step = jnp.zeros_like(point).at[index].set(size * jnp.array(_WIDTHS, point.dtype)[width])
        ends = constraint._project(point - step, x), constraint._project(point + step, x)
        trial = try_segment(estimator, traits, key, x, ends, lambda _: theta, runs)
        return (ends[1] - ends[0])[index], trial

    def at_x(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        derivative = jax.jacrev if traits.reversible else jax.jacfwd  # As jax.grad would.
        return derivative(lambda p: (estimator(key, unravel(p), theta),) * 2, has_aux=True)(point)

    slopes, costs = jax.vmap(at_x)(jax.random.split(key, 32))
    trials = jax.lax.map(segment, jnp.arange(point.size * len(_WIDTHS)))
    trials = jax.tree.map(lambda leaf: leaf.reshape(point.size, -1), trials)
    return jnp.isfinite(costs).all(), jnp.isfinite(slopes).all(0), *trials
