"""Checking a gradient against differences of the cost.

Between two points a and b, the change in the expected cost is the integral of its gradient. So
cost(b) − cost(a), less the slope at a uniform point between them, has mean zero when the gradient
is right. That holds at any distance and across kinks, so the test has no step size to get wrong.
"""

import dataclasses
from typing import NamedTuple

import chex
import jax
import numpy as np
from scipy.special import ndtri

from brojax.base import trees
from brojax.base.arrays import Array, Backend
from brojax.base.hashing import uniform
from brojax.base.trees import PyTree
from brojax.estimation import seeds
from brojax.estimation.errors import CHANGE_ROUNDING
from brojax.rewrites.stratify import NoiseIndex
from brojax.sets import ConstraintLike, Region, as_constraint
from brojax.simulation import faults
from brojax.simulation.cells import Cells
from brojax.simulation.estimators import Differences, as_estimator
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator

RUNS_PER_TRIAL = 4  # At both ends of a segment, and at two points between them.
# Of the coordinate: wide ones meet jumps, and narrow ones are sharp.
_WIDTHS = 0.25, 0.025, 0.0025
_IMMATERIAL = 0.02  # A mismatch below this fraction of the slopes is let pass.
_FALSE_ALARMS = 1e-3  # For a whole check, shared among its segments (Bonferroni).
_FEWEST = 32  # Trials, below which a mean is far from normal. So many also look for a NaN.
_NUMBERS = 2**17  # By default, runs times coordinates. A large decision gets fewer runs.
_ENOUGH, _MOST = 256, 2**14  # The range of those runs: errors of 1/16 to 1/128 of the noise.
_SHOWN = 8  # Coordinates in a report.


class SegmentTest(NamedTuple):
    """For each segment, mean changes in cost from one end to the other."""

    measured: Array
    predicted: Array  # By the gradient.
    error: Array  # The standard error of their difference.
    scale: Array  # The root mean square predicted change.
    rounding: Array

    def disagrees(self, xp: Backend) -> Array:
        """Where the two differ by more than chance allows. A segment with NaN says nothing."""
        critical = -ndtri(_FALSE_ALARMS / 2 / self.error.size)
        allowed = critical * self.error + _IMMATERIAL * self.scale + self.rounding
        return xp.abs(self.measured - self.predicted) > allowed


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
    key: chex.PRNGKey,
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
    theta = trees.as_arrays(theta)
    shape = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), theta)
    estimator, constraint = estimator.prepare(key, x, shape), as_constraint(constraint).prepare(x)
    kernel = Kernel(estimator, key, x, shape, others=(theta, constraint))
    if kernel.xp.traced:
        raise TypeError("check_gradient writes a report, so call it outside jit and vmap.")
    point, labels = trees.ravel(x, np).astype(float), list(trees.coordinates(x))
    default = min(max(_NUMBERS // point.size, _ENOUGH), _MOST)
    runs = trees.as_count(default if runs is None else runs, "runs", _FEWEST)
    thetas = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *leaf.shape)), theta)

    with kernel.xp.context():
        rows = _rows(kernel, point, point, thetas, _FEWEST)
        if not np.isfinite(rows[..., 0]).all():
            where = f"{trees.describe(x)} and {trees.describe(theta, 'theta')}"
            return GradientReport(False, tuple(labels), f"The cost is NaN or infinite at {where}.")
        broken = ~np.isfinite(rows[..., 1:]).all((0, 1))
        if faults.can_mask_nan(kernel.traits):
            broken |= faults.masked_nan(estimator, key, x, theta, _FEWEST)
        if broken.any():
            names = tuple(np.array(labels)[broken].tolist())
            where = f"in {', '.join(names[:_SHOWN])} at {trees.describe(x)}"
            message = f"The gradient is NaN or infinite {where}."
            return GradientReport(False, names, f"{message} {faults.NAN_GRADIENT_REMEDY}")
        steps = np.kron(np.diag(np.where(point != 0, np.abs(point), 1)), np.array(_WIDTHS)[:, None])
        lows, highs = map(Region(kernel.xp, constraint, x).project, (point - steps, point + steps))
        span = ((highs - lows) * (steps > 0)).sum(1).reshape(point.size, -1)
        trial = SegmentTest(
            *(v.reshape(span.shape) for v in try_segments(kernel, lows, highs, thetas, runs))
        )
        wrong = trial.disagrees(kernel.xp)
    if not wrong.any():
        return GradientReport(True, (), "The gradient agrees with differences of the cost.")
    found = [(index, row.argmax()) for index, row in enumerate(wrong) if row.any()]
    lines = ["The gradient disagrees with differences of the cost:"]
    for at in found[:_SHOWN]:
        measured, predicted, error = (change[at] / span[at] for change in trial[:3])
        slopes = f"gradient {predicted:.3g}, differences {measured:.3g} ± {2 * error:.2g}"
        lines.append(f"  {labels[at[0]]}: {slopes}")
    if len(found) > _SHOWN:
        lines.append(f"  and {len(found) - _SHOWN} more")
    lines.append(
        "jax.grad misses steps in the cost, and discrete draws that depend on x. minimize switches "
        "to differences by itself; elsewhere, wrap the simulator in Differences or LikelihoodRatio."
    )
    return GradientReport(False, tuple(labels[index] for index, _ in found), "\n".join(lines))


def try_segments(
    kernel: Kernel, lows: Array, highs: Array, thetas: PyTree, runs: int
) -> SegmentTest:
    """Test the gradient between each pair of raveled decisions, with a θ for each of the runs."""
    xp = kernel.xp

    def one(low: Array, high: Array) -> SegmentTest:
        rows, step = _rows(kernel, low, high, thetas, runs), high - low
        measured, predicted = rows[:, 1, 0] - rows[:, 0, 0], rows[:, 2:, 1:].mean(1) @ step
        # The ends themselves are rounded, which matters when they are close.
        scale, offset = xp.rms(predicted), xp.ratio(xp.abs(low), xp.abs(step)).max()
        size = xp.abs(rows[:, :2, 0]).max(1).mean() + offset * scale
        error = xp.std(measured - predicted) / runs**0.5
        return SegmentTest(
            measured.mean(),
            predicted.mean(),
            error,
            scale,
            CHANGE_ROUNDING * float(np.finfo(kernel.dtype).eps) * size,
        )

    return xp.each(one, lows, highs)


def _rows(kernel: Kernel, low: Array, high: Array, thetas: PyTree, runs: int) -> Array:
    """Each run's cost and gradient at both ends, and at a mirrored pair that cancels curvature."""
    xp, (run, which) = kernel.xp, np.ogrid[:runs, :RUNS_PER_TRIAL]
    along = xp.abs(which % 2 - uniform(xp, *kernel.words, run) * (which >= 2)).reshape(-1, 1)
    owner, place = run * RUNS_PER_TRIAL + which, NoiseIndex(run, 0, 1, 0, 1)
    cells = Cells(low + along * (high - low), owner, thetas, run[..., None], place, 1)
    rows = kernel.sums(cells, seeds.GRADIENT_CHECK)[:, :, 0, 0]
    return kernel.estimator.combine(xp, rows, xp.zeros(rows.shape[:2]))
