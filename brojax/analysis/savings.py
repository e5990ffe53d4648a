"""The saving from deciding again after learning more, from many small solves.

A decision chosen on one sample looks better there than the best one truly is, and on another sample
it looks worse. The saving lies between the two (Mak, Morton and Wood, 1999), and for a smooth risk,
halfway.
"""

import math
import warnings
from collections.abc import Callable

import chex
import jax
import numpy as np

from brojax.analysis.preposterior import REPLICATES, LaterPosteriors, Observe, Preposterior
from brojax.base import trees
from brojax.base.arrays import Array, NumPyBackend
from brojax.base.trees import PyTree
from brojax.estimation import seeds, weights
from brojax.estimation.errors import ROUNDING, standard_error, student
from brojax.estimation.plain import FixedSample
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.risks import (
    Outcomes,
    Regret,
    Risk,
    RiskLike,
    as_risk,
    current_risks,
    has_term,
    of_outcomes,
)
from brojax.search import candidates
from brojax.search.members import RUNAWAY
from brojax.sets import ConstraintLike, as_constraint
from brojax.simulation.estimators import as_estimator
from brojax.simulation.program import Simulator
from brojax.solve.members import Members, around, first_lengths
from brojax.solve.minimize import minimize
from brojax.solve.results import Estimate

_MOST_MEMBERS = 8192  # Later posteriors. A saving's error is then about 1% of their scatter.
_NUMBERS = 2**23  # In their scenarios and Hessians together, so that memory stays flat.
_FEWEST = 20_000  # Runs for each figure, which let the fewest members take a few steps.
# With no budget, a saving gets a few times `kernel.cheap` runs, up to a cap.
_CHEAP, _MOST_RUNS = 6, 4_000_000
_THINNEST = 0.01  # The least tail to plan for. A worst case would otherwise take all the runs.
_ENDLESS = 1e30  # Stands for a distribution's infinity of draws, since 0 × ∞ is NaN.

# A first look at the draws and at the starts.
_SURVEY = 8  # One run in this many may go to each.
_SURVEYED = 2, 32  # The range of the draws that try the starts: a quarter of a replicate's.
_FAR_STARTS = 4  # Starts scattered over the set. As many more lie at its corners.
_MATERIAL = 0.02  # A further start is kept if it adds this share to the saving.
_GAIN_ROUNDING = 64  # Machine epsilons in a gain, which is a sum over many steps.

Imagine = Callable[[np.random.Generator, int, int, int], PyTree]


class Savings:
    """Today's decision, and the means to value each thing that might be learned."""

    def __init__(
        self,
        key: chex.PRNGKey,
        simulate: Simulator,
        x0: PyTree,
        posterior: Posterior,
        risk: RiskLike,
        constraint: ConstraintLike,
        budget: int | None,
        figures: int,
    ) -> None:
        risk, keys = current_risks(as_risk(risk)), jax.random.split(trees.as_key(key))
        if has_term(risk, Regret):
            raise ValueError("A saving is itself a regret. Give the risk inside Regret instead.")
        if trees.is_traced((keys, x0, posterior, risk, constraint)):
            raise TypeError("The value of information cannot be found under jit or vmap.")
        share = budget and trees.as_count(budget, "budget", _FEWEST * figures) // (figures + 1)
        result = minimize(keys[0], simulate, x0, posterior, risk, constraint, budget=share)
        self.x, self.solved, self.risk = result.x, result.simulations, risk
        estimator = as_estimator(simulate).prepare(keys[1], result.x, posterior.theta_shape())
        inputs = estimator, result.x, posterior, as_constraint(constraint).prepare(result.x)
        self.kernel, region, self.point = around(keys[1], *inputs, result.switched)
        self.members = Members(self.kernel, region, risk)
        self.runs = share or min(_CHEAP * self.kernel.cheap, _MOST_RUNS)
        self.preposterior = Preposterior(ScenarioSampler(self.kernel, posterior, ordered=True))
        # How far the best decision moves with θ is the natural first step.
        scatter = trees.ravel(result.draws_error, np) * min(result.tail_draws, _ENDLESS) ** 0.5
        if self.kernel.gradient:  # A distribution has no error from draws, but single runs scatter.
            noise = trees.ravel(result.error, np) * result.simulations**0.5
            scatter = np.where(scatter > 0, scatter, noise * (noise > np.abs(self.point) / 4))
        with NumPyBackend().context():
            self.lengths = first_lengths(region, self.point, scatter)
            self.starts, self.scatter = self.point[None], 0.0
            self._survey_draws(first_lengths(region, self.point))
            self._survey_starts()
        self.runs -= int(self.members.spent)

    def _survey_draws(self, lengths: Array) -> None:
        """What moves the decision is how each draw's cost changes with it."""
        kernel, region, x = self.kernel, self.members.region, self.point
        if self.preposterior.count * (1 if kernel.gradient else 3) > self.runs // _SURVEY:
            return
        everyone = FixedSample(trees.take(self.preposterior.thetas, None), 1, seeds.SAVING_DRAWS)
        shared = Members(kernel, region, self.risk, shared=True)
        table = shared.table(everyone, x)[0]
        changes = table[:, 1:] * lengths
        if not kernel.gradient:
            sides = region.project(x + np.outer([1, -1], np.maximum(lengths, region.integer)))
            sides = candidates.all_rounded(region, sides, x)
            changes = np.hstack([shared.table(everyone, side)[0] - table for side in sides])
        self.preposterior.focus(NumPyBackend().finite(changes))
        self.members.spent += shared.spent

    def _survey_starts(self) -> None:
        """Solve for a few draws from afar, and keep the starts that lead to better minima."""
        solver, sampler, x = self.members, self.preposterior.sampler, self.point
        region, (imagined, runs) = solver.region, self._knowing_all()
        each = len(imagined.weights) // REPLICATES
        few = np.linspace(0, each - 1, np.clip(each // 4, *_SURVEYED)).round().astype(int)
        sample = FixedSample(trees.take(imagined.chosen, few), runs, seeds.SAVING_STARTS)
        if 2 * len(few) * sample.shape[1] * runs * (1 + 2 * _FAR_STARTS) > self.runs // _SURVEY:
            return
        far = candidates.scattered(region, sampler, x, _FAR_STARTS, False)
        far = np.concatenate([candidates.corners(region, sampler, x, _FAR_STARTS), far])
        far = np.unique(candidates.all_rounded(region, far, x), axis=0)
        points = np.array(
            [x, *(point for point in far if np.isfinite(solver.table(sample, point)).all())]
        )
        solved = solver.from_each(sample, points, self.lengths, self.runs // _SURVEY)
        sound = np.all(np.abs(solved.x - points[:, None]) < RUNAWAY * self.lengths, axis=(1, 2))
        gains, kept = solved.gain * imagined.weights[few] * sound[:, None], [0]
        rounding = (
            _GAIN_ROUNDING * np.finfo(self.kernel.dtype).eps * np.abs(solved.values[0]).mean()
        )
        for _ in range(_FAR_STARTS):
            best = gains[kept].max(0)
            added = np.maximum(gains - best, 0).mean(1)
            if not added.max() > _MATERIAL * abs(best.mean()) + rounding:
                break
            kept.append(int(added.argmax()))
        self.starts = points[kept]

    def _knowing_all(self) -> tuple[LaterPosteriors, int]:
        luck = has_term(self.risk, Outcomes)  # The risk is then over noise alone.
        members, scenarios, runs = self._sizes(luck)
        return self.preposterior.knowing_all(members, scenarios), runs

    def knowing_all(self) -> Estimate:
        """The saving from learning θ."""
        return self._saving(*self._knowing_all())

    def knowing(self, known: np.ndarray) -> Estimate:
        """The saving from learning the marked coordinates of θ."""
        members, scenarios, runs = self._sizes(True)
        return self._saving(self.preposterior.knowing(known, members, scenarios), runs)

    def after_data(self, observe: Observe | None, imagine: Imagine | None, size: int) -> Estimate:
        """The saving from so many further observations."""
        if not size:
            zero = np.zeros((), self.kernel.dtype)
            return Estimate(zero, zero, zero, 0)
        members, scenarios, runs = self._sizes(True)
        if imagine is None:
            assert observe is not None
            return self._saving(
                self.preposterior.after_data(observe, size, members, scenarios), runs
            )
        draws = imagine(self.preposterior.rng, size, members, 2 * scenarios)
        draws = jax.tree.map(np.asarray, trees.as_arrays(draws, 2))
        wanted = jax.tree.map(lambda v: (members, 2 * scenarios, *v.shape), self.kernel.theta)
        if jax.tree.map(np.shape, draws) != wanted:
            raise ValueError(f"imagine must return θ by set and draw, here of shape {wanted}.")
        draws = jax.tree.map(lambda v, like: v.astype(like.dtype), draws, self.kernel.theta)
        chosen, scored = (trees.take(draws, np.s_[:, first::2]) for first in range(2))
        return self._saving(LaterPosteriors(chosen, scored, np.ones(members)), runs)

    def _sizes(self, uncertain: bool) -> tuple[int, int, int]:
        """Members, scenarios and runs, with 1/√members, 1/scenarios and 1/runs about equal."""
        solver, kernel = self.members, self.kernel
        lanes = float(solver.affordable(self.runs, len(self.starts)))
        repeated = kernel.traits.random and (solver.shared or not uncertain)
        root = lanes ** (1 / (2 + uncertain + repeated))
        scenarios = int(np.ceil(root / _tail_share(self.risk) ** 0.5)) if uncertain else 1
        runs = 2 ** round(np.log2(root / (2 if uncertain else 1))) if repeated else 1
        most = min(
            _MOST_MEMBERS, _NUMBERS / (scenarios * trees.size(kernel.theta) + kernel.dimension**2)
        )
        members = min(lanes / (scenarios * runs), most)
        return max(int(members) // REPLICATES, 1) * REPLICATES, scenarios, runs

    def _saving(self, imagined: LaterPosteriors, runs: int) -> Estimate:
        chex.assert_trees_all_equal_shapes(imagined.chosen, imagined.scored)
        chex.assert_tree_shape_prefix(imagined.chosen, imagined.weights.shape)
        solver, x, before = self.members, self.point, int(self.members.spent)
        choosing, scoring = (
            FixedSample(imagined.chosen, runs, 2 * before),
            FixedSample(imagined.scored, runs, 2 * before + 1),
        )
        with NumPyBackend().context():
            allowance = self.runs - 2 * runs * math.prod(scoring.shape)
            solved = solver.best(choosing, self.starts, self.lengths, allowance)
            today = solver.score(scoring, x)
            realised = today - solver.score(scoring, solved.x)
        if solved.unfinished:
            warnings.warn(
                "Some later decisions were still improving, so a saving may be too low. Bound the "
                "decision if it can run away, or give a larger budget.",
                stacklevel=4,
            )
        ends = np.stack([realised, solved.gain + solved.predicted]) * imagined.weights
        errors = standard_error(ends.reshape(2, REPLICATES, -1).mean(2))
        errors = np.hypot(errors, np.std(ends[1] - ends[0]) / 2 / imagined.neighbourhoods**0.5)
        # The draws cannot show how the rest depends on an input to within less than this. Knowing
        # all comes first, and has the widest scatter.
        self.scatter = max(self.scatter, ends[0].std())
        scatter = (
            self.scatter if imagined.fitted else ends[0].std() * (not self.preposterior.complete)
        )
        errors = np.hypot(errors, scatter / self.preposterior.effective**0.5)
        rounding = ROUNDING * np.finfo(self.kernel.dtype).eps * np.abs(today).mean()
        half_widths, means = student(REPLICATES - 1) * errors + rounding, ends.mean(1)
        found = np.maximum(
            [means.mean(), (means - half_widths).min(), (means + half_widths).max()], 0
        )
        value, low, high = jax.device_put(list(found.astype(self.kernel.dtype)))
        return Estimate(value, low, high, int(solver.spent - before))


def _tail_share(risk: Risk) -> float:
    """The share of a posterior that the risk effectively rests on."""
    profile = weights.profile(NumPyBackend(), of_outcomes([risk])[0][0])
    return float(np.clip(1 / np.sum(profile**2 / np.diff(weights.RANKS)), _THINNEST, 1))
