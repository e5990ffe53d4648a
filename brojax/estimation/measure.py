"""Answering a search's request: a point and a sample size in, risks and gradients out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Backend
from brojax.estimation.nested import NestedEstimator, Sample
from brojax.estimation.plan import Plan, Planner
from brojax.estimation.statistics import Statistics
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk, WorstCase, has_term
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.kernel import Kernel


class Measurement(NamedTuple):
    """Of the cost, and then of each side of each limit less its bound."""

    statistics: Statistics
    plan: Plan
    simulations: Any


class Request(NamedTuple):
    """A point to measure, on the same sample as before unless `runs` is above zero.

    Attributes:
        runs: The most runs for a new sample.
        guide: An earlier measurement, whose variances decide the new sample's plan.
        metric: The weight of each output's risk and gradient in the error that matters.
        width: How far `Differences` probes.
        active: Which members of a batch want an answer. The driver sets it.
    """

    x: Array
    runs: Any = 0
    guide: Any = None
    metric: Array = None
    width: Array = None
    active: Any = np.True_


class MeasureInfo(NamedTuple):
    """All that a search may know of how its points are measured."""

    blank: Measurement
    bounds: Array  # What was taken off each output.
    eps: float = 2**-23  # The rounding of the simulator's type.
    cost: int = 1  # The simulations in one run.
    least: int = 1  # The runs of the smallest sample.
    cheap: int = 2**16  # The simulations that nobody waits for.
    share: Any = 1.0  # Of the posterior, in the risk's tail.
    draws: Any = np.inf  # How many the posterior is worth, where their number limits the answer.
    exact: bool = True  # Whether a sample's gradient is the slope of its own value.
    differences: bool = False
    ranked: bool = False  # Whether the order of the scenarios matters.
    single: bool = False  # Whether the risks are over single runs.


def least_known(xp: Backend, found: Statistics, bounds: Array) -> Array:
    """A metric for the output with the largest relative error, preferring one with a bias."""
    error = xp.hypot(xp.norm(found.deviations[..., 0]), found.bias[:, 0])
    relative = xp.ratio(error, error + xp.abs(found.estimate[:, 0] + bounds))
    worst = xp.argmax(xp.finite(relative) + (found.excess[:, 0] != 0) * (error > 0))
    return xp.real(xp.arange(len(error)) == worst)[:, None]


class Measure:
    """The jackknifed nested estimator, on samples that it plans. Its state is the sample."""

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risk: Risk,
        sides: Sequence[LimitRow],
        runs: int,
        shared_noise: bool | None,
        replicates: int = 8,
        focus: bool = True,
    ) -> None:
        self.kernel, self.xp, risks = kernel, kernel.xp, [risk, *(side.risk for side in sides)]
        self.planner = planner = Planner(
            kernel, posterior, risks, runs, shared_noise, replicates, focus
        )
        self.nested = NestedEstimator(kernel, posterior, planner, [1, *(s.sign for s in sides)])
        columns = 1 + kernel.dimension * kernel.gradient
        blank = Statistics.blank(self.xp, len(risks), replicates, columns)
        # One draw is a known θ, and the worst case is defined by the draws at hand.
        complete = posterior.size in (None, 1) or has_term(risk, WorstCase)
        self.terms = MeasureInfo(
            blank=Measurement(blank, planner.prior, 0),
            bounds=self.xp.real([0, *(side.bound for side in sides)]),
            eps=float(np.finfo(kernel.dtype).eps),
            cost=kernel.cost,
            least=planner.least,
            cheap=kernel.cheap,
            share=planner.share,
            draws=np.inf if complete else posterior.effective_size(),
            exact=type(kernel.estimator) is Pathwise,
            differences=type(kernel.estimator) is Differences,
            ranked=not planner.linear,
            single=planner.single,
        )

    def init(self, seed: Any) -> tuple[Sample, Array]:
        """No sample yet, and no knowledge of the runs that a pilot needs. Seeds count up."""
        return self.nested.blank(self.xp.as_int(seed)), self.xp.real(np.nan)

    def __call__(
        self, state: tuple[Sample, Array], request: Request
    ) -> tuple[tuple[Sample, Array], Measurement]:
        xp, planner, renewed = self.xp, self.planner, request.active & (request.runs > 0)

        def renew(state: tuple[Sample, Array]) -> tuple[Sample, Array]:
            (found, last, _), metric = request.guide, request.metric
            variances = xp.finite(xp.dot((found.deviations**2).sum(1), metric))
            noisiest = xp.argmax(variances)
            found = trees.take(found, noisiest)._replace(lumpy=found.lumpy.max())
            pilot = xp.where(found.support > 0, planner.pilot(state[1], last, found), state[1])
            known = xp.where(xp.isnan(pilot), np.inf, pilot)
            plan = planner.next(request.runs, last, found, metric[noisiest], known)
            return self.nested.draw(
                plan, state[0].seed + 1, request.x, request.width, renewed
            ), pilot

        state = xp.when(renewed, renew, state)
        plan = state[0].plan
        found = self.nested.estimate(state[0], request.x, request.width, request.active)
        count = len(found.estimate) // len(self.terms.bounds)
        bounds = self.terms.bounds.repeat(count)[:, None] * (
            np.arange(found.estimate.shape[1]) == 0
        )
        simulations = (count * plan.size + renewed * plan.overhead) * self.kernel.cost
        return state, Measurement(
            found._replace(estimate=found.estimate - bounds), plan, simulations
        )
