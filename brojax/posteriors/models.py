"""A NumPyro model bound to its data: whether those are possible, and where a fit should start."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import transforms
from numpyro.infer import init_to_uniform, reparam, util

from brojax.base import labels, trees
from brojax.base.arrays import Array, Backend, JaxBackend
from brojax.base.compiled import compiled
from brojax.base.functions import Function, as_function, version
from brojax.base.trees import Node, PyTree, static

# Starts lie within NumPyro's usual 2 of zero, unless the data fit only larger parameters, as they
# may under Uniform(0, top). Data are blamed only if they fit none of these tries.
_RADII = np.repeat([2.0, 4.0, 8.0, 16.0, 32.0], 16)
_SEARCH_STEPS = 500  # Enough for a step to grow to 1e15, and to shrink again.


class Model(Node):
    """A model bound to its arguments. Arrays are leaves, so new data compile nothing."""

    function: Function
    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def bind(cls, model: Callable[..., Any], args: Any, kwargs: Any) -> "Model":
        def is_data(node: Any) -> bool:
            return type(node) is list and trees.is_number_list(node)

        def is_statistic(leaf: Any) -> bool:
            """Such as `sales.sum()`. A count or a Python number may set a shape or a branch."""
            return trees.is_traced(leaf) or jnp.issubdtype(
                getattr(leaf, "dtype", int), jnp.floating
            )

        leaves, structure = jax.tree.flatten(labels.bare(labels.adopt((args, kwargs))), is_data)
        is_array = [is_data(leaf) or np.ndim(leaf) > 0 or is_statistic(leaf) for leaf in leaves]
        pairs = list(zip(leaves, is_array, strict=True))
        arrays = [trees.as_arrays(leaf) for leaf, dynamic in pairs if dynamic]
        others = tuple(... if dynamic else np.asarray(leaf).item() for leaf, dynamic in pairs)
        bound = cls(as_function(model, "model"), arrays, others, structure)
        return bound._replace(_version=version(densities, bound))

    def __call__(self) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is ... else other for other in self.others]
        args, kwargs = self.structure.unflatten(leaves)
        return self.function(*args, **kwargs)


def prepare(
    key: chex.PRNGKey, function: Callable[..., Any], args: Any, kwargs: Any
) -> tuple[Model, int, jax.Array]:
    """The bound model, its number of data and parameters, and a radius to start in."""
    data = args, kwargs = labels.rows_in_one_order((args, kwargs))
    arrays = jax.tree.leaves(data, lambda node: type(node) is list and not node)
    shapes = [np.shape(leaf) for leaf in arrays if np.ndim(leaf)]
    if shapes and all(0 in shape for shape in shapes):
        raise ValueError("The data are empty. Give at least one observation.")
    try:
        model = Model.bind(function, args, kwargs)
        found = _observations(key, model)
    except Exception:  # The model needs its data as they were given, so they become constants.
        args, kwargs = jax.tree.map(_unwrapped, data)
        model = Model.bind(lambda: function(*args, **kwargs), (), {})
        try:
            found = _observations(key, model)
        except TypeError as error:
            error.add_note(
                "Data that reach a distribution must be arrays of numbers, as from .values."
            )
            raise
    return model, *_inspect(*found)


def rprop(xp: Backend, objective: Callable[..., Any], start: Array, longest: Any = np.inf) -> Array:
    """Descend by the gradient's signs alone, and so in any units (Riedmiller and Braun, 1993)."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, point, lengths, signs = state
        trial = point - lengths * signs
        value, slopes = objective(trial)
        sound, turned = xp.isfinite(value) & ~xp.isnan(slopes).any(), signs * xp.sign(slopes) < 0
        lengths = lengths * xp.where(sound & ~turned, 1 + 0.2 * xp.abs(signs), 0.5)
        signs = xp.where(sound, xp.sign(slopes) * ~turned, signs)
        return count + 1, xp.where(sound, trial, point), xp.minimum(lengths, longest), signs

    first = 0, start, xp.full_like(start, 0.1), 0 * start
    return xp.loop(lambda state: state[0] < _SEARCH_STEPS, step, first)[1]


def locate(key: chex.PRNGKey, model: Model, radius: Any) -> tuple[PyTree, PyTree]:
    """The centres and scales of the unconstrained parameters, from a random start.

    They are those of a mean-field normal fit on a small fixed sample, which unlike a mode does
    not fall into the neck of a hierarchical model.
    """
    found = util.initialize_model(key, model.__call__, init_strategy=init_to_uniform(radius=radius))
    like = found.param_info.z
    start = trees.ravel(like)
    noise = jax.random.rademacher(key, (2, start.size), start.dtype)

    def misfit(fit: jax.Array) -> jax.Array:
        points = fit[0] + jnp.exp(fit[1]) * jnp.concatenate([noise, -noise])
        return jax.vmap(found.potential_fn)(trees.unravel(like, points)).mean() - fit[1].sum()

    first, longest = jnp.stack([start, 0 * start]), np.array([[np.inf], [1]])
    centre, spread = rprop(JaxBackend(), jax.value_and_grad(misfit), first, longest)
    return trees.unravel(like, centre), trees.unravel(like, jnp.exp(spread))


def standardized(model: Model, centres: PyTree, scales: PyTree) -> Callable[[], Any]:
    """The model with each parameter `name` computed from a `name_base` of about unit scale."""

    def rule(site: dict[str, Any]) -> Any:
        name, law = site["name"], site["fn"]
        if name not in centres:
            return None
        free = transforms.biject_to(law.support)
        if free.inverse_shape(law.shape()) != centres[name].shape:  # Such as inside a scan.
            return None
        scaled = transforms.AffineTransform(centres[name], scales[name])
        return reparam.ExplicitReparam(transforms.ComposeTransform([free.inv, scaled.inv]))

    return handlers.reparam(model.__call__, config=rule)


def _unwrapped(leaf: Any) -> Any:
    """A table with its largest whole numbers as real ones."""
    if hasattr(type(leaf), "columns") and hasattr(type(leaf), "apply"):
        return leaf.apply(_unwrapped)
    if hasattr(type(leaf), "data_vars"):
        return leaf.map(_unwrapped)
    if not labels.is_foreign(leaf):
        return labels.unwrapped(leaf)
    array = leaf.to_numpy()
    return leaf if labels.unwrapped(array) is array else leaf.astype(float)


def densities(model: Model) -> dict[str, Any]:
    """All that the model computes: each site's value, and its log density if it has one."""
    with numpyro.validation_enabled(False):
        return {
            name: (site["value"], site["type"] == "sample" and _log_density(site))
            for name, site in _sites(jax.random.key(0), model, _RADII[0]).items()
            if site["type"] in ("sample", "deterministic")
        }


def _log_density(site: dict[str, Any]) -> jax.Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def _sites(key: chex.PRNGKey, model: Model, radius: Any) -> dict[str, Any]:
    """The model's sites, with unconstrained parameters drawn from within `radius`."""
    start = init_to_uniform(radius=radius)
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=start)
    return handlers.trace(started).get_trace()


@compiled
def _observations(key: chex.PRNGKey, model: Model) -> tuple[dict[str, Any], PyTree, jax.Array]:
    """Observed sites with masks of impossible entries, the parameters, and a radius to start in."""

    def once(key: chex.PRNGKey, radius: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        observed, latent = {}, {}
        for name, site in _sites(key, model, radius).items():
            if site["type"] != "sample":
                continue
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


def _inspect(observed: dict[str, Any], latent: PyTree, radius: jax.Array) -> tuple[int, jax.Array]:
    """Refuse impossible data."""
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
