"""The public names, in one place. The package loads them on first use."""

from brojax.analysis.compare import Comparison, compare
from brojax.analysis.costs import expected_costs
from brojax.analysis.evaluate import evaluate, evaluate_gradient, true_cost_interval
from brojax.analysis.worth import value_of_data, value_of_information
from brojax.base.status import Status
from brojax.posteriors import Posterior, best_fit, nuts, variational
from brojax.risks import (
    CVaR,
    Limit,
    Mean,
    MeanVariance,
    Outcomes,
    Regret,
    Risk,
    VaR,
    WorstCase,
    risk_gradient,
)
from brojax.search.schedule import Schedule
from brojax.search.step_rule import autostep
from brojax.sets import Ball, Box, Linear, Simplex, project
from brojax.simulation.devices import batch
from brojax.simulation.errors import SimulationError
from brojax.simulation.estimators import Differences, LikelihoodRatio
from brojax.simulation.external import External
from brojax.simulation.fixed_sample import fixed_sample
from brojax.simulation.grid import nested_value_and_grad
from brojax.solve.checks.gradient import check_gradient
from brojax.solve.each import Decisions, minimize_each
from brojax.solve.minimize import minimize
from brojax.solve.results import Estimate, Result
from brojax.solve.storage import load, save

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
    "expected_costs",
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
