"""Checking the pathwise gradient where a solve has been, before the rest is spent on it."""

from typing import Any

from brojax.arrays import Array
from brojax.checks.gradient import RUNS_PER_TRIAL, try_segments
from brojax.posterior import Posterior
from brojax.sampling.scenarios import Source
from brojax.simulation.estimators import LikelihoodRatio
from brojax.simulation.kernel import Kernel
from brojax.solver.step import Region

_DIRECTIONS = 4  # A larger decision is checked in this many groups of coordinates.
_WIDTHS = (0.25, 0.01)
_FROM_ZERO = (1e3, 0.1)  # A decision that rests at zero has no scale, so two are tried.
_VAGUE = 0.1  # A standard error above this fraction of the slopes confirms nothing.


def affordable_runs(budget: int, dimension: int) -> int:
    """Trials for each segment within a fifth of the budget, or zero if too few to tell anything."""
    runs = min(budget // 5 // cost(1, dimension), max(2**19 // dimension, 256), 4096)
    return runs if runs >= 48 else 0


def cost(runs: int, dimension: int) -> int:
    """The simulations that an audit makes."""
    return RUNS_PER_TRIAL * runs * (1 + 2 * len(_WIDTHS) * min(dimension, _DIRECTIONS))


def fails(
    kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array, runs: int
) -> Any:
    """Test around the start, around the current decision, and along the way between them."""
    xp, source, groups = kernel.xp, Source(kernel, posterior), min(now.size, _DIRECTIONS)
    members = xp.arange(now.size) % groups == xp.arange(groups)[:, None]
    directions = members * xp.sign(source.uniform(xp.arange(now.size)) - 0.5)
    centres, steps = [], []
    for width, blind in zip(_WIDTHS, _FROM_ZERO, strict=True):
        for centre, other, final in ((start, now, False), (now, start, True)):
            size = xp.abs(xp.where(centre != 0, centre, xp.where(other != 0, other, 1)))
            at_zero = final & ~(members & (now != 0)).any(1, keepdims=True)
            centres.append(xp.broadcast_to(centre, directions.shape))
            steps.append(xp.where(at_zero, blind, width * size) * directions)
    centre, step = xp.concatenate(centres), xp.concatenate(steps)
    lows = xp.concatenate([start[None], region.project(centre - step)])
    highs = xp.concatenate([now[None], region.project(centre + step)])

    trial = try_segments(kernel, lows, highs, source.independent(2**31 - 2**16, runs, runs), runs)
    failed = trial.disagrees(xp).any()
    if not isinstance(kernel.estimator, LikelihoodRatio):  # Which is noisy even when right.
        # A few large jumps prove nothing, but they leave the gradient unconfirmed.
        vague = trial.error > _VAGUE * trial.scale + trial.rounding
        failed |= vague[: 1 + 2 * groups].any()
    return failed
