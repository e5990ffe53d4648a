"""Finding where a model's parameters lie and how widely they range, so that no fit needs units."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import transforms
from numpyro.infer import init_to_uniform, reparam, util

from brojax.base import trees
from brojax.base.arrays import Array, Backend, Float, Int, JaxBackend
from brojax.base.trees import PyTree
from brojax.posteriors.models import Model, Site

# Rprop's usual settings: a step grows by a fifth while its sign holds, and halves when it turns.
_FIRST_STEP, _GROWTH, _CUT = 0.1, 0.2, 0.5
_STEPS = 500  # Enough for a step to grow to 1e15, and to shrink again.


class _Descent(NamedTuple):
    steps: Int
    point: Array
    lengths: Array
    signs: Array


def rprop(
    xp: Backend,
    objective: Callable[..., tuple[Float, Array]],
    start: Array,
    longest: Float = np.inf,
) -> Array:
    """Descend by the gradient's signs alone, and so in any units (Riedmiller and Braun, 1993).

    Args:
        objective: Gives a point's value and gradient.
        longest: The most that a coordinate may move in one step.
    """

    def step(state: _Descent) -> _Descent:
        steps, point, lengths, signs = state
        trial = point - lengths * signs
        value, slopes = objective(trial)
        sound = xp.isfinite(value) & ~xp.isnan(slopes).any()
        turned = signs * xp.sign(slopes) < 0
        lengths = lengths * xp.where(sound & ~turned, 1 + _GROWTH * xp.abs(signs), _CUT)
        signs = xp.where(sound, xp.sign(slopes) * ~turned, signs)
        point = xp.where(sound, trial, point)
        return _Descent(steps + 1, point, xp.minimum(lengths, longest), signs)

    first = _Descent(0, start, xp.full_like(start, _FIRST_STEP), 0 * start)
    return xp.loop(lambda state: state.steps < _STEPS, step, first).point


def locate(key: chex.PRNGKey, model: Model, radius: Float) -> tuple[PyTree, PyTree]:
    """The centres and scales of the unconstrained parameters, from a random start.

    They are those of a mean-field normal fit on a small fixed sample, which unlike a mode does
    not fall into the neck of a hierarchical model.
    """
    found = util.initialize_model(key, model.__call__, init_strategy=init_to_uniform(radius=radius))
    like = found.param_info.z
    start = trees.ravel(like)
    noise = jax.random.rademacher(key, (2, start.size), start.dtype)

    def misfit(fit: jax.Array) -> jax.Array:
        """Minus the evidence lower bound, given a row of centres and a row of log scales."""
        points = fit[0] + jnp.exp(fit[1]) * jnp.concatenate([noise, -noise])
        return jax.vmap(found.potential_fn)(trees.unravel(like, points)).mean() - fit[1].sum()

    first = jnp.stack([start, 0 * start])
    longest = np.array([[np.inf], [1]])  # A long step in a log scale would overflow.
    centre, log_scale = rprop(JaxBackend(), jax.value_and_grad(misfit), first, longest)
    return trees.unravel(like, centre), trees.unravel(like, jnp.exp(log_scale))


def standardized(model: Model, centres: PyTree, scales: PyTree) -> Callable[[], object]:
    """The model with each parameter `name` computed from a `name_base` of about unit scale."""

    def rule(site: Site) -> reparam.Reparam | None:
        name, law = site["name"], site["fn"]
        if name not in centres:
            return None
        free = transforms.biject_to(law.support)
        if free.inverse_shape(law.shape()) != centres[name].shape:  # Such as inside a scan.
            return None
        scaled = transforms.AffineTransform(centres[name], scales[name])
        return reparam.ExplicitReparam(transforms.ComposeTransform([free.inv, scaled.inv]))

    return handlers.reparam(model.__call__, config=rule)
