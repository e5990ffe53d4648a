"""Standard errors and 95% intervals from independent replicates."""

from typing import Any

import numpy as np
import scipy.special

from brojax.base.arrays import Array


def student(freedom: Any, most: int = 0, xp: Any = np) -> Array:
    """The standard errors in half of a 95% interval. Traced degrees of freedom are below `most`."""
    if not most:
        return scipy.special.stdtrit(freedom, 0.975)
    return xp.asarray(student(np.arange(most)))[freedom]
