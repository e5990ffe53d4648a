"""Names for the types of arguments, to annotate code that calls brojax."""

from brojax.base.trees import PyTree
from brojax.posteriors import PosteriorLike
from brojax.risks import RiskLike
from brojax.sets import ConstraintLike
from brojax.simulation.program import Simulator

__all__ = ["ConstraintLike", "PosteriorLike", "PyTree", "RiskLike", "Simulator"]
