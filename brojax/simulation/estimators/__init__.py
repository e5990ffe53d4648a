"""Estimators of the gradient of the expected cost for one θ. `Pathwise` is their base class."""

from brojax.simulation.estimators.differences import PROBED, Differences, with_differences
from brojax.simulation.estimators.likelihood_ratio import LikelihoodRatio
from brojax.simulation.estimators.pathwise import Pathwise, as_estimator

__all__ = [
    "PROBED",
    "Differences",
    "LikelihoodRatio",
    "Pathwise",
    "as_estimator",
    "with_differences",
]
