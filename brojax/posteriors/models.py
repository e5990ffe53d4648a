"""A NumPyro model bound to its data, and a check that those data are possible."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import init_to_uniform

from brojax.base import labels, trees
from brojax.base.arrays import Float
from brojax.base.compiled import compiled
from brojax.base.functions import Function, as_function, version
from brojax.base.trees import Node, PyTree, static

# Starts lie within NumPyro's usual 2 of zero, unless the data fit only larger parameters, as they
# may under Uniform(0, top). Data are blamed only if they fit none of these tries.
_RADII = np.repeat([2.0, 4.0, 8.0, 16.0, 32.0], 16)

Site = dict[str, Any]  # NumPyro's record of one statement in a model.


class Model(Node):
    """A model bound to its arguments. Arrays are leaves, so new data compile nothing.

    Attributes:
        arrays: The arguments' leaves that are data.
        others: All of their leaves, with `...` in place of each of those arrays.
        structure: The tree structure of the positional and keyword arguments.
    """

    function: Function
    arrays: list[jax.Array]
    others: tuple[Hashable, ...] = static()
    structure: PyTree = static()

    @classmethod
    def bind(
        cls, model: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
    ) -> "Model":
        """The model with these arguments, marked by what it computes from them."""

        def is_data(node: object) -> bool:
            return type(node) is list and trees.is_number_list(node)

        def is_statistic(leaf: object) -> bool:
            """Such as `sales.sum()`. A count or a Python number may set a shape or a branch."""
            dtype = getattr(leaf, "dtype", int)
            return trees.is_traced(leaf) or jnp.issubdtype(dtype, jnp.floating)

        leaves, structure = jax.tree.flatten(labels.bare(labels.adopt((args, kwargs))), is_data)
        is_array = [is_data(leaf) or np.ndim(leaf) > 0 or is_statistic(leaf) for leaf in leaves]
        pairs = list(zip(leaves, is_array, strict=True))
        arrays = [trees.as_arrays(leaf) for leaf, dynamic in pairs if dynamic]
        others = tuple(... if dynamic else np.asarray(leaf).item() for leaf, dynamic in pairs)
        bound = cls(as_function(model, "model"), arrays, others, structure)
        return bound._replace(_version=version(densities, bound))

    def __call__(self) -> object:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is ... else other for other in self.others]
        args, kwargs = self.structure.unflatten(leaves)
        return self.function(*args, **kwargs)


class _Observed(NamedTuple):
    """The data of one site, and which of its entries were impossible at every try."""

    value: jax.Array
    impossible: jax.Array


def prepare(
    key: chex.PRNGKey,
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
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
    observed, latent, radius = found
    if not latent:
        raise ValueError("The model has no unknown parameter. Declare one with numpyro.sample.")
    _refuse_impossible(observed)
    return (
        model,
        trees.size([site.value for site in observed.values()]) + trees.size(latent),
        radius,
    )


def _unwrapped(leaf: PyTree) -> PyTree:
    """`labels.unwrapped` for data that must keep their own type, such as a DataFrame."""
    if hasattr(type(leaf), "columns") and hasattr(type(leaf), "apply"):
        return leaf.apply(_unwrapped)
    if hasattr(type(leaf), "data_vars"):
        return leaf.map(_unwrapped)
    if not labels.is_foreign(leaf):
        return labels.unwrapped(leaf)
    array = leaf.to_numpy()
    return leaf if labels.unwrapped(array) is array else leaf.astype(float)


def densities(model: Model) -> dict[str, PyTree]:
    """All that the model computes: each site's value, and its log density if it has one."""
    with numpyro.validation_enabled(False):
        return {
            name: (site["value"], site["type"] == "sample" and _log_density(site))
            for name, site in _sites(jax.random.key(0), model, _RADII[0]).items()
            if site["type"] in ("sample", "deterministic")
        }


def _log_density(site: Site) -> jax.Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def _sites(key: chex.PRNGKey, model: Model, radius: Float) -> dict[str, Site]:
    """The model's sites, with unconstrained parameters drawn from within `radius`."""
    start = init_to_uniform(radius=radius)
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=start)
    return handlers.trace(started).get_trace()


@compiled
def _observations(
    key: chex.PRNGKey, model: Model
) -> tuple[dict[str, _Observed], PyTree, jax.Array]:
    """The data, arrays shaped like the parameters, and the least radius at which the data fit."""

    def once(key: chex.PRNGKey, radius: Float) -> tuple[PyTree, PyTree]:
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
        found[name] = _Observed(value[0], bad.all(0))
        fits &= ~bad.reshape(_RADII.size, -1).any(1)
    return found, jax.tree.map(lambda leaf: leaf[0], latent), jnp.asarray(_RADII)[fits.argmax()]


def _refuse_impossible(observed: dict[str, _Observed]) -> None:
    for name, (value, bad) in observed.items():
        if trees.is_traced(bad) or not np.any(bad):
            continue
        index = np.argwhere(bad)[0].tolist()
        entry = np.asarray(value)[tuple(index)]
        shown = np.array2string(entry, formatter={"all": "{:g}".format})
        place = f" at position {index}" if index else ""
        raise ValueError(
            f"The data for {name!r} hold {shown}{place}, which is impossible under its "
            "distribution. Correct that value, or choose a distribution that allows it."
        )
