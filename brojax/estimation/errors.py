"""Standard errors and 95% intervals, which all come from independent replicates."""

import numpy as np
import scipy.special

from brojax.base.arrays import Array, Backend, Int

# In standard errors. `LIKELY` is the usual two. `SURE` is high because a few replicates estimate
# the errors, and a search tests often. What is `UNMISTAKABLE` is told to the user.
LIKELY, SURE, UNMISTAKABLE = 2, 4, 10
# In machine epsilons of a value: what rounding can do to a mean of runs, and to the change between
# two decisions, which also carries the rounding of the decisions themselves.
ROUNDING, CHANGE_ROUNDING = 4, 16
_UPPER_END = 0.975  # The quantile that ends a 95% interval.


def student(freedom: int) -> float:
    """The number of standard errors in half of a 95% interval: Student's t."""
    return scipy.special.stdtrit(freedom, _UPPER_END)


def critical_value(xp: Backend, replicates: Int, most: int) -> Array:
    """`student` for a number of replicates that may be traced, and is at most `most`."""
    return xp.asarray(scipy.special.stdtrit(np.arange(most), _UPPER_END))[replicates - 1]


def standard_error(replicates: Array, axis: int = -1) -> Array:
    """The standard error of the replicates' mean."""
    return replicates.std(axis, ddof=1) / replicates.shape[axis] ** 0.5


def half_width(replicates: Array, axis: int = -1) -> Array:
    """Half of the 95% interval for the replicates' mean."""
    count = replicates.shape[axis]
    return student(count - 1) * replicates.std(axis, ddof=1) / count**0.5
