"""Judging a run from its recent rounds: the averaged decision, its error, and whether to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax.simulation.jackknife import Contrasts, Layout, remaining_bias
from brojax.solver.problem import Round, Verdict

ROUNDS = 16  # How many are remembered.
_WINDOWS = (16, 12, 8, 6, 4)
# The gradient's precision is counted in independent runs: with 2,500, the decision's error is 2%
# of the scatter among decisions made from single runs. Converged means at least that, and that the
# product of this fraction and the decision's relative error is small. Where the decision is near
# zero, plenty of runs do. Both demands ease as the simulations pass a million and gains get dear.
_FEWEST, _PRODUCT, _PLENTY, _CHEAP = 2_500, 1e-5, 1e6, 1e6


class Summary(NamedTuple):
    """One round, for each coordinate. A history stacks these on a leading axis, newest last."""

    simulations: jax.Array
    x: jax.Array
    gradient: jax.Array
    inner_bias: jax.Array
    outer_bias: jax.Array
    variance: jax.Array  # Of the mean gradient, like the next two.
    inner_variance: jax.Array
    outer_variance: jax.Array
    run_variance: jax.Array  # Of the gradient of a single run in a single scenario.
    scenario_variance: jax.Array
    tail_share: jax.Array
    x_variance: jax.Array  # Within the round, like the covariance of x and the gradient.
    covariance: jax.Array
    chatter: jax.Array  # The step length, where steps and not noise swing the gradient: a kink.


def summarize(
    done: Round,
    simulations: jax.Array,
    grids: jax.Array,
    scenarios: jax.Array,
    independent_runs: jax.Array,
) -> jax.Array:
    """Reduce a round's measurements, taken on grids of the given size."""
    taken = jnp.arange(len(done.iterates)) < done.taken
    count = done.taken.astype(done.latest.dtype)

    def mean(values: jax.Array, where: jax.Array = taken) -> jax.Array:
        kept = jnp.where(where.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
        return kept.sum(0) / jnp.maximum(where.sum(), 1).astype(values.dtype)

    (contrasts, layouts), squared = done.records
    means, squares, layout = (
        Contrasts(*mean(contrasts)),
        Contrasts(*mean(squared)),
        Layout(*mean(layouts)),
    )
    # Successive differences see the noise and not the trend.
    noise = mean(jnp.diff(contrasts[:, 0], axis=0) ** 2, taken[1:]) / 2
    inner, outer = squares.inner_noise / grids, squares.outer_noise / grids
    stride = mean(jnp.abs(jnp.diff(done.iterates, axis=0)), taken[1:])
    centre = done.latest + mean(done.iterates - done.latest)
    summary = Summary(
        simulations * count,
        centre,
        means.estimate,
        *remaining_bias(means.inner_bias, means.outer_bias, layout, gradient=True),
        jnp.maximum(noise, inner / 2) / count,
        inner / count,
        outer / count,
        squares.spread + independent_runs * squares.inner_noise,
        squares.spread,
        layout.support / scenarios,
        mean((done.iterates - centre) ** 2),
        mean((done.iterates - centre) * (contrasts[:, 0] - means.estimate)),
        jnp.where(noise > 8 * (inner + outer), stride, 0),
    )
    return jnp.stack(jnp.broadcast_arrays(*summary), dtype=count.dtype)


def average(history: jax.Array, weights: jax.Array) -> Summary:
    """Combine rounds with weights that sum to one."""
    fields = np.array(Summary._fields)[:, None]
    of_mean = np.isin(fields, ["variance", "inner_variance", "outer_variance"])
    origin = jnp.where(fields == "x", history[-1], 0)  # So that a constant x stays exact.
    weights = weights[:, None, None]
    terms = jnp.where(of_mean, weights**2, weights) * (history - origin)
    return Summary(*(origin + jnp.where(weights > 0, terms, 0).sum(0)))


def recent(history: jax.Array, rounds: int | jax.Array) -> jax.Array:
    """Weights for the newest rounds, in proportion to their simulations."""
    weights = jnp.where(jnp.arange(ROUNDS) >= ROUNDS - rounds, history[:, 0, 0], 0)
    return weights / weights.sum()


def judge(
    history: jax.Array,
    start: jax.Array,
    first_gradient: jax.Array,
    latest: jax.Array,
    project: Callable[[jax.Array], jax.Array],
    separable: bool,
    draws: float,
) -> tuple[Verdict, jax.Array]:
    """The verdict on a history, and whether the decision is still on its way."""

    def pool(value: jax.Array) -> jax.Array:
        return value if separable else jnp.sqrt(jnp.mean(value**2, -1, keepdims=True))

    weights, sampling, correlation = _best_window(history, pool)
    mean, eps = average(history, weights), jnp.finfo(latest.dtype).eps
    mean = mean._replace(x=jnp.where(sampling > 0, mean.x, history[-1, 1]))
    resolution = 4 * eps * jnp.abs(mean.x) + eps**2 * jnp.abs(mean.x - start)

    # So few batch means can agree by luck. The gradient's noise over the curvature is steadier.
    noise = jnp.sqrt(mean.variance)
    sampling = jnp.clip(noise * _inverse_curvature(history, weights, mean), sampling, 3 * sampling)
    # Noise in the gradient moved the decision by `sampling`. Bias moves it in the same ratio.
    floor = eps * (jnp.abs(mean.gradient) + jnp.where(noise > 0, 0, jnp.abs(first_gradient)))
    leverage = _ratio(pool(sampling + resolution), pool(noise + floor))
    bias = jnp.hypot(mean.inner_bias, mean.outer_bias)
    unbounded = mean.x - leverage * mean.gradient
    newton = project(unbounded)
    remaining = jnp.abs(newton - mean.x)
    error = jnp.hypot(jnp.hypot(sampling, remaining), jnp.hypot(leverage * bias, mean.chatter))

    # A coordinate held by a bound is settled once no bias could turn its gradient around.
    held = pool(jnp.abs(mean.gradient)) >= 4 * pool(jnp.hypot(noise, bias))
    exact = (error <= 4 * resolution) & (held | (sampling > 0) | (pool(bias) == 0))
    unsettled = jnp.maximum(jnp.sum(~exact), 1)

    def typical(value: jax.Array) -> jax.Array:
        return jnp.where(exact, 0, value).sum() / unsettled

    lag = typical(_ratio(remaining, pool(sampling + resolution)) ** 2)
    drifting = (lag > 9) | (typical(correlation) > 0.6)
    uncertainty = jnp.hypot(jnp.hypot(noise, bias), _ratio(remaining, leverage))
    one_run = pool(jnp.sqrt(mean.run_variance))
    runs = 1 / typical(jnp.where(uncertainty > 0, uncertainty / one_run, 0) ** 2)
    ease = jnp.sqrt(jnp.maximum(history[:, 0, 0].sum() / _CHEAP, 1))
    precise = (
        typical(pool(error) <= ease * _PRODUCT * jnp.sqrt(runs) * pool(jnp.abs(mean.x))) >= 0.5
    )
    steady = ~drifting & (jnp.sum(weights > 0) >= 12)
    settled = exact.all() & (jnp.sum(weights > 0) >= 4)
    # At a flat optimum the noise fades with the gradient, and no number of runs is reached.
    vanished = (uncertainty <= eps * jnp.abs(first_gradient)) & (error <= 1e-4 * jnp.abs(mean.x))
    converged = (
        settled
        | (exact | vanished).all() & (jnp.sum(weights > 0) >= 4)
        | steady & (runs >= jnp.where(precise, _FEWEST, _PLENTY / ease**2))
    )

    # While the decision is still travelling, an average only trails behind it.
    travelling = (lag > 25) | (jnp.sum(weights > 0) < 4)
    # An average of iterates that bounce off a bound lies inside it, and the Newton step does not.
    centre = jnp.where(separable & (newton != unbounded), newton, mean.x)
    tail_draws = draws * mean.tail_share[0]
    verdict = Verdict(
        decision=jnp.where(travelling | (centre == latest), latest, project(centre)),
        error=jnp.where(travelling, jnp.hypot(error, latest - mean.x), error),
        draws_error=jnp.where(exact, 0, leverage * jnp.sqrt(mean.scenario_variance / tail_draws)),
        tail_draws=tail_draws,
        converged=converged,
        exact=settled,
    )
    return verdict, drifting


def _inverse_curvature(history: jax.Array, weights: jax.Array, mean: Summary) -> jax.Array:
    """From the regression of each coordinate's gradient on its own jitter."""
    rounds = Summary(*history.swapaxes(0, 1))
    away = jnp.where(weights[:, None] > 0, rounds.x - mean.x, 0)
    weighted = weights[:, None] * away
    covariance = mean.covariance + jnp.sum(weighted * (rounds.gradient - mean.gradient), 0)
    return _ratio(mean.x_variance + jnp.sum(weighted * away, 0), covariance)


def _best_window(
    history: jax.Array, pool: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Drop early rounds where that clearly lowers the standard error, as the MSER rule does.

    Returns the weights, the batch-means standard error of x, and the rounds' autocorrelation.
    """

    x = history[:, 1] - history[-1, 1]

    def window(rounds: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        weights = recent(history, rounds)
        deviations = jnp.sqrt(weights)[:, None] * (x - jnp.sum(weights[:, None] * x, 0))
        scale = jnp.abs(deviations).max(0)
        deviations = _ratio(deviations, scale)
        total, count = jnp.sum(deviations**2, 0), jnp.sum(weights > 0).astype(weights.dtype)
        correlation = _ratio(jnp.sum(deviations[1:] * deviations[:-1], 0), total) + 1 / count
        correlation = jnp.clip(correlation, 0, 0.8)
        inflation = (1 + correlation) / (1 - correlation)
        return weights, scale * jnp.sqrt(total * inflation / jnp.maximum(count - 1, 1)), correlation

    weights, errors, correlations = jax.vmap(window)(jnp.array(_WINDOWS))
    pooled = pool(errors)
    relative = jnp.log(jnp.maximum(_ratio(pooled, pooled.max(0)), 1e-30))
    resting = pooled.min(0) == 0  # Such a coordinate has a vote only when all of them rest.
    votes = jnp.where(resting.all(), pooled.max(0) > 0, ~resting)
    score = jnp.where(votes, relative, 0).sum(1) / jnp.maximum(votes.sum(), 1)
    best = jnp.argmin(score - jnp.log(jnp.sum(weights > 0, 1)))  # Short windows can be lucky.
    return weights[best], errors[best] * ~resting, correlations[best]


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom > 0, top / bottom, 0)
