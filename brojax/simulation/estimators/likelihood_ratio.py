"""The likelihood ratio gradient, for costs that the decision moves through discrete draws."""

import chex
import jax
import jax.numpy as jnp

from brojax.base import labels, trees
from brojax.base.arrays import Array, Backend
from brojax.base.trees import PyTree
from brojax.simulation import program
from brojax.simulation.estimators.pathwise import (
    Pathwise,
    as_scalar,
    over_tile,
    slope_only,
    value_and_slopes,
)


class LikelihoodRatio(Pathwise):
    """Wrap a simulator that returns `(cost, log_prob)`, to use the likelihood ratio gradient.

    `log_prob` is the log-probability, as a function of `x`, of the run's discrete draws. Hold
    any continuous draw that it covers fixed with `jax.lax.stop_gradient`. The cost's own slope
    is added to the score, and the other runs of the same scenario serve as the baseline.

    >>> def sale(key, price, theta):
    ...     chance = jnp.exp(-theta * price)
    ...     sold = jax.random.bernoulli(key, chance)
    ...     return -price * sold, jax.scipy.stats.bernoulli.logpmf(sold, chance)
    >>> bx.check_gradient(key, bx.LikelihoodRatio(sale), 2.0, 0.3).ok
    True
    """

    def __call__(self, key: chex.PRNGKey, x: PyTree, theta: PyTree) -> jax.Array:
        values, log_prob = self._pair(labels.call(self.simulate, key, x, theta), x)
        cost = values[0]
        return cost + jax.lax.stop_gradient(cost) * slope_only(log_prob)

    def tile_costs(self, keys: jax.Array, x: PyTree, thetas: PyTree) -> jax.Array:
        run = program.accelerated(self.simulate)

        def one(key: chex.PRNGKey, theta: PyTree) -> tuple[jax.Array, jax.Array]:
            values, log_prob = self._pair(run(key, x, theta), x)
            return values[0], log_prob

        costs, log_probs = over_tile(one, keys, thetas)
        fixed, runs = jax.lax.stop_gradient(costs), len(keys)
        # This is each cost less the mean of the other runs, which is independent of it.
        advantage = (fixed - fixed.mean(0)) * runs / (runs - 1) if runs > 1 else fixed
        return costs + advantage * slope_only(log_probs)

    def row(
        self, key: chex.PRNGKey, point: jax.Array, like: PyTree, theta: PyTree, forward: bool
    ) -> jax.Array:
        """Each output's value, its gradient with no baseline, and the score for `combine`."""
        run = program.accelerated(self.simulate)
        (values, _), (slopes, scores) = value_and_slopes(
            lambda point: self._pair(run(key, trees.unravel(like, point), theta), like),
            point,
            forward,
        )
        scores = jnp.broadcast_to(scores, slopes.shape)
        return jnp.column_stack([values, slopes + values[:, None] * scores, scores])

    def _pair(self, result: PyTree, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The outputs wanted and the log-probability, from what the simulator returned."""
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError("Under LikelihoodRatio the simulator must return (cost, log_prob).")
        return self._values(result[0], x), as_scalar(jnp.sum(result[1]), x, "log_prob")

    def outputs_of(self, result: PyTree, x: PyTree) -> jax.Array:
        return self._pair(result, x)[0]

    def columns(self, dimension: int) -> int:
        return 1 + 2 * dimension

    def for_outcomes(self, single: bool) -> Pathwise:
        if single:
            raise ValueError("LikelihoodRatio does not serve Outcomes. Use Differences instead.")
        return self

    def combine(self, xp: Backend, rows: Array, baselines: Array) -> Array:
        slopes, scores = xp.split(rows[..., 1:], 2, -1)
        return xp.concatenate([rows[..., :1], slopes - baselines[..., None] * scores], -1)
