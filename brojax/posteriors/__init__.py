"""What is known about θ: draws and their weights, fits by NumPyro, and diagnostics."""

from brojax.posteriors.inference import best_fit, nuts, variational
from brojax.posteriors.models import Model
from brojax.posteriors.posterior import Posterior, PosteriorLike, as_posterior

__all__ = ["Model", "Posterior", "PosteriorLike", "as_posterior", "best_fit", "nuts", "variational"]
