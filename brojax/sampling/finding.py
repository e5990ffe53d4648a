"""What a sample says: an estimate, its error, and where that error comes from."""

from typing import Any, NamedTuple

import numpy as np

from brojax.arrays import Array, Host


class Finding(NamedTuple):
    """The last axis has the risk, and then its gradient."""

    estimate: Array  # NaN if any run was not finite.
    deviations: Array  # Of the replicates, scaled so that their squares sum to its variance.
    bias: Array  # What the jackknife leaves.
    scatter: Array  # Like `deviations`, for a single scenario.
    inner: Array  # The variance due to the runs.
    unshared: Array  # The same, if each scenario had noise of its own.
    outer: Array  # The variance due to the scenarios.
    excess: Array  # Over the mean, where noise can bias that.
    noise: Array  # A scenario's noise, as its covariance with the value's.
    reordering: Array  # The same for the part that differs among scenarios.
    between: Array  # The variance of the scenarios' true values.
    support: Array  # How many of a replicate's scenarios the risk effectively rests on.
    share: Array  # What share of the posterior it rests on.
    lumpy: Array  # Whether most scenarios tie with another, as shares of few runs do.
    context: Any = None  # Under limits, what it was combined from.

    @classmethod
    def blank(cls, xp: Host, replicates: int, columns: int) -> "Finding":
        """Zeros of the right shapes, for a loop to start from."""
        row, table, number = xp.zeros(columns), xp.zeros((replicates, columns)), xp.zeros(())
        rest: Any = *[row] * 6, number, number, number, number > 0
        return cls(row, table, row, table, *rest)

    def replicates(self, count: Any) -> Array:
        """The estimates of the `count` replicates that it was made from."""
        return self.estimate + self.deviations * (count * (count - 1)) ** 0.5

    def inner_bias(self, xp: Host, noise: Array) -> Array:
        """The bias that the jackknife over runs would leave under this reordering noise.

        With normal values, a tail risk's excess over the mean is a multiple of their standard
        deviation, and its gradient is the same multiple of a covariance over that deviation.
        """
        seen = xp.sqrt(self.between + self.reordering[0])
        multiple = xp.ratio(self.excess[0], seen)

        def excess(times: int) -> Array:
            covariance = self.excess * seen + multiple * (times * noise - self.reordering)
            return xp.ratio(covariance, xp.sqrt(self.between + times * noise[..., :1]))

        return 2 * excess(1) - excess(2) - excess(0)


class Cells(NamedTuple):
    """A measured sample. Each array is indexed by replicate and scenario, and then by column."""

    means: Array
    noise: Array  # Half the difference between the means of the two halves of the runs.
    masses: Array
    weights: Array  # The risk's.
    contrast: Array  # Half the difference between the weights of the two sides.
    signs: Array  # Random.


def summed(weights: Array, table: Array) -> Array:
    """Each replicate's weighted sum over scenarios."""
    return (weights[:, None] @ table)[:, 0]


def analyze(
    xp: Host, cells: Cells, estimates: Array, outer_bias: Array, count: Array, biased: bool
) -> Finding:
    """The finding from the first `count` replicates' estimates.

    Args:
        outer_bias: What the jackknife over scenarios added to each.
        biased: Whether the jackknife can leave any bias in this risk.
    """
    means, noise, masses, weights, contrast, signs = cells
    used, count = xp.arange(len(means))[:, None] < count, xp.real(count)
    sizes = xp.ratio(xp.abs(weights), xp.abs(weights).sum(1, keepdims=True))

    def mean(values: Array) -> Array:
        return xp.where(used, values.reshape(len(used), -1), 0).sum(0) / count

    def centred(table: Array, weights: Array) -> Array:
        return table - summed(weights, table)[:, None]

    estimate, away = estimates[0] + mean(estimates - estimates[0]), centred(means, masses)
    support = 1 / xp.maximum(mean((sizes**2).sum(1))[0], 1e-9)
    own = centred(noise, sizes)
    reordering = mean(summed(sizes * own[..., 0], own))
    spread = mean(summed(masses, xp.abs(away[..., :1])))[0] ** 2 * (
        np.pi / 2
    )  # Despite long tails.
    finding = Finding(
        estimate=xp.where(xp.isfinite(means).all() & xp.isfinite(estimate).all(), estimate, np.nan),
        deviations=xp.where(used, estimates - estimate, 0) / xp.sqrt(count * (count - 1)),
        bias=mean(outer_bias) * xp.clip(2 / support, 0.05, 1) * biased,
        scatter=xp.where(used, summed(weights * signs, centred(means, sizes)), 0)
        * xp.sqrt(support / count),
        inner=mean(summed(weights, noise) ** 2) / count,
        unshared=mean(summed(weights**2, noise**2)) / count,
        outer=mean(summed(contrast, away) ** 2 - summed(contrast, noise) ** 2) / count,
        excess=mean(summed(weights, away)) * biased,
        noise=mean(summed(sizes * noise[..., 0], noise)),
        reordering=reordering,
        between=xp.maximum(spread - reordering[0], reordering[0] / 16),
        support=support,
        lumpy=np.False_,
        share=1 / xp.maximum(mean(xp.ratio(sizes**2, masses).sum(1))[0], 1),
    )
    inner_bias = finding.inner_bias(xp, reordering)
    return finding._replace(bias=inner_bias - finding.bias)
