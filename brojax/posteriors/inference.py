"""From a NumPyro model and its data to a `Posterior`."""

import warnings
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_uniform

from brojax.base import trees
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.posteriors.mode import find_mode
from brojax.posteriors.models import Model, prepare
from brojax.posteriors.posterior import Posterior, from_chains
from brojax.posteriors.scaling import locate, standardized

# Vectorized chains are cheap while a model is small. By default they hold about `_ELEMENTS` data
# and parameters between them, within these limits. R-hat needs several.
_ELEMENTS = 2**13
_FEWEST_CHAINS, _MOST_CHAINS = 4, 64
_LONG_CHAIN, _SHORT_CHAIN = 2000, 1000  # A model that gets the fewest chains gets short ones.

# Adam's settings for a variational fit, whose parameters have been brought to about unit scale.
_FIRST_RATE = 0.1
_DECAY = 1e-4  # The last rate over the first, so that the fit comes to rest.
_MEMORY = 0.99  # Short, because the gradient's scale falls by orders of magnitude on the way in.
_PARTICLES = 8  # Draws for each step. More would lower its noise, and cost in proportion.
_FEWEST_STEPS = 100  # So that a quarter of them can show whether the fit has settled.
# It has not if its loss fell by more than one nat and so many standard errors.
_CLEAR = 4


def nuts(
    key: chex.PRNGKey,
    model: Callable[..., object],
    *args: object,
    num_chains: int | None = None,
    num_samples: int | None = None,
    num_warmup: int = 500,
    target_accept_prob: float = 0.9,
    **kwargs: object,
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
        num_chains = min(max(_ELEMENTS // size, _FEWEST_CHAINS), _MOST_CHAINS)
    if num_samples is None:
        num_samples = _LONG_CHAIN if size < _ELEMENTS // _FEWEST_CHAINS else _SHORT_CHAIN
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
        posterior.warn_of_doubts(stacklevel=3)
    return posterior


def variational(
    key: chex.PRNGKey,
    model: Callable[..., object],
    *args: object,
    num_samples: int = 100_000,
    num_steps: int = 5000,
    guide: Callable[..., autoguide.AutoGuide] = autoguide.AutoMultivariateNormal,
    **kwargs: object,
) -> Posterior:
    """Approximate the posterior with NumPyro's SVI and one of its automatic guides.

    A normal guide tends to thin the tails that VaR and CVaR look at, so prefer `nuts` when it
    is affordable. Warns if the fit was still improving at the end.
    """
    key = trees.as_key(key)
    bound, _, radius = prepare(key, model, args, kwargs)
    num_samples = trees.as_count(num_samples, "num_samples")
    num_steps = trees.as_count(num_steps, "num_steps", _FEWEST_STEPS)
    draws, losses = _fit_guide(
        key, bound, radius, make_guide=guide, samples=num_samples, steps=num_steps
    )
    if not trees.is_traced(draws):
        _require_finite(draws)
        if _still_improving(losses):
            message = "The variational fit was still improving at its last step. Raise num_steps."
            warnings.warn(message, stacklevel=2)
    return Posterior(draws, chains=False)


def best_fit(
    key: chex.PRNGKey, model: Callable[..., object], *args: object, **kwargs: object
) -> Posterior:
    """The plug-in fit, as a posterior of one draw: the mode of the posterior density.

    Under a flat prior this is the maximum likelihood estimate within the prior's support.
    The search runs in SciPy, so it does not work under `jit`.
    """
    key = trees.as_key(key)
    bound, _, radius = prepare(key, model, args, kwargs)
    misfit, theta = find_mode(key, bound, radius)
    _require_finite((misfit, theta))
    return Posterior(jax.tree.map(lambda leaf: np.asarray(leaf)[None], theta))


def _still_improving(losses: jax.Array) -> bool:
    """Whether the last quarter of a fit's losses is clearly below the second quarter."""
    _, second, _, last = np.array_split(np.asarray(losses, float), 4)
    return second.mean() - last.mean() > 1 + _CLEAR * last.std() / np.sqrt(last.size)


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
    radius: jax.Array,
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
        return from_chains(*jax.vmap(chain)(jax.random.split(key, chains)))


def _or_nan(valid: jax.Array, leaf: jax.Array) -> jax.Array:
    return jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


@compiled
def _fit_guide(
    key: chex.PRNGKey,
    model: Model,
    radius: jax.Array,
    *,
    make_guide: Callable[..., autoguide.AutoGuide],
    samples: int,
    steps: int,
) -> tuple[PyTree, jax.Array]:
    fit_key, draw_key = jax.random.split(key)
    optimizer = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps, _DECAY), b2=_MEMORY)
    with jax.default_matmul_precision("highest"), numpyro.validation_enabled():
        scaled = standardized(model, *locate(key, model, radius))
        guide = make_guide(scaled)
        svi = SVI(scaled, guide, optimizer, Trace_ELBO(num_particles=_PARTICLES))
        fit = svi.run(fit_key, steps, progress_bar=False, stable_update=True)
        draws = guide.sample_posterior(draw_key, fit.params, sample_shape=(samples,))
    valid = jnp.isfinite(fit.losses[-steps // 4 :]).any()
    helpers = {f"{name}_base" for name in draws}  # Which `standardized` added.
    kept = {name: _or_nan(valid, leaf) for name, leaf in draws.items() if name not in helpers}
    return kept, fit.losses
