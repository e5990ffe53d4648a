"""The public names, in one place. The package loads them on first use."""

from brojax.analysis.compare import Comparison, compare
from brojax.analysis.evaluate import evaluate, evaluate_gradient, true_cost_interval
from brojax.analysis.worth import value_of_data, value_of_information
from brojax.checks.gradient import check_gradient
from brojax.constraints import Ball, Box, Simplex
from brojax.inference import best_fit, nuts, variational
from brojax.intersections import Linear
from brojax.limits import Limit
from brojax.posterior import Posterior
from brojax.results import Estimate, Result, SimulationError, Status
from brojax.risks import CVaR, Mean, MeanVariance, Outcomes, Regret, Risk, VaR, WorstCase
from brojax.search.schedule import Schedule
from brojax.simulation.devices import batch
from brojax.simulation.estimators import Differences, LikelihoodRatio
from brojax.simulation.external import External
from brojax.simulation.fixed_sample import fixed_sample
from brojax.simulation.grid import nested_value_and_grad
from brojax.solve.each import Decisions, minimize_each
from brojax.solve.minimize import minimize
from brojax.step_rule import autostep
from brojax.storage import load, save
from brojax.transforms import project, risk_gradient

__all__ = [
    "Ball",
    "Box",
    "CVaR",
    "Comparison",
    "Decisions",
    "Differences",
    "Estimate",
    "External",
    "LikelihoodRatio",
    "Limit",
    "Linear",
    "Mean",
    "MeanVariance",
    "Outcomes",
    "Posterior",
    "Regret",
    "Result",
    "Risk",
    "Schedule",
    "Simplex",
    "SimulationError",
    "Status",
    "VaR",
    "WorstCase",
    "autostep",
    "batch",
    "best_fit",
    "check_gradient",
    "compare",
    "evaluate",
    "evaluate_gradient",
    "fixed_sample",
    "load",
    "minimize",
    "minimize_each",
    "nested_value_and_grad",
    "nuts",
    "project",
    "risk_gradient",
    "save",
    "true_cost_interval",
    "value_of_data",
    "value_of_information",
    "variational",
]
