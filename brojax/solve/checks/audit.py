"""Checking the pathwise gradient where a solve has been, before the rest is spent on it."""

from typing import Any, NamedTuple

import numpy as np

from brojax.base.arrays import Array
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.sets import Region
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Traits
from brojax.solve.checks import jumps
from brojax.solve.checks.gradient import RUNS_PER_TRIAL, try_segments

_DIRECTIONS = 4  # A larger decision is checked in this many groups of coordinates.
_WIDTHS = (0.25, 0.01)
_FROM_ZERO = (1e3, 0.1)  # A decision that rests at zero has no scale, so two are tried.
_FEWEST = 48  # Runs, below which a mean's error is too rough for a test.
_VAGUE = 0.1  # A standard error above this fraction of the slopes confirms nothing.


class Test(NamedTuple):
    """How a solve will test its gradient.

    Attributes:
        cost: The most simulations that it takes.
        run: Gives whether the gradient failed, and how many of those simulations were not needed.
        switched: Whether it cannot be tested, so that only differences are safe.
    """

    cost: int = 0
    run: Any = None
    switched: bool = False


def choose(
    estimator: Pathwise, traits: Traits, budget: int, dimension: int, wanted: bool, scheduled: bool
) -> Test:
    """A hunt for jumps, which is cheap. What it finds may then get a statistical test.

    That test clears jumps which leave the mean gradient right, as a rejection sampler's do. It is
    also the only one that suits a likelihood ratio.
    """
    if isinstance(estimator, Differences) or (traits.differentiable and not wanted):
        return Test()
    ratio, outputs = isinstance(estimator, LikelihoodRatio), len(estimator.outputs)
    if not traits.differentiable:
        return Test(switched=not ratio)
    if traits.continuous and scheduled:  # A schedule makes exactly the runs that it names.
        return Test()
    budget //= estimator.calls
    hunted = traits.continuous or not ratio
    trials = jumps.affordable_trials(budget, dimension * outputs, traits.continuous) * hunted
    each = RUNS_PER_TRIAL * outputs * (1 + 2 * len(_WIDTHS) * min(dimension, _DIRECTIONS))
    runs = min(budget // 6 // each, max(2**19 // dimension, 256), 4096)
    runs *= runs >= _FEWEST and not traits.continuous
    if not (trials or runs):
        return Test(switched=not (ratio or traits.continuous))
    further = runs * each * estimator.calls

    def run(kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array) -> Any:
        xp, args = kernel.xp, (posterior, region, start, now)
        suspect, spent = jumps.found(kernel, *args, trials) if trials else (np.True_, 0)
        unused = (jumps.cost(trials) - spent) * estimator.calls
        if not runs:
            return suspect, unused

        def confirm(_: Any) -> Any:
            return xp.stack([fails(kernel.only(n), *args, runs) for n in range(outputs)]).any()

        return xp.when(suspect, confirm, suspect), unused + further * ~suspect

    return Test(jumps.cost(trials) * estimator.calls + further, run)


def fails(
    kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array, runs: int
) -> Any:
    """Test around the start, around the current decision, and along the way between them."""
    xp, source, groups = kernel.xp, ScenarioSampler(kernel, posterior), min(now.size, _DIRECTIONS)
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
