"""The saving from deciding again after learning more.

A decision chosen on one sample looks better there than the best one truly is, and on another sample
it looks worse. The saving lies between the two (Mak, Morton and Wood, 1999), and for a smooth risk,
halfway.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import chex
import jax
import numpy as np

from brojax.analysis.preposterior import REPLICATES, LaterPosteriors, Preposterior
from brojax.base import labels, trees
from brojax.base.arrays import NumPyBackend
from brojax.base.text import printable, table
from brojax.base.trees import Node, PyTree
from brojax.estimation import weights
from brojax.estimation.errors import student
from brojax.estimation.plain import FixedSample
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior, PosteriorLike, as_posterior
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

_MOST_MEMBERS, _LISTED = 8192, 16
_SURVEY = 8  # One run in this many may go to a first look at the draws, and as many at the starts.
_SCOUTS = 4  # Starts that are scattered over the set, and as many at its corners.
_MATERIAL = 0.02  # A further start is kept if it adds this share to the saving.


class Information(Node):
    """What learning θ would save.

    Attributes:
        x: Today's decision.
        total: The saving from learning all of θ, an `Estimate`. No amount of data saves more on
            average under `Mean()`.
        inputs: The saving from learning each input or group alone. They need not sum to the total.
    """

    x: PyTree
    total: Estimate
    inputs: dict[Any, Estimate]

    def __repr__(self) -> str:
        ranked = sorted(self.inputs.items(), key=lambda item: -float(item[1].value))
        rows = [
            (printable(str(name)), str(own)) for name, own in [("all of θ", self.total), *ranked]
        ]
        lines = [f"Today's decision: {trees.describe(self.x)}", "The saving from learning"]
        return "\n".join(lines + [f"  {line}" for line in table(rows)])


def value_of_information(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    groups: Mapping[Any, Any] | None = None,
    budget: int | None = None,
) -> Information:
    """What learning θ, or each input, would save by letting you decide again.

    That is the expectation, over what might be learned, of today's decision's risk less the least
    risk, both under the later posterior. Under `Mean()` these are the EVPI and EVPPI.

    Args:
        groups: Names for sets of θ's top-level entries, as in `{"demand": ["mean", "spread"]}`.
            By default each entry is its own group. An array's entries are its positions.
        budget: Simulator runs in all. By default, a second or two's worth for each figure.

    >>> def cost(key, x, theta):
    ...     return x**2 / 2 - x * theta["a"] + theta["b"]
    >>> known = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal()}
    >>> worth = bx.value_of_information(key, cost, 1.0, known, bx.Mean())
    >>> print(f"{worth.total.value:.1f} {worth.inputs['b'].value:.1f}")
    2.0 0.0
    """
    posterior = as_posterior(posterior)
    marks = _marks(posterior.theta_shape(), groups)
    partial = [name for name, known in marks.items() if not known.all()]
    study = _Study(key, simulate, x0, posterior, risk, constraint, budget, 1 + len(partial))
    total = study.knowing_all()
    inputs = {name: study.knowing(marks[name]) if name in partial else total for name in marks}
    return Information(study.x, total, inputs)


def value_of_data(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    sizes: Sequence[int],
    observe: Callable[[PyTree], Any] | None = None,
    imagine: Callable[..., PyTree] | None = None,
    budget: int | None = None,
) -> Estimate:
    """What further observations would save, with an entry for each of `sizes`.

    The saving is as in `value_of_information`, and under `Mean()` it is the EVSI. Each imagined
    data set reweighs today's draws, so nothing is fitted again.

    Args:
        observe: `observe(theta)` is the NumPyro distribution of one further observation.
        imagine: In its place, for a conjugate model or a θ too large to reweigh.
            `imagine(rng, size, sets, draws)` imagines `sets` data sets of `size` observations with
            a NumPy generator, and returns `draws` from each later posterior, on two leading axes.

    >>> def cost(key, x, theta):
    ...     return x**2 / 2 - x * theta
    >>> settings = cost, 1.0, dist.Normal(0.0, 2.0), bx.Mean()
    >>> saved = bx.value_of_data(key, *settings, observe=lambda t: dist.Normal(t, 4.0), sizes=[4])
    >>> print(f"{saved.value[0]:.1f}")
    1.0
    """
    if (observe is None) == (imagine is None):
        raise ValueError(
            "Give observe=, such as lambda theta: dist.Poisson(theta), or else imagine=."
        )
    counts = [trees.as_count(size, "Each of sizes", 0, 10**5) for size in np.atleast_1d(sizes)]
    if not counts:
        raise ValueError("sizes is empty. Give numbers of observations, such as [1, 10, 100].")
    study = _Study(
        key, simulate, x0, as_posterior(posterior), risk, constraint, budget, len(counts)
    )
    found = [study.after_data(observe, imagine, size) for size in counts]
    ends = np.array([(own.value, own.low, own.high) for own in found]).T
    value, low, high = jax.device_put(list(ends))
    return Estimate(value, low, high, study.solved + int(study.members.spent))


class _Study:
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
        share = budget and trees.as_count(budget, "budget", 20_000 * figures) // (figures + 1)
        result = minimize(keys[0], simulate, x0, posterior, risk, constraint, budget=share)
        self.x, self.solved, self.risk = result.x, result.simulations, risk
        estimator = as_estimator(simulate).prepare(keys[1], result.x, posterior.theta_shape())
        inputs = estimator, result.x, posterior, as_constraint(constraint).prepare(result.x)
        self.kernel, region, self.point = around(keys[1], *inputs, result.switched)
        self.members = Members(self.kernel, region, risk)
        self.runs = share or min(6 * self.kernel.cheap, 4_000_000)
        self.futures = Preposterior(ScenarioSampler(self.kernel, posterior, ordered=True))
        # How far the best decision moves with θ is the natural first step.
        scatter = trees.ravel(result.draws_error, np) * min(result.tail_draws, 1e30) ** 0.5
        if self.kernel.gradient:  # A distribution has no error from draws, but single runs scatter.
            noise = trees.ravel(result.error, np) * result.simulations**0.5
            scatter = np.where(scatter > 0, scatter, noise * (noise > np.abs(self.point) / 4))
        with NumPyBackend().context():
            self.lengths = first_lengths(region, self.point, scatter)
            self.starts, self.scatter = self.point[None], 0.0
            self._survey_draws(first_lengths(region, self.point))
            self._survey_starts()
        self.runs -= int(self.members.spent)

    def _survey_draws(self, lengths: np.ndarray) -> None:
        """What moves the decision is how each draw's cost changes with it."""
        kernel, region, x = self.kernel, self.members.region, self.point
        if self.futures.count * (1 if kernel.gradient else 3) > self.runs // _SURVEY:
            return
        everyone = FixedSample(trees.take(self.futures.thetas, None), 1, 2**31 - 1)
        shared = Members(kernel, region, self.risk, shared=True)
        table = shared.table(everyone, x)[0]
        changes = table[:, 1:] * lengths
        if not kernel.gradient:
            sides = region.project(x + np.outer([1, -1], np.maximum(lengths, region.integer)))
            sides = candidates.all_rounded(region, sides, x)
            changes = np.hstack([shared.table(everyone, own)[0] - table for own in sides])
        self.futures.focus(NumPyBackend().finite(changes))
        self.members.spent += shared.spent

    def _survey_starts(self) -> None:
        """Solve for a few draws from afar, and keep the starts that lead to better minima."""
        solver, source, x = self.members, self.futures.source, self.point
        region, (imagined, runs) = solver.region, self._knowing_all()
        each = len(imagined.weights) // REPLICATES
        few = np.linspace(0, each - 1, np.clip(each // 4, 2, 32)).round().astype(int)
        sample = FixedSample(trees.take(imagined.chosen, few), runs, 2**31 - 2)
        if 2 * len(few) * sample.shape[1] * runs * (1 + 2 * _SCOUTS) > self.runs // _SURVEY:
            return
        far = candidates.scattered(region, source, x, _SCOUTS, False)
        far = np.concatenate([candidates.corners(region, source, x, _SCOUTS), far])
        far = np.unique(candidates.all_rounded(region, far, x), axis=0)
        points = np.array(
            [x, *(own for own in far if np.isfinite(solver.table(sample, own)).all())]
        )
        solved = solver.from_each(sample, points, self.lengths, self.runs // _SURVEY)
        sound = (np.abs(solved.x - points[:, None]) < RUNAWAY * self.lengths).all((1, 2))
        gains, kept = solved.gain * imagined.weights[few] * sound[:, None], [0]
        rounding = 64 * np.finfo(self.kernel.dtype).eps * np.abs(solved.values[0]).mean()
        for _ in range(_SCOUTS):
            best = gains[kept].max(0)
            added = np.maximum(gains - best, 0).mean(1)
            if not added.max() > _MATERIAL * abs(best.mean()) + rounding:
                break
            kept.append(int(added.argmax()))
        self.starts = points[kept]

    def _knowing_all(self) -> tuple[LaterPosteriors, int]:
        luck = has_term(self.risk, Outcomes)  # Which is then all that the risk is over.
        members, scenarios, runs = self._sizes(luck)
        return self.futures.knowing_all(members, scenarios), runs

    def knowing_all(self) -> Estimate:
        return self._saving(*self._knowing_all())

    def knowing(self, known: np.ndarray) -> Estimate:
        members, scenarios, runs = self._sizes(True)
        return self._saving(self.futures.knowing(known, members, scenarios), runs)

    def after_data(self, observe: Any, imagine: Any, size: int) -> Estimate:
        if not size:
            zero = np.zeros((), self.kernel.dtype)
            return Estimate(zero, zero, zero, 0)
        members, scenarios, runs = self._sizes(True)
        if imagine is None:
            return self._saving(self.futures.after_data(observe, size, members, scenarios), runs)
        draws = imagine(self.futures.rng, size, members, 2 * scenarios)
        draws = jax.tree.map(np.asarray, trees.as_arrays(draws, 2))
        wanted = jax.tree.map(lambda v: (members, 2 * scenarios, *v.shape), self.kernel.theta)
        if jax.tree.map(np.shape, draws) != wanted:
            raise ValueError(f"imagine must return θ by set and draw, here of shape {wanted}.")
        draws = jax.tree.map(lambda v, own: v.astype(own.dtype), draws, self.kernel.theta)
        chosen, scored = (trees.take(draws, np.s_[:, first::2]) for first in range(2))
        return self._saving(LaterPosteriors(chosen, scored, np.ones(members)), runs)

    def _sizes(self, spread: bool) -> tuple[int, int, int]:
        """Members, scenarios and runs, with 1/√members, 1/scenarios and 1/runs about equal."""
        solver, kernel = self.members, self.kernel
        lanes = self.runs / (len(self.starts) * solver.measurements * 2 / 3 + 2)
        repeated = kernel.traits.random and (solver.shared or not spread)
        side = lanes ** (1 / (2 + spread + repeated))
        scenarios = int(np.ceil(side / _tail_share(self.risk) ** 0.5)) if spread else 1
        runs = 2 ** round(np.log2(side / (2 if spread else 1))) if repeated else 1
        most = min(
            _MOST_MEMBERS, 2**23 / (scenarios * trees.size(kernel.theta) + kernel.dimension**2)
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
            held = today - solver.score(scoring, solved.x)
        if solved.unfinished:
            warnings.warn(
                "Some later decisions were still improving, so a saving may be too low. Bound the "
                "decision if it can run away, or give a larger budget.",
                stacklevel=4,
            )
        ends = np.stack([held, solved.gain + solved.promise]) * imagined.weights
        errors = ends.reshape(2, REPLICATES, -1).mean(2).std(1, ddof=1) / REPLICATES**0.5
        errors = np.hypot(errors, np.std(ends[1] - ends[0]) / 2 / imagined.neighbourhoods**0.5)
        # The draws cannot show how the rest depends on an input to within less than this. Knowing
        # all comes first, and has the widest scatter.
        self.scatter = max(self.scatter, ends[0].std())
        scatter = self.scatter if imagined.fitted else ends[0].std() * (not self.futures.complete)
        errors = np.hypot(errors, scatter / self.futures.effective**0.5)
        rounding = 4 * np.finfo(self.kernel.dtype).eps * np.abs(today).mean()
        reach, means = student(REPLICATES - 1) * errors + rounding, ends.mean(1)
        found = np.maximum([means.mean(), (means - reach).min(), (means + reach).max()], 0)
        value, low, high = jax.device_put(list(found.astype(self.kernel.dtype)))
        return Estimate(value, low, high, int(solver.spent - before))


def _tail_share(risk: Risk) -> float:
    """The share of a posterior that the risk effectively rests on."""
    profile = weights.profile(NumPyBackend(), of_outcomes([risk])[0][0])
    return float(np.clip(1 / np.sum(profile**2 / np.diff(weights.RANKS)), 0.01, 1))


def _marks(theta: PyTree, groups: Mapping[Any, Any] | None) -> dict[Any, np.ndarray]:
    """For each input or group, which of θ's raveled coordinates it holds."""
    size = trees.size(theta)
    places = trees.unravel(jax.tree.map(lambda v: np.zeros(v.shape, int), theta), np.arange(size))
    entries: dict[Any, Any] = {}
    if isinstance(places, Mapping) or hasattr(places, "_asdict"):
        entries = dict(places) if isinstance(places, Mapping) else places._asdict()
    elif labels.is_labelled(places):
        entries = dict(zip(places.keys(), places.values.T, strict=True))
    elif isinstance(places, list | tuple) or np.ndim(places):
        entries = dict(enumerate(places)) if groups is not None or len(places) <= _LISTED else {}
    marks = {}
    for name, parts in ({name: [name] for name in entries} if groups is None else groups).items():
        parts = list(parts) if isinstance(parts, list | tuple | set | range) else [parts]
        if not parts or not set(parts) <= set(entries):
            raise ValueError(f"The group {name!r} must list some of θ's entries: {list(entries)}.")
        marks[name] = np.isin(np.arange(size), trees.ravel([entries[part] for part in parts], np))
    return marks
