"""The risk of a decision, its gradient, and the true expected cost, each with an interval."""

import warnings
from collections.abc import Mapping

import chex
import jax.numpy as jnp
from jax.scipy.special import ndtri

from brojax.analysis.scoring import score
from brojax.base import trees
from brojax.base.trees import PyTree
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import (
    FunctionRisk,
    Limit,
    Mean,
    MeanVariance,
    Outcomes,
    Regret,
    RiskLike,
    WorstCase,
    as_risk,
    has_term,
)
from brojax.sets import ConstraintLike
from brojax.simulation.devices import Devices
from brojax.simulation.estimators import Differences, as_estimator
from brojax.simulation.program import Simulator
from brojax.solve.checks.gradient import check_gradient
from brojax.solve.results import Estimate

# Normal scores that stand for the limit. They give a risk's shift to three digits.
_SCORES = 20_000


def evaluate(
    key: chex.PRNGKey,
    simulate: Simulator,
    x: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    *,
    budget: int | None = None,
    baseline: PyTree = None,
    shared_noise: bool | None = None,
    devices: Devices = None,
    output: str = "cost",
    constraint: ConstraintLike = None,
    limits: Mapping[str, Limit] | None = None,
    starts: int = 1,
) -> Estimate:
    """The risk of decision `x` on fresh samples, with a 95% interval that allows for inner bias.

    The interval is for the risk over the posterior as given, whose draws are taken as exact.
    It works under `jit` and `vmap`, where a NaN from the simulator gives a NaN value.

    Args:
        budget: Simulator runs, never exceeded. By default two million for each decision, or as
            few as 65,536 if the simulator is a long one.
        baseline: Another decision. The result is then the risk of `x` less that of `baseline`,
            under common random numbers.
        shared_noise: As in `minimize`.
        devices: Devices to spread the runs over.
        output: Which of the simulator's outputs to score, if it returns a dict. An array's
            entries are scored one by one.
        constraint, limits, starts: For `Regret`, how each θ's best decision is found, as in
            `minimize`.

    >>> def cost(key, x, theta):
    ...     return x * theta + jax.random.normal(key)
    >>> estimate = bx.evaluate(key, cost, 1.0, bx.Posterior(jnp.arange(5.0)), bx.CVaR(0.75))
    >>> print(f"{estimate.value:.1f}")
    3.8
    """
    decisions = [x] if baseline is None else [baseline, x]
    risks, differences = score(
        key,
        simulate,
        decisions,
        posterior,
        risk,
        budget,
        shared_noise=shared_noise,
        devices=devices,
        output=output,
        constraint=constraint,
        limits=limits,
        starts=starts,
    )
    return (differences or risks)[0]


def evaluate_gradient(
    key: chex.PRNGKey,
    simulate: Simulator,
    x: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    *,
    budget: int | None = None,
    shared_noise: bool | None = None,
    devices: Devices = None,
) -> Estimate:
    """The gradient of the risk at `x`, with a batch-means 95% interval for each coordinate.

    With `VaR` this is a quantile sensitivity. The arguments are those of `evaluate`. With no
    budget and outside `jit`, it warns if `check_gradient` fails at one draw of θ.

    >>> def cost(key, x, theta):
    ...     return x * (theta + jax.random.normal(key))
    >>> slope = bx.evaluate_gradient(key, cost, 2.0, dist.Normal(0.0, 1.0), bx.VaR(0.9))
    >>> print(f"{slope.value:.1f}")
    1.3
    """
    estimator, posterior = as_estimator(simulate), as_posterior(posterior)
    [slope], _ = score(
        key,
        estimator,
        [x],
        posterior,
        risk,
        budget,
        shared_noise=shared_noise,
        devices=devices,
        gradient=True,
    )
    checked = budget is None and not (trees.is_traced(slope) or isinstance(estimator, Differences))
    if checked and not (report := check_gradient(key, estimator, x, posterior.sample_one(key))):
        warnings.warn(report.message, stacklevel=2)
    return slope


def true_cost_interval(
    key: chex.PRNGKey,
    simulate: Simulator,
    x: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    *,
    budget: int | None = None,
) -> Estimate:
    """A large-sample 95% interval for the expected cost of `x` under the true θ.

    With much data the risk lies above the true cost by a known multiple of σ, the posterior
    standard deviation of the expected cost: 0 for the mean, Φ⁻¹(α) for VaR and φ(Φ⁻¹(α))/(1 − α)
    for CVaR (the paper's section 2). The interval is the risk, less that shift, ± 1.96 σ, widened
    for simulation error. Mean-variance loses its a·σ², which vanishes in the limit.
    It covers too rarely when data are few and the cost is far from linear in θ.
    """
    risk = as_risk(risk)
    if has_term(risk, (WorstCase, FunctionRisk, Outcomes, Regret)):
        raise ValueError("The large-sample interval exists for Mean, MeanVariance, VaR and CVaR.")
    half = None if budget is None else trees.as_count(budget, "budget") // 2
    level = evaluate(key, simulate, x, posterior, risk, budget=half)
    variance = evaluate(key, simulate, x, posterior, MeanVariance(1.0) + -1 * Mean(), budget=half)
    deviation = jnp.sqrt(jnp.maximum(variance.value, 0))
    shift = risk(deviation * ndtri((jnp.arange(_SCORES) + 0.5) / _SCORES))
    total_weight = risk(jnp.ones(1))
    value = (level.value - shift) / total_weight
    half_width = jnp.hypot(ndtri(0.975) * deviation, (level.high - level.value) / total_weight)
    return Estimate(
        value, value - half_width, value + half_width, level.simulations + variance.simulations
    )
