"""Turning the risks that a user gave into those that are estimated."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from brojax.base.functions import current
from brojax.base.trees import PyTree
from brojax.risks.measures import (
    FunctionRisk,
    Mean,
    Outcomes,
    Regret,
    Risk,
    Terms,
    WeightedSum,
    has_term,
    scaled_terms,
    terms_of,
)

_TRACED_LOSSES = 8  # Any length shows a change in a risk's code, and a short one traces quickly.


def current_risks(tree: PyTree, length: int = _TRACED_LOSSES) -> PyTree:
    """The tree with users' own risks as they are now, found by tracing them on so many losses."""

    def is_users(node: object) -> bool:
        is_subclass = isinstance(node, Risk) and type(node).__module__ != Risk.__module__
        return is_subclass or isinstance(node, FunctionRisk)

    return current(tree, jax.ShapeDtypeStruct((length,), jnp.result_type(float)), chosen=is_users)


def is_linear(risk: Risk) -> bool:
    """Whether the risk is a plain average, which inner noise cannot bias."""
    return all(type(term) is Mean for _, term in terms_of(risk))


def of_outcomes(risks: Sequence[Risk]) -> tuple[tuple[Risk, ...], bool]:
    """The risks without `Outcomes`, and whether they are to be taken over single runs."""
    if not any(has_term(risk, Outcomes) for risk in risks):
        return tuple(risks), False
    return tuple(map(_without_outcomes, risks)), True


def _without_outcomes(risk: Risk) -> Risk:
    terms: Terms = ()
    for weight, term in terms_of(risk):
        if not isinstance(term, Outcomes | Mean):
            raise ValueError(
                f"Outcomes cannot be combined with {term}, which needs many runs for each θ. Use "
                f"Mean() or Outcomes({term}) in its place."
            )
        terms += scaled_terms(weight, term.risk if isinstance(term, Outcomes) else term)
    return WeightedSum(terms)


def without_regret(risk: Risk) -> Risk:
    """The risk that is to be taken of the regret."""
    terms: Terms = ()
    for weight, term in terms_of(risk):
        if not isinstance(term, Regret):
            raise ValueError(f"Regret cannot be blended with {term}. Put the blend inside Regret.")
        terms += scaled_terms(weight, term.risk)
    return WeightedSum(terms)
