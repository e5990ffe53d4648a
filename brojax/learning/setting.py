"""A simulator and a set, made ready for a crowd of small solves around one decision."""

from typing import Any

import jax
import numpy as np

from brojax import trees
from brojax.arrays import Host
from brojax.constraints import ConstraintLike, as_constraint
from brojax.learning.crowd import Crowd, Members
from brojax.learning.futures import Futures
from brojax.posterior import Posterior
from brojax.risks import Risk
from brojax.sampling.scenarios import Source, z_code
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.kernel import Kernel
from brojax.simulation.program import Simulator
from brojax.solver import candidates
from brojax.solver.step import Region
from brojax.trees import PyTree

_LARGEST = 256


class Setting:
    """Uses gradients only where they are known to be right.

    Args:
        jumps: Whether the pathwise gradient is in doubt.
    """

    def __init__(
        self,
        key: jax.Array,
        simulate: Simulator,
        x: PyTree,
        posterior: Posterior,
        constraint: ConstraintLike,
        jumps: Any,
    ) -> None:
        estimator, constraint = as_estimator(simulate), as_constraint(constraint)
        if trees.size(x) > _LARGEST:
            raise ValueError(f"Regret and savings serve at most {_LARGEST} coordinates. Use fewer.")
        self.region = Region(Host(), constraint, x).within(constraint._polyhedron(x))
        smooth = type(estimator) is Pathwise and not (jumps or self.region.whole.any())
        inputs = estimator._cost_only(), key, x, posterior._shape()
        self.kernel = Kernel(*inputs, gradient=smooth, fixed=constraint._fixed(x))
        self.source = Source(self.kernel, posterior, ordered=True)
        with Host().context():
            self.point = candidates.rounded(self.region, self.region.project(trees.ravel(x, np)))

    def crowd(self, risk: Risk) -> Crowd:
        """For members under this risk."""
        return Crowd(self.kernel, self.region, risk)

    def futures(self, crowd: Crowd, runs: int) -> Futures:
        """If `runs` allow, the draws are ordered by the gradient, which moves the decision."""
        futures = Futures(self.source)
        if self.kernel.gradient and futures.count <= runs // 8:
            everyone = Members(trees.take(futures.thetas, None), 1, 2**31 - 1)
            with Host().context():
                slopes = np.nan_to_num(crowd.table(everyone, self.point[None], np.arange(1), True))
                slopes = (slopes[0] - slopes[0].mean(0))[:, 1:] * self.lengths()
                order = z_code(Host(), slopes @ np.linalg.eigh(slopes.T @ slopes)[1][:, :-4:-1])
            futures.thetas = trees.take(futures.thetas, np.argsort(order, stable=True))
        return futures

    def lengths(self, scatter: Any = np.nan) -> np.ndarray:
        """First steps: `scatter` where it is known, or else from the decision or its bounds."""
        low, high = self.region.constraint._bounds(self.region.like)
        sizes = np.abs(self.region.sizes(self.point))
        sizes = np.where(np.isfinite(high - low), np.maximum(sizes, (high - low) / 64), sizes)
        lengths = np.where(scatter > 0, scatter, np.where(sizes > 0, sizes / 4, 1))
        return lengths if self.region.separable else np.full_like(lengths, lengths.mean())
