"""Risk measures, limits on them, and their Optax transform."""

from brojax.risks.limits import Limit, LimitRow, Output, as_limit_rows, for_entries
from brojax.risks.measures import (
    CVaR,
    FunctionRisk,
    Mean,
    MeanVariance,
    Outcomes,
    Regret,
    Risk,
    RiskLike,
    VaR,
    WeightedSum,
    WorstCase,
    as_risk,
    has_term,
    terms_of,
)
from brojax.risks.prepare import current_risks, is_linear, of_outcomes, without_regret
from brojax.risks.transform import RiskGradientState, risk_gradient

__all__ = [
    "CVaR",
    "FunctionRisk",
    "Limit",
    "LimitRow",
    "Mean",
    "MeanVariance",
    "Outcomes",
    "Output",
    "Regret",
    "Risk",
    "RiskGradientState",
    "RiskLike",
    "VaR",
    "WeightedSum",
    "WorstCase",
    "as_limit_rows",
    "as_risk",
    "current_risks",
    "for_entries",
    "has_term",
    "is_linear",
    "of_outcomes",
    "risk_gradient",
    "terms_of",
    "without_regret",
]
