"""Thousands of small solves at once, for regret, the value of information, groups and windows.

Each member has its own scenarios and noise, which stay fixed, so its risk is an ordinary function
of its decision.
"""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import numpy as np

from brojax.base import trees
from brojax.base.arrays import Array
from brojax.base.trees import PyTree
from brojax.estimation.measure import Request
from brojax.estimation.plain import FixedMeasure, FixedSample
from brojax.posteriors import Posterior
from brojax.risks import LimitRow, Risk, is_linear, of_outcomes
from brojax.search import candidates
from brojax.search.members import Compass, Descent, Enumeration, Solved, compass_moves
from brojax.sets import Constraint, Region
from brojax.simulation import faults
from brojax.simulation.estimators import Pathwise
from brojax.simulation.kernel import Kernel
from brojax.solve.driver import drive

_OPTIONS = 64  # The most that each member tries in full.
_LARGEST = 256  # Coordinates. Each member holds a Hessian.


class Members:
    """Scores and solves members under one risk. With no gradient it searches by compass.

    Attributes:
        measurements: About the most that a member needs from a good start.
        spent: The runs so far.
    """

    def __init__(
        self,
        kernel: Kernel,
        region: Region,
        risk: Risk,
        sides: Sequence[LimitRow] = (),
        shared: bool | None = None,
    ) -> None:
        self.kernel, self.xp, self.region, self.spent = kernel, kernel.xp, region, 0
        if shared is None:
            shared = not (of_outcomes([risk])[1] or is_linear(risk))
        self.measure, self.shared = FixedMeasure(kernel, risk, sides, shared), shared
        self.moves, self.finest = compass_moves(region), 1 / 32
        size = kernel.dimension
        self.measurements = min(9 + 3 * size, 60) if kernel.gradient else 18 * len(self.moves)
        self.options = (
            candidates.options(region, np.zeros(size), _OPTIONS) if region.integer.all() else None
        )
        if self.options is not None:  # Callers count on two thirds of this.
            self.measurements = 3 * (2 + len(self.options)) // 2

    def table(self, sample: FixedSample, x: Array) -> Array:
        """The mean cost and gradient of each member's scenarios."""
        self.spent += sample.shape[0] * sample.shape[1] * sample.runs
        return self.measure.table(sample, self._each(sample, x), np.arange(sample.shape[0]))[
            :, :, 0
        ]

    def score(self, sample: FixedSample, x: Array) -> Array:
        """Each member's risk. Outside a trace, a NaN is a fault."""
        self.spent += sample.shape[0] * sample.shape[1] * sample.runs
        values = self.measure(sample, Request(self._each(sample, x)))[1][:, 0, 0]
        self._raise_if(self.xp.isnan(values).any(), x)
        return values

    def solve(
        self, sample: FixedSample, start: Array, lengths: Array, runs: Any, most: int | None = None
    ) -> Solved:
        """Descend on at most `runs` runs in all, and `most` measurements of any one member."""
        each, x = sample.shape[1] * sample.runs, self._each(sample, start)
        settings = (
            self.region,
            self.measure.bounds,
            lengths,
            most or 8 * self.measurements,
            runs / each,
        )
        search: Descent | Compass | Enumeration
        if self.kernel.gradient:
            state = (search := Descent(*settings)).init(x)
        elif self.options is not None and (1 + len(self.options)) * len(x) * each <= runs:
            state = (search := Enumeration(*settings)).init(x, self.options)
        else:
            state = (search := Compass(*settings)).init(x, self.moves, self.finest)
        solved = drive(self.xp, search, self.measure, (state, sample))[0].solved
        self.spent += solved.measurements.sum() * each
        self._raise_if(solved.faulty, x)
        return solved

    def from_each(self, sample: FixedSample, starts: Array, lengths: Array, runs: Any) -> Solved:
        """By start and member, on the same noise. Every gain is over the first start."""
        chex.assert_shape(starts, (None, self.kernel.dimension))
        count = sample.shape[0]
        start, member = np.divmod(np.arange(len(starts) * count), count)
        sample = sample._replace(thetas=trees.take(sample.thetas, member), streams=member)
        solved = self.solve(sample, starts[start], lengths, runs)
        solved = jax.tree.map(lambda v: v.reshape(len(starts), count, *v.shape[1:]), solved)
        costs = solved.values[..., 0]
        return solved._replace(gain=solved.gain[0] + (costs[0] - costs))

    def best(self, sample: FixedSample, starts: Array, lengths: Array, runs: Any) -> Solved:
        """Each member's best decision from any of the starts, and its gain over the first."""
        xp, solved = self.xp, self.from_each(sample, starts, lengths, runs)
        costs, breaches = solved.values[..., 0], xp.maximum(solved.values[..., 1:], 0).sum(-1)
        rounding = 1e-4 * xp.abs(solved.values[..., 1:] + self.measure.bounds[1:]).sum(-1).max(0)
        best = xp.where(breaches <= breaches.min(0) + rounding, costs, np.inf).argmin(0)
        return trees.take(solved, (best, np.arange(sample.shape[0])))

    def _each(self, sample: FixedSample, x: Array) -> Array:
        return self.xp.real(x) + self.xp.zeros((sample.shape[0], 1))

    def _raise_if(self, faulty: Any, x: Array) -> None:
        if not self.xp.traced and faulty:
            where = trees.unravel(self.kernel.like, np.atleast_2d(x)[0])
            raise faults.explain(self.kernel.estimator, self.kernel.fault, where)


def around(
    key: chex.PRNGKey,
    estimator: Pathwise,
    x: PyTree,
    posterior: Posterior,
    constraint: Constraint,
    jumps: Any,
    others: Any = None,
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


def first_lengths(region: Region, x: Array, scatter: Any = np.nan) -> Array:
    """First steps: `scatter` where it is known, or else from the decision or its bounds."""
    xp, (low, high) = region.xp, region.constraint.bounds(region.like)
    room = xp.finite(xp.real(high - low)) / 64
    sizes = xp.maximum(candidates.sizes(region, x) * ((x != 0) | (room == 0)), room)
    lengths = xp.where(scatter > 0, scatter, sizes / 4)
    return lengths if region.separable else xp.full_like(lengths, lengths.mean())
