"""From a NumPyro model and its data to a `Posterior`."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_uniform, util

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.base.compiled import compiled
from brojax.base.functions import forget_arrays, trace
from brojax.base.trees import PyTree
from brojax.posteriors.models import Model, densities, locate, prepare, rprop, standardized
from brojax.posteriors.posterior import Posterior


def nuts(
    key: chex.PRNGKey,
    model: Callable[..., Any],
    *args: Any,
    num_chains: int | None = None,
    num_samples: int | None = None,
    num_warmup: int = 500,
    target_accept_prob: float = 0.9,
    **kwargs: Any,
) -> Posterior:
    """Sample the posterior of `model(*args, **kwargs)` with vectorized NUTS chains.

    Warns when the chains mix poorly. Works under `jit` and `vmap`, where the data cannot be
    checked first and impossible data give NaN draws. Like all of NumPyro, it must not run in two
    threads at once.

    Args:
        num_chains: By default 64 for a small model, falling to 4 as data and parameters grow.
            More data narrow the posterior, so fewer draws leave the same error in the decision.
        num_samples: Draws kept from each chain: 2,000, or 1,000 when there are four chains.
        num_warmup: Adaptation steps for each chain.
        target_accept_prob: Raise it towards 1 against divergences.
    """
    key = trees.as_key(key)
    if not (trees.is_traced(target_accept_prob) or 0 < target_accept_prob < 1):
        raise ValueError(f"target_accept_prob must be between 0 and 1: got {target_accept_prob}.")
    bound, size, radius = prepare(key, model, args, kwargs)
    if num_chains is None:
        num_chains = min(max(2**13 // size, 4), 64)
    if num_samples is None:
        num_samples = 2000 if size < 2**11 else 1000
    posterior = _run_chains(
        key,
        bound,
        target_accept_prob,
        radius,
        chains=trees.as_count(num_chains, "num_chains"),
        samples=trees.as_count(num_samples, "num_samples"),
        warmup=trees.as_count(num_warmup, "num_warmup", 0),
    )
    if not trees.is_traced(posterior):
        _require_finite(posterior.draws)
        posterior.warn_of_doubts(3)
    return posterior


def variational(
    key: chex.PRNGKey,
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 100_000,
    num_steps: int = 5000,
    guide: Callable[..., Any] = autoguide.AutoMultivariateNormal,
    **kwargs: Any,
) -> Posterior:
    """Approximate the posterior with NumPyro's SVI and one of its automatic guides.

    A normal guide tends to thin the tails that VaR and CVaR look at, so prefer `nuts` when it
    is affordable. Warns if the fit was still improving at the end.
    """
    key = trees.as_key(key)
    bound, _, radius = prepare(key, model, args, kwargs)
    num_samples = trees.as_count(num_samples, "num_samples")
    num_steps = trees.as_count(num_steps, "num_steps", 100)
    draws, losses = _fit_guide(
        key, bound, radius, make_guide=guide, samples=num_samples, steps=num_steps
    )
    if not trees.is_traced(draws):
        _require_finite(draws)
        *_, earlier, _, last = np.array_split(np.asarray(losses, float), 4)
        if earlier.mean() - last.mean() > 1 + 4 * last.std() / np.sqrt(last.size):
            message = "The variational fit was still improving at its last step. Raise num_steps."
            warnings.warn(message, stacklevel=2)
    return Posterior(draws, chains=False)


def best_fit(key: chex.PRNGKey, model: Callable[..., Any], *args: Any, **kwargs: Any) -> Posterior:
    """The plug-in fit, as a posterior of one draw: the mode of the posterior density.

    Under a flat prior this is the maximum likelihood estimate within the prior's support.
    The search runs in SciPy, so it does not work under `jit`.
    """
    key = trees.as_key(key)
    bound, _, radius = prepare(key, model, args, kwargs)
    start = _start(key, bound, radius)
    try:
        # The density flattens towards a prior's bound, and float32 would stop short of it.
        with _in_float64(bound):
            theta = _mode(*jax.tree.map(_widened, (start, bound)))
    except TypeError:  # The model fixes its own types, as in the carry of a scan.
        theta = _mode(start, bound)
    return Posterior(jax.tree.map(lambda leaf: np.asarray(leaf)[None], theta))


def _require_finite(draws: PyTree) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise ValueError(
            "The model's density is zero or NaN wherever it was tried. Look for NaN or impossible "
            "values in the data, and for priors that rule the data out."
        )


@compiled
def _run_chains(
    key: chex.PRNGKey,
    model: Model,
    accept: float,
    radius: Any,
    *,
    chains: int,
    samples: int,
    warmup: int,
) -> Posterior:
    def chain(key: chex.PRNGKey) -> tuple[PyTree, jax.Array]:
        centres, scales = locate(key, model, radius)  # Each chain finds a mode of its own.
        kernel = NUTS(
            model.__call__,
            target_accept_prob=accept,
            init_strategy=init_to_uniform(radius=radius),
            inverse_mass_matrix=trees.ravel(scales) ** 2,
            regularize_mass_matrix=False,  # Its fixed floor would swamp parameters in small units.
        )
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=samples, progress_bar=False)
        mcmc.run(key, init_params=centres)
        # A chain that found no valid start never moves, and must not pass for a posterior.
        valid = jnp.isfinite(mcmc.last_state.potential_energy)
        draws = jax.tree.map(lambda leaf: _or_nan(valid, leaf), mcmc.get_samples())
        return draws, mcmc.get_extra_fields()["diverging"]

    with jax.default_matmul_precision("highest"), numpyro.validation_enabled():
        return object.__new__(Posterior)._set_chains(
            *jax.vmap(chain)(jax.random.split(key, chains))
        )


def _or_nan(valid: jax.Array, leaf: jax.Array) -> jax.Array:
    return jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


@compiled
def _fit_guide(
    key: chex.PRNGKey,
    model: Model,
    radius: Any,
    *,
    make_guide: Callable[..., Any],
    samples: int,
    steps: int,
) -> tuple[PyTree, jax.Array]:
    fit_key, draw_key = jax.random.split(key)
    # A short memory for the gradient's scale, which falls by orders of magnitude on the way in.
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 1e-4), b2=0.99)
    with jax.default_matmul_precision("highest"), numpyro.validation_enabled():
        scaled = standardized(model, *locate(key, model, radius))
        guide = make_guide(scaled)
        svi = SVI(scaled, guide, optimizer, Trace_ELBO(num_particles=8))
        fit = svi.run(fit_key, steps, progress_bar=False, stable_update=True)
        draws = guide.sample_posterior(draw_key, fit.params, sample_shape=(samples,))
    valid = jnp.isfinite(fit.losses[-steps // 4 :]).any()
    helpers = {f"{name}_base" for name in draws}
    return {n: _or_nan(valid, v) for n, v in draws.items() if n not in helpers}, fit.losses


@contextlib.contextmanager
def _in_float64(model: Model) -> Iterator[None]:
    """JAX remembers the precision in which it met the model's arrays, so it must forget twice."""
    forget_arrays(trace(densities, model)[0])
    with jax.enable_x64():
        wide = trace(densities, jax.tree.map(_widened, model))[0]
        try:
            yield
        finally:
            forget_arrays(wide)


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, float) if jnp.result_type(leaf) == jnp.float32 else leaf


def _mode(start: PyTree, model: Model) -> PyTree:
    import scipy.optimize  # Slow to load, and needed only here.

    point, best, blocked = trees.ravel(start, np).astype(float), np.inf, False

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), slope = _misfit(trees.unravel(start, point), model)
        slope = trees.ravel(slope, np).astype(float)
        finite = np.isfinite(value) and np.isfinite(slope).all()
        nonlocal blocked
        blocked |= not finite
        return (float(value), slope) if finite else (1e30, np.zeros_like(slope))

    def relative(move: np.ndarray, point: np.ndarray, reach: np.ndarray) -> tuple[float, Any]:
        value, slope = objective(point + reach * move)
        return value, reach * slope

    for _ in range(50):
        # A moving box keeps the line search out of regions where the density underflows.
        reach, blocked = np.maximum(2, np.abs(point)), False
        limits = {"ftol": 0, "gtol": 1e-10, "maxiter": 1000}
        fit = scipy.optimize.minimize(
            relative,
            0 * point,
            (point, reach),
            jac=True,
            bounds=scipy.optimize.Bounds(-1, 1),
            options=limits,
        )
        found, value = point + reach * fit.x, fit.fun
        if not value < best - 1e-9:  # Far from its scale, a coordinate has only a sign to show.
            found = rprop(NumPyBackend(), objective, point)
            value = objective(found)[0]
        if not value < best - 1e-9:
            break
        point, best = found, value
    # Line searches stall where the density drops to zero, as under Uniform(0, top). A simplex
    # slides along such an edge, if it is started afresh whenever it collapses.
    for _ in range(10 * blocked):
        search = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "maxfev": 1000}}
        point = scipy.optimize.minimize(lambda point: objective(point)[0], point, **search).x
    (value, theta), _ = _misfit(trees.unravel(start, point), model)
    _require_finite((value, theta))
    return theta


@compiled
def _start(key: chex.PRNGKey, model: Model, radius: jax.Array) -> PyTree:
    start = init_to_uniform(radius=radius)
    with numpyro.validation_enabled():
        return util.initialize_model(key, model.__call__, init_strategy=start).param_info.z


@compiled
@functools.partial(jax.value_and_grad, has_aux=True)
def _misfit(unconstrained: PyTree, model: Model) -> tuple[jax.Array, PyTree]:
    """Minus the log density, with no Jacobian term, and θ with its deterministic sites."""
    theta = util.constrain_fn(model, (), {}, unconstrained, return_deterministic=True)
    parameters = {name: theta[name] for name in unconstrained}
    return -util.log_density(model, (), {}, parameters)[0], theta
