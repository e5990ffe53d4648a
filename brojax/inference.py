"""From a NumPyro model and its data to a `Posterior`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_uniform, util

from brojax import trees
from brojax.compiled import compiled
from brojax.posterior import Posterior
from brojax.trees import Node, PyTree, static

# Starts lie within NumPyro's usual 2 of zero, unless the data fit only larger parameters, as they
# may under Uniform(0, top). Data are blamed only if they fit none of these tries.
_RADII = np.repeat([2.0, 4.0, 8.0, 16.0, 32.0], 16)


def nuts(
    key: jax.Array,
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
    key, bound = trees.as_key(key), _Model.bind(model, args, kwargs)
    if not (trees.is_traced(target_accept_prob) or 0 < target_accept_prob < 1):
        raise ValueError(f"target_accept_prob must be between 0 and 1: got {target_accept_prob}.")
    size, radius = _inspect(key, bound)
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
        for problem in posterior.diagnostics.problems:
            warnings.warn(problem, stacklevel=2)
    return posterior


def variational(
    key: jax.Array,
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
    key, bound = trees.as_key(key), _Model.bind(model, args, kwargs)
    _inspect(key, bound)
    num_samples = trees.as_count(num_samples, "num_samples")
    num_steps = trees.as_count(num_steps, "num_steps", 100)
    draws, losses = _fit_guide(key, bound, make_guide=guide, samples=num_samples, steps=num_steps)
    if not trees.is_traced(draws):
        _require_finite(draws)
        *_, earlier, _, last = np.array_split(np.asarray(losses, float), 4)
        if earlier.mean() - last.mean() > 1 + 4 * last.std() / np.sqrt(last.size):
            message = "The variational fit was still improving at its last step. Raise num_steps."
            warnings.warn(message, stacklevel=2)
    return Posterior(draws)


def best_fit(key: jax.Array, model: Callable[..., Any], *args: Any, **kwargs: Any) -> Posterior:
    """The plug-in fit, as a posterior of one draw: the mode of the posterior density.

    Under a flat prior this is the maximum likelihood estimate within the prior's support.
    The search runs in SciPy, so it does not work under `jit`.
    """
    key, bound = trees.as_key(key), _Model.bind(model, args, kwargs)
    start = _start(key, bound, _inspect(key, bound)[1])
    try:
        # The density flattens towards a prior's bound, and float32 would stop short of it.
        with jax.enable_x64():
            theta = _mode(*jax.tree.map(_widened, (start, bound)))
    except TypeError:  # The model fixes its own types, as in the carry of a scan.
        theta = _mode(start, bound)
    return Posterior(jax.tree.map(lambda leaf: np.asarray(leaf)[None], theta))


class _Model(Node):
    """A model bound to its arguments. Arrays are leaves, so new data compile nothing."""

    function: jax.tree_util.Partial
    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def bind(cls, model: Callable[..., Any], args: Any, kwargs: Any) -> "_Model":
        def is_data(node: Any) -> bool:
            return type(node) is list and trees.is_number_list(node)

        leaves, structure = jax.tree.flatten((args, kwargs), is_data)
        is_array = [is_data(leaf) or np.ndim(leaf) > 0 or trees.is_traced(leaf) for leaf in leaves]
        pairs = list(zip(leaves, is_array, strict=True))
        try:
            arrays = [jnp.asarray(leaf) for leaf, dynamic in pairs if dynamic]
        except (TypeError, ValueError):
            raise TypeError("The data must be arrays of numbers, with no text or gaps.") from None
        others = tuple(... if dynamic else np.asarray(leaf).item() for leaf, dynamic in pairs)
        return cls(trees.as_function(model, "model"), arrays, others, structure)

    def __call__(self) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is ... else other for other in self.others]
        args, kwargs = self.structure.unflatten(leaves)
        return self.function(*args, **kwargs)


def _sites(key: jax.Array, model: _Model, radius: jax.Array) -> dict[str, Any]:
    """The model's sample sites, with unconstrained parameters drawn from within `radius`."""
    start = init_to_uniform(radius=radius)
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=start)
    sites = handlers.trace(started).get_trace()
    return {name: site for name, site in sites.items() if site["type"] == "sample"}


@compiled
def _observations(key: jax.Array, model: _Model) -> tuple[dict[str, Any], PyTree, jax.Array]:
    """Observed sites with masks of impossible entries, the parameters, and a radius to start in."""

    def once(key: jax.Array, radius: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        observed, latent = {}, {}
        for name, site in _sites(key, model, radius).items():
            law, value = site["fn"], jnp.asarray(site["value"])
            if not site["is_observed"]:
                latent[name] = jnp.zeros(value.shape, bool)
            elif not isinstance(law, numpyro.distributions.Unit):  # Unit stands for a factor.
                log_prob = law.log_prob(value)
                value = jnp.broadcast_to(value, log_prob.shape + law.event_shape)
                observed[name] = value, ~law.support(value), log_prob != 0
        return observed, latent

    with numpyro.validation_enabled(False):
        observed, latent = jax.vmap(once)(jax.random.split(key, _RADII.size), _RADII)
    found, fits = {}, jnp.ones(_RADII.size, bool)
    for name, (value, outside, unmasked) in observed.items():
        bad = outside.reshape(*unmasked.shape, -1).any(-1) & unmasked.any(0)
        found[name] = value[0], bad.all(0)
        fits &= ~bad.reshape(_RADII.size, -1).any(1)
    return found, jax.tree.map(lambda leaf: leaf[0], latent), jnp.asarray(_RADII)[fits.argmax()]


def _inspect(key: jax.Array, model: _Model) -> tuple[int, jax.Array]:
    """Refuse empty or impossible data. Return the number of data and parameters, and a radius."""
    if model.arrays and not any(array.size for array in model.arrays):
        raise ValueError("The data are empty. Give at least one observation.")
    observed, latent, radius = _observations(key, model)
    if not latent:
        raise ValueError("The model has no unknown parameter. Declare one with numpyro.sample.")
    for name, (value, bad) in observed.items():
        if trees.is_traced(bad) or not np.any(bad):
            continue
        index = np.argwhere(bad)[0].tolist()
        entry = np.asarray(value)[tuple(index)]
        raise ValueError(
            f"The data for {name!r} hold {np.array2string(entry, formatter={'all': '{:g}'.format})}"
            f"{f' at position {index}' if index else ''}, which is impossible under its "
            "distribution. Correct that value, or choose a distribution that allows it."
        )
    return trees.size([value for value, _ in observed.values()]) + trees.size(latent), radius


def _require_finite(draws: PyTree) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise ValueError(
            "The model's density is zero or NaN wherever it was tried. Look for NaN or impossible "
            "values in the data, and for priors that rule the data out."
        )


@compiled
def _run_chains(
    key: jax.Array,
    model: _Model,
    accept: float,
    radius: Any,
    *,
    chains: int,
    samples: int,
    warmup: int,
) -> Posterior:
    def chain(key: jax.Array) -> tuple[PyTree, jax.Array]:
        kernel = NUTS(
            model.__call__,
            target_accept_prob=accept,
            init_strategy=init_to_uniform(radius=radius),
            regularize_mass_matrix=False,  # Its fixed floor would swamp parameters in small units.
        )
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=samples, progress_bar=False)
        mcmc.run(key)
        # A chain that found no valid start never moves, and must not pass for a posterior.
        valid = jnp.isfinite(mcmc.last_state.potential_energy)
        draws = jax.tree.map(lambda leaf: _or_nan(valid, leaf), mcmc.get_samples())
        return draws, mcmc.get_extra_fields()["diverging"]

    with jax.default_matmul_precision("highest"), numpyro.validation_enabled():
        return Posterior.from_chains(*jax.vmap(chain)(jax.random.split(key, chains)))


def _or_nan(valid: jax.Array, leaf: jax.Array) -> jax.Array:
    return jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


@compiled
def _fit_guide(
    key: jax.Array, model: _Model, *, make_guide: Callable[..., Any], samples: int, steps: int
) -> tuple[PyTree, jax.Array]:
    fit_key, draw_key = jax.random.split(key)
    guide = make_guide(model.__call__)
    # A short memory for the gradient's scale, which falls by orders of magnitude on the way in.
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 1e-4), b2=0.99)
    svi = SVI(model.__call__, guide, optimizer, Trace_ELBO(num_particles=8))
    with jax.default_matmul_precision("highest"), numpyro.validation_enabled():
        fit = svi.run(fit_key, steps, progress_bar=False, stable_update=True)
        draws = guide.sample_posterior(draw_key, fit.params, sample_shape=(samples,))
    valid = jnp.isfinite(fit.losses[-steps // 4 :]).any()
    return jax.tree.map(lambda leaf: _or_nan(valid, leaf), draws), fit.losses


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, float) if jnp.result_type(leaf) == jnp.float32 else leaf


def _mode(start: PyTree, model: _Model) -> PyTree:
    import scipy.optimize  # Slow to load, and needed only here.

    point, best, blocked = trees.ravel(start, np).astype(float), np.inf, False

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), slope = _misfit(trees.unravel(start, point), model)
        slope = trees.ravel(slope, np).astype(float)
        finite = np.isfinite(value) and np.isfinite(slope).all()
        nonlocal blocked
        blocked |= not finite
        return (float(value), slope) if finite else (1e30, np.zeros_like(slope))

    for _ in range(50):
        # A moving box keeps the line search out of regions where the density underflows.
        reach, blocked = np.maximum(2, np.abs(point)), False
        box = scipy.optimize.Bounds(point - reach, point + reach)
        limits = {"ftol": 0, "gtol": 1e-10, "maxiter": 1000}
        fit = scipy.optimize.minimize(objective, point, jac=True, bounds=box, options=limits)
        if not fit.fun < best:
            break
        point, best = fit.x, fit.fun
    # Line searches stall where the density drops to zero, as under Uniform(0, top). A simplex
    # slides along such an edge, if it is started afresh whenever it collapses.
    for _ in range(10 * blocked):
        search = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "maxfev": 1000}}
        point = scipy.optimize.minimize(lambda point: objective(point)[0], point, **search).x
    (value, theta), _ = _misfit(trees.unravel(start, point), model)
    _require_finite((value, theta))
    return theta


@compiled
def _start(key: jax.Array, model: _Model, radius: jax.Array) -> PyTree:
    start = init_to_uniform(radius=radius)
    with numpyro.validation_enabled():
        return util.initialize_model(key, model.__call__, init_strategy=start).param_info.z


@compiled
@functools.partial(jax.value_and_grad, has_aux=True)
def _misfit(unconstrained: PyTree, model: _Model) -> tuple[jax.Array, PyTree]:
    """Minus the log density, with no Jacobian term, and θ with its deterministic sites."""
    theta = util.constrain_fn(model, (), {}, unconstrained, return_deterministic=True)
    parameters = {name: theta[name] for name in unconstrained}
    return -util.log_density(model, (), {}, parameters)[0], theta
