"""Regret, as an ordinary problem whose θ holds a draw and the best decision for that draw."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax import labels, trees
from brojax.arrays import Host
from brojax.constraints import ConstraintLike
from brojax.learning.crowd import Crowd, Members, Solved
from brojax.learning.futures import REPLICATES
from brojax.learning.setting import Setting
from brojax.posterior import Posterior
from brojax.results import Estimate, Result
from brojax.risks import Mean, Risk, without_regret
from brojax.sampling import weights
from brojax.simulation.estimators import Differences, LikelihoodRatio, as_estimator
from brojax.simulation.program import Simulator
from brojax.trees import PyTree

_MOST_DRAWS = 8192
_RUNAWAY = 1e9


class Hindsight(NamedTuple):
    """A problem whose cost is the regret. Each of its runs is two of the simulator's.

    Attributes:
        spent: The runs that found each draw's best decision.
        share: Of the draws that it uses.
        error: The risk's standard error from using only some of the draws.
        shortfall: The most by which those decisions may miss the least cost, on average.
    """

    simulate: Simulator
    posterior: Posterior
    risk: Risk
    spent: int
    share: float
    error: float
    shortfall: float

    def left(self, budget: int | None) -> int | None:
        """The budget in its runs."""
        return budget and max((budget - self.spent) // 2, 1)

    def restated(self, result: Result) -> Result:
        """Its result, in which using only some of the draws counts as simulation error."""
        unused = jax.tree.map(lambda error: error * (1 - self.share) ** 0.5, result.draws_error)
        return result._replace(
            error=jax.tree.map(jnp.hypot, result.error, unused),
            draws_error=jax.tree.map(lambda error: error * self.share**0.5, result.draws_error),
            tail_draws=result.tail_draws / self.share if self.share else np.inf,
            simulations=2 * result.simulations + self.spent,
        )

    def widened(self, estimate: Estimate) -> Estimate:
        """An estimate of its risk, with the errors of the draws and their decisions."""
        reach = np.hypot(estimate.high - estimate.value, 2 * self.error)
        low, high = estimate.value - reach, estimate.value + reach + self.shortfall
        return Estimate(estimate.value, low, high, 2 * estimate.simulations + self.spent)


def hindsight(
    key: jax.Array,
    simulate: Simulator,
    x: PyTree,
    posterior: Posterior,
    risk: Risk,
    constraint: ConstraintLike,
    budget: int | None,
) -> Hindsight:
    """Solve for evenly spread draws, from `x`, on half of the budget."""
    estimator, risk = as_estimator(simulate), without_regret(risk)
    if isinstance(estimator, LikelihoodRatio):
        raise ValueError("Regret cannot be combined with LikelihoodRatio. Use Differences instead.")
    if trees.is_traced((key, x, posterior, risk, constraint, jax.device_put(np.float32(0)))):
        raise TypeError("Regret cannot be found under jit or vmap. Call it in a Python loop.")
    traits = estimator._traits(key, x, posterior._shape())
    setting = Setting(
        jax.random.fold_in(key, 1), estimator, x, posterior, constraint, not traits.continuous
    )
    allowance = budget // 2 if budget else min(4 * setting.kernel.cheap, 1_000_000)
    crowd = setting.crowd(Mean())
    futures = setting.futures(crowd, allowance)
    allowance -= crowd.spent
    lanes = max(allowance / (crowd.measurements * 2 / 3 + 2), REPLICATES)
    count = int(min(lanes ** (0.7 if traits.random else 1), _MOST_DRAWS))
    count = max(count // REPLICATES, 1) * REPLICATES
    every = (posterior.size or np.inf) <= count
    thetas = jax.tree.map(np.asarray, posterior.draws) if every else futures.knowing_all(count)
    thetas = trees.take(thetas, np.s_[:, None]) if every else thetas
    count = len(jax.tree.leaves(thetas)[0])
    runs = 2 ** int(np.log2(max(lanes / count, 1))) if traits.random else 1

    with Host().context():
        members, fresh = Members(thetas, runs, 0), Members(thetas, runs, 1)
        few = Members(trees.take(thetas, np.s_[:: -(-count // REPLICATES)]), -(-runs // 4), 2)
        limit = crowd.spent + allowance - 2 * count * runs
        point, lengths = _centre(setting, crowd, few, allowance / 4)
        solved = _bounded(setting, crowd.solve(members, point, lengths, limit - crowd.spent))
        held = (crowd.score(fresh, point) - crowd.score(fresh, solved.x))[:, 0]
        if solved.unfinished:
            warnings.warn(
                "Some draws' best decisions were still improving, so the regret may be too low. "
                "Start nearer to them, or give a larger budget.",
                stacklevel=3,
            )
        error = 0.0
        if not every:
            gains = solved.gain.reshape(REPLICATES, -1)
            ranking, masses = (
                weights.Ranking.of(Host(), risk, gains),
                0 * gains + REPLICATES / count,
            )
            risks, _ = weights.weigh(Host(), risk, ranking, masses, 0, None)
            error = float(risks.std(ddof=1) / REPLICATES**0.5)
    draws = trees.take(thetas, np.s_[:, 0]), trees.unravel(x, solved.x)
    paired = Posterior(draws, chains=False)._replace(weights=posterior.weights if every else None)
    regret: Any = jax.tree_util.Partial(_regret, estimator.simulate)
    regret = Differences(regret) if isinstance(estimator, Differences) else regret
    share = min(count / float(posterior._effective_size() or np.inf), 1)
    shortfall = max(float(np.mean(solved.gain + solved.promise - held)), 0)
    return Hindsight(regret, paired, risk, crowd.spent, share, error, shortfall)


def _centre(
    setting: Setting, crowd: Crowd, few: Members, runs: float
) -> tuple[np.ndarray, np.ndarray]:
    """A start among a few draws' best decisions, and first steps in its own units.

    A search stops at a share of its gain, which from afar is too soon. So it is repeated until the
    gain, which is then the regret itself, no longer falls tenfold.
    """
    point, lengths, gain = setting.point, setting.lengths(), np.inf
    limit, each = crowd.spent + runs, few.shape[0] * few.runs * crowd.measurements
    while crowd.spent + each <= limit:
        solved = _bounded(setting, crowd.solve(few, point, lengths, limit - crowd.spent))
        point = solved.x[np.abs(solved.x - np.median(solved.x, 0)).sum(1).argmin()]
        lengths = setting.lengths(np.maximum(np.abs(point) / 4, solved.x.std(0)))
        if solved.gain.mean() >= gain / 10:
            break
        gain = solved.gain.mean()
    return point, lengths


def _bounded(setting: Setting, solved: Solved) -> Solved:
    if np.abs(solved.x - setting.point).max() > _RUNAWAY * setting.lengths().max():
        raise ValueError(
            "For some θ the cost has no minimum, so regret is infinite. Bound the decision, "
            "with constraint= in evaluate."
        )
    return solved


def _regret(simulate: Simulator, key: jax.Array, x: PyTree, pair: tuple[PyTree, PyTree]) -> Any:
    """Both decisions meet the same noise, so most of it cancels."""
    costs = (labels.call(simulate, key, decision, pair[0]) for decision in (x, pair[1]))
    own, least = (cost["cost"] if isinstance(cost, dict) else cost for cost in costs)
    return 1.0 * own - least
