"""Thousands of small solves at once, for regret, the value of information, groups and windows.

Each member has its own scenarios and noise, which stay fixed, so its risk is an ordinary function
of its decision.
"""

from collections.abc import Sequence

import chex
import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array, Bool, Float, Int
from brojax.base.trees import PyTree
from brojax.estimation.measure import Request
from brojax.estimation.plain import FixedMeasure, FixedSample
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk, is_linear, of_outcomes
from brojax.search import candidates
from brojax.search.members import Compass, Enumeration, MemberSQP, Solved, State, compass_moves
from brojax.sets import Constraint, Region
from brojax.simulation import faults
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Kernel
from brojax.solve.driver import drive

_OPTIONS = 64  # The most that each member tries in full, which is about what a compass takes.
_LARGEST = 256  # Coordinates. Each member holds a Hessian.
_FINEST = 1 / 32  # Of a compass's first stride. That leaves a thousandth of a quadratic's gain.
# BFGS needs a few steps, and more for each coordinate. A member is planned to make 9 + 3d
# measurements in d coordinates, and at most 60.
_STEPS, _STEPS_EACH, _MOST_STEPS = 9, 3, 60
_TRIES = 18  # A compass's for each move: five halvings, and as many doublings and their undoing.
_STRAGGLERS = 8  # One member may take this many times the usual measurements.
_MET = 1e-4  # Of a limit's size. Starts that are this close in their breach count as equal.
_OF_SIZE = 1 / 4  # A first step, as a share of the size of x.
_OF_RANGE = 1 / 64  # Near zero, that size is taken to be this share of the range.


class Members:
    """Scores and solves members under one risk. With no gradient it searches by compass.

    Attributes:
        measurements: About the most that a member needs from a good start. Two thirds of that
            is usual.
        spent: The runs so far.
    """

    def __init__(
        self,
        kernel: Kernel,
        region: Region,
        risk: Risk,
        limits: Sequence[LimitRow] = (),
        shared: bool | None = None,
    ) -> None:
        self.kernel, self.xp, self.region = kernel, kernel.xp, region
        self.spent: Int = 0
        if shared is None:
            shared = not (of_outcomes([risk])[1] or is_linear(risk))
        self.measure, self.shared = FixedMeasure(kernel, risk, limits, shared), shared
        self.moves, self.finest = compass_moves(region), _FINEST
        size = kernel.dimension
        self.measurements = _TRIES * len(self.moves)
        if kernel.gradient:
            self.measurements = min(_STEPS + _STEPS_EACH * size, _MOST_STEPS)
        self.options = (
            candidates.options(region, np.zeros(size), _OPTIONS) if region.integer.all() else None
        )
        if self.options is not None:  # So that the usual share of it pays for them all.
            self.measurements = 3 * (2 + len(self.options)) // 2

    def table(self, sample: FixedSample, x: Array) -> Array:
        """The mean cost and gradient of each member's scenarios."""
        self.spent += sample.shape[0] * sample.shape[1] * sample.runs
        table = self.measure.table(sample, self._each(sample, x), np.arange(sample.shape[0]))
        return table[:, :, 0]

    def score(self, sample: FixedSample, x: Array) -> Array:
        """Each member's risk. Outside a trace, a NaN is a fault."""
        self.spent += sample.shape[0] * sample.shape[1] * sample.runs
        values = self.measure(sample, Request(self._each(sample, x)))[1][:, 0, 0]
        self._raise_if(self.xp.isnan(values).any(), x)
        return values

    def solve(
        self,
        sample: FixedSample,
        start: Array,
        lengths: Array,
        runs: Float,
        most: int | None = None,
    ) -> Solved:
        """Descend on at most `runs` runs in all, and `most` measurements of any one member."""
        each, x = sample.shape[1] * sample.runs, self._each(sample, start)
        settings = (
            self.region,
            self.measure.bounds,
            lengths,
            most or _STRAGGLERS * self.measurements,
            runs / each,
        )
        search: MemberSQP | Compass | Enumeration
        state: State
        if self.kernel.gradient:
            state = (search := MemberSQP(*settings)).init(x)
        elif self.options is not None and (1 + len(self.options)) * len(x) * each <= runs:
            state = (search := Enumeration(*settings)).init(x, self.options)
        else:
            state = (search := Compass(*settings)).init(x, self.moves, self.finest)
        solved = drive(self.xp, search, self.measure, (state, sample))[0].solved
        self.spent += solved.measurements.sum() * each
        self._raise_if(solved.faulty, x)
        return solved

    def from_each(self, sample: FixedSample, starts: Array, lengths: Array, runs: Float) -> Solved:
        """By start and member, on the same noise. Every gain is over the first start."""
        chex.assert_shape(starts, (None, self.kernel.dimension))
        count = sample.shape[0]
        start, member = np.divmod(np.arange(len(starts) * count), count)
        sample = sample._replace(thetas=trees.take(sample.thetas, member), streams=member)
        solved = self.solve(sample, starts[start], lengths, runs)
        solved = jax.tree.map(lambda v: v.reshape(len(starts), count, *v.shape[1:]), solved)
        costs = solved.values[..., 0]
        return solved._replace(gain=solved.gain[0] + (costs[0] - costs))

    def best(self, sample: FixedSample, starts: Array, lengths: Array, runs: Float) -> Solved:
        """Each member's best decision from any of the starts, and its gain over the first."""
        xp, solved = self.xp, self.from_each(sample, starts, lengths, runs)
        costs, breaches = solved.values[..., 0], xp.maximum(solved.values[..., 1:], 0).sum(-1)
        rounding = _MET * xp.abs(solved.values[..., 1:] + self.measure.bounds[1:]).sum(-1).max(0)
        best = xp.where(breaches <= breaches.min(0) + rounding, costs, np.inf).argmin(0)
        return trees.take(solved, (best, np.arange(sample.shape[0])))

    def affordable(self, runs: Float, starts: int) -> Float:
        """The runs in one measurement of all members, if `runs` must solve and score them twice."""
        return runs / (starts * self.measurements * 2 / 3 + 2)

    def _each(self, sample: FixedSample, x: Array) -> Array:
        return self.xp.real(x) + self.xp.zeros((sample.shape[0], 1))

    def _raise_if(self, faulty: Bool, x: Array) -> None:
        if not self.xp.traced and faulty:
            where = trees.unravel(self.kernel.like, np.atleast_2d(x)[0])
            raise faults.explain(self.kernel.estimator, self.kernel.fault, where)


def around(
    key: chex.PRNGKey,
    estimator: Pathwise,
    x: PyTree,
    posterior: Posterior,
    constraint: Constraint,
    jumps: Bool,
    others: PyTree = None,
) -> tuple[Kernel, Region, Array]:
    """The kernel, set and start for members near `x`. It has gradients only if they are right."""
    if trees.size(x) > _LARGEST:
        raise ValueError(f"Regret and savings serve at most {_LARGEST} coordinates. Use fewer.")
    smooth = type(estimator) is Pathwise and not (jumps or constraint.integer_mask(x).any())
    smooth = smooth and estimator.traits(key, x, posterior.theta_shape()).differentiable
    inputs = (
        estimator.cost_only(),
        key,
        x,
        posterior.theta_shape(),
        None,
        (posterior, constraint, others),
    )
    kernel = Kernel(*inputs, gradient=smooth, fixed=constraint.fixed_mask(x))
    with kernel.xp.context():
        region = Region(kernel.xp, constraint, x)
        return kernel, region, candidates.rounded(region, region.project(trees.ravel(x, kernel.xp)))


def first_lengths(region: Region, x: Array, scatter: Float = np.nan) -> Array:
    """First steps: `scatter` where it is known, or else from the decision or its bounds."""
    xp, (low, high) = region.xp, region.constraint.bounds(region.like)
    room = xp.finite(xp.real(high - low)) * _OF_RANGE
    sizes = xp.maximum(candidates.sizes(region, x) * ((x != 0) | (room == 0)), room)
    lengths = xp.where(scatter > 0, scatter, sizes * _OF_SIZE)
    return lengths if region.separable else xp.full_like(lengths, lengths.mean())
