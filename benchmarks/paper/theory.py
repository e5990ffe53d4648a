"""The paper's theory, measured against the quadratic's closed forms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from scipy import stats

import brojax as bx
from benchmarks import exact
from benchmarks.paper import rivals
from benchmarks.paper.settings import Settings
from benchmarks.report import Rows
from brojax.problems import quadratic

X, ALPHA, VARIANCE_WEIGHT = 1.0, 0.75, 0.5  # Gradients are measured at X.
RISKS = {
    "var": bx.VaR(ALPHA),
    "cvar": bx.CVaR(ALPHA),
    "mean-variance": bx.MeanVariance(VARIANCE_WEIGHT),
}


def run(settings: Settings) -> Rows:
    """Every check. A bias is far smaller than the noise, so it gets 100 estimates a replication."""
    count = max(settings.replications, 3)
    sizes = [(8, 2), (32, 8), (128, 32), (512, 1), (512, 4)]
    return [
        *(row for size in sizes for row in gradient_bias(*size, 100 * count)),
        *(batch_means(*size, count) for size in [(8, 2, 200), (48, 12, 10), (160, 40, 20)]),
        library_interval(count),
        independent_runs_bias(4, 1, 1000 * count),
        reused_runs_bias(4, 1, 1000 * count),
        *consistency([1, 10, 100, 1000], count),
    ]


def gradient_bias(scenarios: int, inner: int, count: int) -> Rows:
    """The bias of the nested VaR and CVaR gradients (equations 10 and 12)."""
    slopes = _gradients(scenarios, inner, count)
    return [
        {"check": "bias", "risk": kind, "n": scenarios, "m": inner}
        | _bias(slopes[kind], exact.quadratic_slope(X, kind, ALPHA))
        for kind in ("var", "cvar")
    ]


def batch_means(scenarios: int, inner: int, batches: int, count: int) -> dict[str, Any]:
    """The shape of the batch-mean VaR gradient, and the coverage of its 95% t interval."""
    slopes = _gradients(scenarios, inner, count * batches)["var"].reshape(count, batches)
    means, reach = slopes.mean(1), stats.t.isf(0.025, batches - 1) * stats.sem(slopes, axis=1)
    return {
        "check": "batch means",
        "n": scenarios,
        "m": inner,
        "k": batches,
        "coverage": float(np.mean(abs(means - exact.quadratic_slope(X, "var", ALPHA)) <= reach)),
        "skewness": float(stats.skew(means)),
        "excess_kurtosis": float(stats.kurtosis(means)),
        "shapiro_p": float(stats.shapiro(means).pvalue),
    }


def library_interval(count: int, budget: int = 128_000) -> dict[str, Any]:
    """The coverage of `evaluate_gradient`, which chooses n, m and k itself."""

    def estimate(key: jax.Array) -> bx.Estimate:
        problem = quadratic.simulate, X, quadratic.posterior(), RISKS["var"]
        return bx.evaluate_gradient(key, *problem, budget=budget)

    found, truth = jax.lax.map(estimate, _keys(count)), exact.quadratic_slope(X, "var", ALPHA)
    coverage = float(np.mean((found.low <= truth) & (truth <= found.high)))
    return {"check": "evaluate_gradient", "budget": budget, "coverage": coverage}


def independent_runs_bias(scenarios: int, inner: int, count: int) -> dict[str, Any]:
    """The mean-variance gradient's bias, with values and gradients from separate runs (eq. 9)."""
    risk = RISKS["mean-variance"]

    def solver_gradient(key: jax.Array) -> jax.Array:
        one_step: Any = {"schedule": bx.Schedule(1, scenarios, inner), "optimizer": optax.sgd(1.0)}
        return (
            X - bx.minimize(key, quadratic.simulate, X, quadratic.posterior(), risk, **one_step).x
        )

    slopes = np.asarray(_repeat(solver_gradient, count), float)
    return _mean_variance_row("independent", scenarios, inner, slopes)


def reused_runs_bias(scenarios: int, inner: int, count: int) -> dict[str, Any]:
    """The mean-variance gradient's bias, with values and gradients from the same runs."""
    slopes = _gradients(scenarios, inner, count)["mean-variance"]
    return _mean_variance_row("same", scenarios, inner, slopes)


def _mean_variance_row(runs: str, scenarios: int, inner: int, slopes: np.ndarray) -> dict[str, Any]:
    truth = exact.quadratic_slope(X, "mean-variance", VARIANCE_WEIGHT)
    row = {"check": "mean-variance", "runs": runs, "n": scenarios, "m": inner}
    return row | _bias(slopes, truth)


def consistency(sizes: list[int], count: int) -> Rows:
    """How far the CVaR decision is from the true optimum, as the data grow.

    The true θ is (−15, 10), and an observation adds normal noise with deviations (4, 2). Under a
    flat prior the posterior is normal, and the paper's is that of one observation. The
    decision's error is asymptotically normal, with a mean set by the risk, which predicts the gap.
    """
    truth, noise = jnp.array([-15.0, 10.0]), jnp.array([4.0, 2.0])
    best = float(-truth[0] / (2 * truth[1]))
    slope_variance = noise[0] ** 2 + (2 * best * noise[1]) ** 2
    limit = (slope_variance + exact.quadratic_slope(best, "cvar", ALPHA) ** 2) / (4 * truth[1])

    def solve(key: jax.Array, size: jax.Array) -> jax.Array:
        data_key, solve_key = jax.random.split(key)
        spread = noise / jnp.sqrt(size)
        posterior = dist.Normal(truth + spread * jax.random.normal(data_key, (2,)), spread)
        problem = quadratic.simulate, quadratic.START, posterior, RISKS["cvar"], bx.Box(-5.0, 5.0)
        steps: Any = {
            "schedule": bx.Schedule(100, 100, 20),
            "optimizer": optax.sgd(rivals.step_size),
        }
        # Independent inner noise would swamp a narrow posterior, and bias the decision.
        return bx.minimize(solve_key, *problem, **steps, shared_noise=True).x

    solve_all, rows = bx.batch(solve), []
    for size in sizes:
        decisions = np.asarray(solve_all(_keys(count), jnp.full(count, size)), float)
        gaps = exact.quadratic_risk(decisions, "mean") - exact.quadratic_risk(best, "mean")
        rows.append(
            {
                "check": "consistency",
                "observations": size,
                "mean_x": float(decisions.mean()),
                "true_gap": float(gaps.mean()),
                "error": float(stats.sem(gaps)),
                "predicted": float(limit / size),
            }
        )
    return rows


@functools.cache
def _gradients(scenarios: int, inner: int, count: int) -> dict[str, np.ndarray]:
    """Independent replicates of each risk's plain nested gradient."""
    grid = bx.nested_value_and_grad(quadratic.simulate, inner, shared_noise=False)

    def estimate(key: jax.Array) -> dict[str, jax.Array]:
        theta_key, run_key = jax.random.split(key)
        values, slopes = grid(run_key, X, quadratic.posterior().sample(theta_key, scenarios))
        return {name: jax.grad(risk)(values) @ slopes for name, risk in RISKS.items()}

    found = _repeat(estimate, count)
    return {name: np.asarray(found[name], float) for name in RISKS}


def _bias(estimates: np.ndarray, truth: float) -> dict[str, Any]:
    return {"bias": float(estimates.mean() - truth), "error": float(stats.sem(estimates))}


def _repeat(function: Callable[[jax.Array], Any], count: int) -> Any:
    return jax.jit(functools.partial(jax.lax.map, function, batch_size=20))(_keys(count))


def _keys(count: int) -> jax.Array:
    return jax.random.split(jax.random.key(3), count)
