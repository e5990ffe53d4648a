"""Checking the pathwise gradient where a solve has been, before the rest is spent on it."""

import functools
from typing import Any, NamedTuple

from brojax.arrays import Array
from brojax.checks import jumps
from brojax.checks.gradient import RUNS_PER_TRIAL, try_segments
from brojax.posterior import Posterior
from brojax.sampling.scenarios import Source
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Traits
from brojax.solver.step import Region

_DIRECTIONS = 4  # A larger decision is checked in this many groups of coordinates.
_WIDTHS = (0.25, 0.01)
_FROM_ZERO = (1e3, 0.1)  # A decision that rests at zero has no scale, so two are tried.
_VAGUE = 0.1  # A standard error above this fraction of the slopes confirms nothing.


class Test(NamedTuple):
    """How a solve will test its gradient."""

    cost: int = 0  # In simulations.
    fails: Any = None
    switched: bool = False  # Untested, only differences are safe.


def choose(
    estimator: Pathwise, traits: Traits, budget: int, dimension: int, wanted: bool, scheduled: bool
) -> Test:
    """A hunt for jumps where every operation is continuous, and otherwise a statistical test."""
    count = len(estimator.outputs)
    cost, one, switched = _for_one(estimator, traits, budget // count, dimension, wanted, scheduled)

    def any_fails(kernel: Kernel, *args: Any) -> Any:
        return kernel.xp.stack([one(kernel.only(output), *args) for output in range(count)]).any()

    return Test(count * cost, any_fails, switched)


def _for_one(
    estimator: Pathwise, traits: Traits, budget: int, dimension: int, wanted: bool, scheduled: bool
) -> Test:
    if isinstance(estimator, Differences) or (traits.differentiable and not wanted):
        return Test()
    if traits.continuous:  # A schedule makes exactly the runs that it names.
        trials = 0 if scheduled else jumps.affordable_trials(budget, dimension)
        return Test(jumps.cost(trials), functools.partial(jumps.found, trials=trials))
    each = RUNS_PER_TRIAL * (1 + 2 * len(_WIDTHS) * min(dimension, _DIRECTIONS))
    runs = min(budget // 5 // each, max(2**19 // dimension, 256), 4096)
    if runs < 48 or not traits.differentiable:
        return Test(switched=not isinstance(estimator, LikelihoodRatio))
    return Test(runs * each, functools.partial(fails, runs=runs))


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
