"""What a sample says: an estimate, its error, and where that error comes from."""

from typing import NamedTuple

import numpy as np

from brojax.base.arrays import Array, Backend, Int

# A few replicates can put a part of a variance at zero by chance. It is taken to be at least this
# share of the rest, so that no plan starves it.
LEAST_PART = 1 / 16
_LEAST_BIAS = 0.05  # Of the jackknife's correction, the share that is always counted as left.


class Statistics(NamedTuple):
    """The first axis has the outputs. The last has an output's risk, and then its gradient."""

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
    tied: Array  # One if most scenarios tie with another, as shares of few runs do.

    @classmethod
    def blank(cls, xp: Backend, outputs: int, replicates: int, columns: int) -> "Statistics":
        """Zeros of the right shapes, for a loop to start from."""
        row, table = xp.zeros((outputs, columns)), xp.zeros((outputs, replicates, columns))
        number = xp.zeros(outputs)
        return cls(row, table, row, table, row, row, row, row, row, row, *[number] * 4)

    def inner_bias(self, xp: Backend, noise: Array) -> Array:
        """The bias that the jackknife over runs would leave under this reordering noise.

        With normal values, a tail risk's excess over the mean is a multiple of their standard
        deviation, and its gradient is the same multiple of a covariance over that deviation.
        """
        between = self.between[..., None]
        seen = xp.sqrt(between + self.reordering[..., :1])
        multiple = xp.ratio(self.excess[..., :1], seen)

        def excess(times: int) -> Array:
            covariance = self.excess * seen + multiple * (times * noise - self.reordering)
            return xp.ratio(covariance, xp.sqrt(between + times * noise[..., :1]))

        return 2 * excess(1) - excess(2) - excess(0)


class Weighed(NamedTuple):
    """A measured sample, by output, replicate and scenario, and then by column."""

    means: Array
    noise: Array  # Half the difference between the means of the two halves of the runs.
    masses: Array
    weights: Array  # The risk's.
    contrast: Array  # Half the difference between the weights of the two sides.
    signs: Array  # Random.


def analyze(
    xp: Backend, sample: Weighed, estimates: Array, outer_bias: Array, count: Int, biased: bool
) -> Statistics:
    """From the first `count` replicates' estimates.

    Args:
        outer_bias: What the jackknife over scenarios added to each.
        biased: Whether the jackknife can leave any bias in this risk.
    """
    means, noise, masses, weights, contrast, signs = sample
    used = xp.arange(means.shape[1])[:, None] < count
    count, summed = xp.real(count), xp.vecmat
    sizes = xp.ratio(xp.abs(weights), xp.abs(weights).sum(-1, keepdims=True))

    def mean(values: Array) -> Array:
        return xp.where(used, values, 0).sum(1) / count

    def typical(values: Array) -> Array:
        return mean(values.sum(-1, keepdims=True))[:, 0]

    def centred(table: Array, weights: Array) -> Array:
        return table - summed(weights, table)[..., None, :]

    estimate = estimates[:, 0] + mean(estimates - estimates[:, :1])
    away, unshared = centred(means, masses), centred(noise, sizes)
    support = 1 / xp.maximum(typical(sizes**2), 1e-9)  # Kish's effective size.
    reordering = mean(summed(sizes * unshared[..., 0], unshared))
    # A variance from the mean absolute deviation, which long tails do not inflate.
    spread = typical(masses * xp.abs(away[..., 0])) ** 2 * (np.pi / 2)
    sound = xp.isfinite(means).all((1, 2, 3)) & xp.isfinite(estimate).all(1)
    found = Statistics(
        estimate=xp.where(sound[:, None], estimate, np.nan),
        deviations=xp.where(used, estimates - estimate[:, None], 0) / xp.sqrt(count * (count - 1)),
        # A correction of order 1/k, for k scenarios in the tail, leaves one of order 1/k².
        bias=mean(outer_bias) * xp.clip(2 / support, _LEAST_BIAS, 1)[:, None] * biased,
        scatter=xp.where(used, summed(weights * signs, centred(means, sizes)), 0)
        * xp.sqrt(support / count)[:, None, None],
        inner=mean(summed(weights, noise) ** 2) / count,
        unshared=mean(summed(weights**2, noise**2)) / count,
        outer=mean(summed(contrast, away) ** 2 - summed(contrast, noise) ** 2) / count,
        excess=mean(summed(weights, away)) * biased,
        noise=mean(summed(sizes * noise[..., 0], noise)),
        reordering=reordering,
        between=xp.maximum(spread - reordering[:, 0], reordering[:, 0] * LEAST_PART),
        support=support,
        tied=0 * support,
        share=1 / xp.maximum(typical(xp.ratio(sizes**2, masses)), 1),
    )
    return found._replace(bias=found.inner_bias(xp, reordering) - found.bias)
