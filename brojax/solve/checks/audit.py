"""Checking the pathwise gradient where a solve has been, before the rest is spent on it."""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.sets import Region
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Traits
from brojax.solve.checks import jumps
from brojax.solve.checks.gradient import RUNS_PER_TRIAL, try_segments

_DIRECTIONS = 4  # A larger decision is checked in this many groups of coordinates.
_WIDTHS = (0.25, 0.01)  # Of x: wide enough to meet jumps, and narrow enough to be local.
_FROM_ZERO = (1e3, 0.1)  # A decision that rests at zero has no scale, so two are tried.
_VAGUE = 0.1  # A standard error above this fraction of the slopes confirms nothing.
_SHARE = 6  # The statistical test takes at most one run in so many.
_FEWEST = 48  # Its trials, below which a mean's error is too rough for a test.
_ENOUGH, _MOST = 256, 4096  # They show a slope to a sixteenth, and to a sixty-fourth, of its noise.
_NUMBERS = 2**19  # Between those, trials times coordinates, which bounds the time and memory.


class GradientTest(NamedTuple):
    """How a solve will test its gradient: by a search for jumps, by statistics, or by both.

    The statistical test follows only if a jump was found. It clears jumps which leave the mean
    gradient right, as a rejection sampler's do. It is also the only one for a likelihood ratio.

    Attributes:
        trials, runs: The size of the search for jumps, and of the statistical test.
        further: The simulations of the statistical test.
        calls: Of the user's simulator, in one run.
        switched: Whether the gradient cannot be tested, so that only differences are safe.
    """

    trials: int = 0
    runs: int = 0
    further: int = 0
    calls: int = 1
    switched: bool = False

    @property
    def cost(self) -> int:
        """The most simulations that it takes."""
        return jumps.cost(self.trials) * self.calls + self.further

    def run(
        self, kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array
    ) -> tuple[Bool, Int]:
        """Whether the gradient failed, and how much of the cost was not needed."""
        xp, where = kernel.xp, (posterior, region, start, now)
        suspect, spent = jumps.found(kernel, *where, self.trials) if self.trials else (np.True_, 0)
        unused = (jumps.cost(self.trials) - spent) * self.calls
        if not self.runs:
            return suspect, unused

        def confirm(_: Bool) -> Bool:
            outputs = range(len(kernel.estimator.outputs))
            return xp.stack([fails(kernel.only(n), *where, self.runs) for n in outputs]).any()

        return xp.when(suspect, confirm, suspect), unused + self.further * ~suspect


def choose(
    estimator: Pathwise, traits: Traits, budget: int, dimension: int, wanted: bool, scheduled: bool
) -> GradientTest:
    """The test that this simulator needs, as far as the budget allows."""
    if isinstance(estimator, Differences) or (traits.differentiable and not wanted):
        return GradientTest()
    ratio, outputs = isinstance(estimator, LikelihoodRatio), len(estimator.outputs)
    if not traits.differentiable:
        return GradientTest(switched=not ratio)
    if traits.continuous and scheduled:  # A schedule makes exactly the runs that it names.
        return GradientTest()
    budget //= estimator.calls
    bisected = traits.continuous or not ratio
    trials = jumps.affordable_trials(budget, dimension * outputs, traits.continuous) * bisected
    each = RUNS_PER_TRIAL * outputs * (1 + 2 * len(_WIDTHS) * min(dimension, _DIRECTIONS))
    runs = min(budget // _SHARE // each, max(_NUMBERS // dimension, _ENOUGH), _MOST)
    if runs < _FEWEST or traits.continuous:
        runs = 0
    if not (trials or runs):
        return GradientTest(switched=not (ratio or traits.continuous))
    return GradientTest(trials, runs, runs * each * estimator.calls, estimator.calls)


def fails(
    kernel: Kernel, posterior: Posterior, region: Region, start: Array, now: Array, runs: int
) -> Bool:
    """Test around the start, around the current decision, and along the way between them."""
    xp, sampler, groups = kernel.xp, ScenarioSampler(kernel, posterior), min(now.size, _DIRECTIONS)
    members = xp.arange(now.size) % groups == xp.arange(groups)[:, None]
    directions = members * xp.sign(sampler.uniform(xp.arange(now.size)) - 0.5)
    centres, steps = [], []
    for width, absolute in zip(_WIDTHS, _FROM_ZERO, strict=True):
        for centre, other, final in ((start, now, False), (now, start, True)):
            size = xp.abs(xp.where(centre != 0, centre, xp.where(other != 0, other, 1)))
            at_zero = final & ~(members & (now != 0)).any(1, keepdims=True)
            centres.append(xp.broadcast_to(centre, directions.shape))
            steps.append(xp.where(at_zero, absolute, width * size) * directions)
    centre, step = xp.concatenate(centres), xp.concatenate(steps)
    lows = xp.concatenate([start[None], region.project(centre - step)])
    highs = xp.concatenate([now[None], region.project(centre + step)])

    trial = try_segments(
        kernel, lows, highs, sampler.independent(jumps.FIRST_DRAW, runs, runs), runs
    )
    failed = trial.disagrees(xp).any()
    if not isinstance(kernel.estimator, LikelihoodRatio):  # That is noisy even when right.
        # A few large jumps prove nothing, but they leave the gradient unconfirmed.
        vague = trial.error > _VAGUE * trial.scale + trial.rounding
        failed |= vague[: 1 + 2 * groups].any()
    return failed
