"""Answering a search's request: a point and a sample size in, risks and gradients out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Bool, Float, Int
from brojax.estimation.nested import NestedEstimator, Sample
from brojax.estimation.plan import REPLICATES, Plan, Planner
from brojax.estimation.statistics import Statistics
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk, WorstCase, has_term
from brojax.simulation.estimators import Differences, Pathwise
from brojax.simulation.kernel import Kernel


class Measurement(NamedTuple):
    """The answer to a request. Its outputs are the cost, and then each limit less its bound."""

    statistics: Statistics
    plan: Plan
    simulations: Int

    @property
    def value(self) -> Array:
        """The risk of the cost."""
        return self.statistics.estimate[0, 0]

    @property
    def gradient(self) -> Array:
        """The gradient of that risk."""
        return self.statistics.estimate[0, 1:]

    @property
    def gradient_error(self) -> Array:
        """The standard error of each coordinate of the gradient."""
        return (self.statistics.deviations[0, :, 1:] ** 2).sum(0) ** 0.5


class Request(NamedTuple):
    """A point to measure, on the same sample as before unless `runs` is above zero.

    Attributes:
        runs: The most runs for a new sample.
        guide: An earlier measurement, whose variances decide the new sample's plan.
        metric: The weight of each output's risk and gradient in the error that the plan minimizes.
        width: How far `Differences` probes.
        active: Which members of a batch want an answer. The driver sets it.
    """

    x: Array
    runs: Float = 0
    guide: Measurement | None = None
    metric: Array | None = None
    width: Array | None = None
    active: Bool = np.True_


class MeasureInfo(NamedTuple):
    """All that a search may know of how its points are measured."""

    blank: Measurement  # Zeros of the right shapes, for a state to start from.
    bounds: Array  # What was subtracted from each output.
    eps: float = 2**-23  # The machine epsilon of the simulator's type, by default float32's.
    cost: int = 1  # The simulations in one run, which is more than one for differences.
    least: int = 1  # The runs of the smallest sample.
    cheap: int = 2**16  # So many simulations take well under a second.
    share: Float = 1.0  # The share of the posterior in the risk's tail.
    draws: Float = np.inf  # The posterior's effective size, where that limits the answer.
    exact: bool = True  # Whether a sample's gradient is the slope of its own value.
    differences: bool = False  # Whether the gradient comes from `Differences`.
    ranked: bool = False  # Whether the order of the scenarios matters.
    single: bool = False  # Whether the risks are over single runs, as under `Outcomes`.

    @property
    def replicates(self) -> int:
        """The most replicates in a measurement."""
        return self.blank.statistics.deviations.shape[1]


class MeasureState(NamedTuple):
    """What a `Measure` carries from one request to the next."""

    sample: Sample
    pilot_runs: Array  # The runs needed to rank a scenario, or NaN until a sample has shown them.


def least_known(xp: Backend, found: Statistics, bounds: Array) -> Array:
    """A metric for the output with the largest relative error, preferring one with a bias."""
    error = xp.hypot(xp.norm(found.deviations[..., 0]), found.bias[:, 0])
    relative = xp.ratio(error, error + xp.abs(found.estimate[:, 0] + bounds))
    worst = xp.argmax(xp.finite(relative) + (found.excess[:, 0] != 0) * (error > 0))
    return xp.real(xp.arange(len(error)) == worst)[:, None]


class Measure:
    """The jackknifed nested estimator, on samples that it plans.

    Args:
        runs: The most that any request will ask for.
        focus: Whether a pilot may move scenarios into the risk's tail at one decision.
    """

    def __init__(
        self,
        kernel: Kernel,
        posterior: Posterior,
        risk: Risk,
        limits: Sequence[LimitRow],
        runs: int,
        shared_noise: bool | None,
        replicates: int = REPLICATES,
        focus: bool = True,
    ) -> None:
        risks = [risk, *(limit.risk for limit in limits)]
        signs = [1, *(limit.sign for limit in limits)]
        planner = Planner(kernel, posterior, risks, runs, shared_noise, replicates, focus)
        self.kernel, self.xp, self.planner = kernel, kernel.xp, planner
        self.nested = NestedEstimator(kernel, posterior, planner, signs)
        columns = 1 + kernel.dimension * kernel.gradient
        blank = Statistics.blank(self.xp, len(risks), replicates, columns)
        # One draw is a known θ, and the worst case is defined by the draws at hand.
        complete = posterior.size == 1 or has_term(risk, WorstCase)
        draws = None if complete else posterior.effective_size()
        self.info = MeasureInfo(
            blank=Measurement(blank, planner.prior, 0),
            bounds=self.xp.real([0, *(limit.bound for limit in limits)]),
            eps=float(np.finfo(kernel.dtype).eps),
            cost=kernel.cost,
            least=planner.least,
            cheap=kernel.cheap,
            share=planner.share,
            draws=np.inf if draws is None else draws,
            exact=type(kernel.estimator) is Pathwise,
            differences=type(kernel.estimator) is Differences,
            ranked=not planner.linear,
            single=planner.single,
        )

    def init(self, seed: Int) -> MeasureState:
        """No sample yet. The samples' seeds count up from this one."""
        return MeasureState(self.nested.blank(self.xp.as_int(seed)), self.xp.real(np.nan))

    def __call__(self, state: MeasureState, request: Request) -> tuple[MeasureState, Measurement]:
        renewed = request.active & (request.runs > 0)
        state = self.xp.when(renewed, lambda old: self._renew(old, request, renewed), state)
        found = self.nested.estimate(state.sample, request.x, request.width, request.active)
        points, plan = len(found.estimate) // len(self.info.bounds), state.sample.plan
        is_value = np.arange(found.estimate.shape[1]) == 0
        bounds = self.info.bounds.repeat(points)[:, None] * is_value
        simulations = (points * plan.size + renewed * plan.overhead) * self.kernel.cost
        found = found._replace(estimate=found.estimate - bounds)
        return state, Measurement(found, plan, simulations)

    def _renew(self, state: MeasureState, request: Request, active: Bool) -> MeasureState:
        """A new sample, planned for the output that is noisiest under the request's metric."""
        assert request.guide is not None and request.metric is not None
        xp, planner, metric = self.xp, self.planner, request.metric
        found, last, _ = request.guide
        noisiest = xp.argmax(xp.finite(xp.dot((found.deviations**2).sum(1), metric)))
        found = trees.take(found, noisiest)._replace(tied=found.tied.max())
        needed = planner.pilot_runs(state.pilot_runs, last, found)
        pilot_runs = xp.where(found.support > 0, needed, state.pilot_runs)
        known = xp.where(xp.isnan(pilot_runs), np.inf, pilot_runs)
        plan = planner.next(request.runs, last, found, metric[noisiest], known)
        sample = self.nested.draw(plan, state.sample.seed + 1, request.x, request.width, active)
        return MeasureState(sample, pilot_runs)
