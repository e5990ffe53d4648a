"""Regret, as an ordinary problem whose θ holds a draw and the best decision for that draw."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import chex
import jax
import numpy as np

from brojax.base import labels, trees
from brojax.base.arrays import Array, Backend, Bool, Float, Int
from brojax.base.status import Doubt
from brojax.base.trees import PyTree
from brojax.estimation import seeds, weights
from brojax.estimation.errors import LIKELY, standard_error
from brojax.estimation.plain import FixedSample
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Mean, Outcomes, Regret, Risk, WorstCase, has_term, without_regret
from brojax.search import candidates
from brojax.search.members import RUNAWAY
from brojax.search.protocol import Progress
from brojax.sets import Constraint
from brojax.simulation.estimators import Differences, LikelihoodRatio, Pathwise, with_differences
from brojax.simulation.program import Simulator
from brojax.solve.checks import jumps
from brojax.solve.members import Members, around, first_lengths
from brojax.solve.results import Estimate

_OUTPUT = "the cost less the least"  # A limit on "cost" still means the cost itself.
_MOST_DRAWS = 8192  # The most draws to solve for. Even a tail of 1% then has eighty.
_POOL = 2**15  # Fresh draws to stratify those over.
_REPLICATES = 16  # Stratified parts of the draws, whose scatter shows the error of using a few.
_FEWEST = 512  # Simulations, which let so many draws take a few steps each.
# With no budget, the best decisions in hindsight get a few times `kernel.cheap` runs, up to a cap.
_CHEAP, _MOST_RUNS = 4, 1_000_000
_PILOT = 4  # One run in so many goes to the few draws that are solved first.
_PILOT_RUNS = 16  # The most for each of those, which need only show the scale.
_PILOT_FINEST = 2**-20  # Their least stride, since the start may be a million times too large.
_DRAWS_POWER = 0.7  # Of n runs, about n^(2/3) draws balance their error against the inner bias.
_TAG = 5  # Keeps the draws' random numbers apart from others of the same key.


class RegretProblem(NamedTuple):
    """A problem whose cost is the regret. Each of its runs is two of the simulator's.

    Attributes:
        spent: The runs that found each draw's best decision.
        share: Of the draws that it uses.
        error: The risk's standard error from using only some of the draws.
        shortfall: The most by which those decisions may miss the least cost, on average.
    """

    estimator: Pathwise
    posterior: Posterior
    risk: Risk
    spent: Int
    share: Float
    error: Float
    shortfall: Float
    doubts: Int

    def restated(self, xp: Backend, progress: Progress) -> Progress:
        """Its progress, in which using only some of the draws counts as simulation error."""
        return progress._replace(
            error=xp.hypot(progress.error, progress.draws_error * xp.sqrt(1 - self.share)),
            draws_error=progress.draws_error * xp.sqrt(self.share),
            tail_draws=progress.tail_draws / xp.real(self.share),
            doubts=progress.doubts | self.doubts,
        )

    def widened(self, estimate: Estimate) -> Estimate:
        """An estimate of its risk, with the errors of the draws and their decisions."""
        value, spent = estimate.value, estimate.simulations + self.spent
        half_width = ((estimate.high - value) ** 2 + (LIKELY * self.error) ** 2) ** 0.5
        spent = spent if trees.is_traced(spent) else int(spent)
        return Estimate(value, value - half_width, value + half_width + self.shortfall, spent)


def regret_problem(
    key: chex.PRNGKey,
    estimator: Pathwise,
    x: PyTree,
    posterior: Posterior,
    risk: Risk,
    constraint: Constraint,
    budget: int | None,
    limits: Sequence[LimitRow] = (),
    starts: int = 1,
) -> RegretProblem:
    """Solve for evenly spread draws, from `x` and other starts, on half of the budget."""
    if isinstance(estimator, LikelihoodRatio):
        raise ValueError("Regret cannot be combined with LikelihoodRatio. Use Differences instead.")
    if any(has_term(limit.risk, (Regret, Outcomes)) for limit in limits):
        raise ValueError(
            "A Limit cannot hold Regret, nor Outcomes beside Regret. Use the risk inside it."
        )
    if budget:
        trees.as_count(budget, "Under Regret, budget", _FEWEST * starts)
    risk, traits = without_regret(risk), estimator.traits(key, x, posterior.theta_shape())
    inputs = jax.random.fold_in(key, 1), estimator, x, posterior, constraint
    kernel, region, point = around(*inputs, not traits.continuous, (risk, limits))
    xp, sampler = kernel.xp, ScenarioSampler(kernel, posterior, ordered=True)
    allowance = budget // 2 if budget else min(_CHEAP * kernel.cheap, _MOST_RUNS) * starts

    with xp.context():
        members = Members(kernel, region, Mean(), limits)
        centre, lengths, gone = _centre(members, sampler, point, allowance // _PILOT)
        spent = members.spent
        if not (traits.continuous or xp.traced) and traits.differentiable:
            # Gradients are far quicker than a compass, where bisection finds no jump.
            smooth = around(*inputs, False)[0]
            trials = smooth.gradient and jumps.affordable_trials(allowance, point.size, False)
            if trials:
                suspect, runs = jumps.found(smooth, posterior, region, point, centre, trials)
                spent += runs
                members = members if suspect else Members(smooth, region, Mean(), limits)
        members.spent = spent

        count, runs = _sizes(members, posterior, risk, allowance, starts)
        every = count == posterior.size
        draws = sampler.draws if every else _stratified(sampler, count)
        sample = FixedSample(trees.take(draws, np.s_[:, None]), runs, 0)
        points = candidates.starts(region, sampler, point, starts)
        points = xp.where(np.arange(starts)[:, None] == 0, centre, points)
        solved = members.best(sample, points, lengths, allowance - spent - 2 * count * runs)
        gone |= xp.abs(solved.x - centre).max() > RUNAWAY * lengths.min()
        if not xp.traced and gone:
            raise ValueError(
                "For some θ the cost has no minimum, so regret is infinite. Bound the decision, "
                "with constraint= in evaluate."
            )
        fresh = sample._replace(seed=1)
        realised = members.score(fresh, centre) - members.score(fresh, solved.x)
        shortfall = xp.maximum(xp.mean(solved.gain + solved.predicted - realised), 0)
        error = 0.0 if every else _error(xp, risk, solved.gain)
        best = trees.unravel(x, xp.where(gone | solved.faulty, np.nan, solved.x))

    paired = Posterior((draws, best), chains=False)
    paired = paired._replace(weights=posterior.weights if every else None)
    regret = Pathwise(jax.tree_util.Partial(_regret, estimator.simulate))
    regret = regret._replace(outputs=(_OUTPUT, *estimator.outputs[1:]), calls=2)
    regret = with_differences(regret) if isinstance(estimator, Differences) else regret
    worth = posterior.effective_size()
    share = 0.0 if worth is None else xp.minimum(count / worth, 1)
    doubts = xp.where(solved.unfinished, Doubt.HINDSIGHT, 0)
    return RegretProblem(regret, paired, risk, members.spent, share, error, shortfall, doubts)


def _centre(
    members: Members, sampler: ScenarioSampler, x: Array, runs: int
) -> tuple[Array, Array, Bool]:
    """A few draws go first, so that the rest start near their answers and in the right units.

    Gives the most central of their decisions, first steps from there, and whether any ran away.
    """
    xp, lengths, finest = members.xp, first_lengths(members.region, x), members.finest
    each = min(max(runs // (_PILOT * _REPLICATES * members.measurements), 1), _PILOT_RUNS)
    each = each if members.kernel.traits.random else 1
    few = FixedSample(trees.take(_stratified(sampler, _REPLICATES, 1), np.s_[:, None]), each, 2)
    members.finest = _PILOT_FINEST
    found, members.finest = members.solve(few, x, lengths, runs).x, finest
    centre = found[xp.abs(found - xp.median(found, 0)).sum(1).argmin()]
    gone = xp.abs(found - x).max() > RUNAWAY * lengths.min()
    scatter = xp.maximum(xp.abs(centre) / 4, found.std(0))
    return centre, first_lengths(members.region, centre, scatter), gone


def _sizes(
    members: Members, posterior: Posterior, risk: Risk, allowance: int, starts: int
) -> tuple[int, int]:
    """How many draws to solve for, and on how many runs each. Most end before their last step."""
    random, size = members.kernel.traits.random, posterior.size
    lanes = max(members.affordable(allowance, starts), _REPLICATES)
    count = int(min(lanes ** (_DRAWS_POWER if random else 1), _MOST_DRAWS))
    count = max(count // _REPLICATES, 1) * _REPLICATES
    if size and has_term(risk, WorstCase) and size > lanes:
        raise ValueError(
            f"WorstCase looks at every draw, and under Regret this budget allows {lanes:,.0f}. "
            "Raise the budget, or use fewer draws: Posterior(posterior.sample(key, n))."
        )
    count = size if size and (size <= count or has_term(risk, WorstCase)) else count
    return count, 2 ** int(np.log2(max(lanes / count, 1))) if random else 1


def _stratified(sampler: ScenarioSampler, count: int, replicates: int = _REPLICATES) -> PyTree:
    replicate, number = np.divmod(np.arange(count), count // replicates)
    pool, each = sampler.pool(seeds.POOL, 1, _POOL, _POOL), count // replicates
    index = sampler.stratified(pool, number[None], each, replicate, number, _TAG)
    return trees.take(pool.thetas, index[0])


def _error(xp: Backend, risk: Risk, gains: Array) -> Array:
    gains = gains.reshape(_REPLICATES, -1)
    risks, _ = weights.weigh(xp, risk, gains, 0 * gains + 1 / gains.shape[1])
    return standard_error(risks)


def _regret(
    simulate: Simulator, key: chex.PRNGKey, x: PyTree, pair: tuple[PyTree, PyTree]
) -> dict[str, Array]:
    """Both decisions meet the same noise, so most of it cancels."""
    results = (labels.call(simulate, key, decision, pair[0]) for decision in (x, pair[1]))
    outputs, least = (each if isinstance(each, Mapping) else {"cost": each} for each in results)
    return {**outputs, _OUTPUT: 1.0 * outputs["cost"] - least["cost"]}
