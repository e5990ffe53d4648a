"""The mode of a model's posterior density, found by SciPy."""

import contextlib
import functools
from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import init_to_uniform, util

from brojax.base import trees
from brojax.base.arrays import NumPyBackend
from brojax.base.compiled import compiled
from brojax.base.functions import forget_arrays, trace
from brojax.base.trees import PyTree
from brojax.posteriors.models import Model, densities
from brojax.posteriors.scaling import rprop

_BOXES = 50  # Each can double a coordinate, so together they reach 1e15.
_LEAST_REACH = 2  # A box is no narrower than the range that NumPyro starts in.
_LEAST_GAIN = 1e-9  # In the log density. Less changes no decision.
_WALL = 1e30  # Stands for a density of zero, since L-BFGS-B needs finite values.
_RESTARTS = 10  # Of Nelder and Mead's simplex.
# These tolerances are below what a float32 shows, and the counts only bound the time taken.
_L_BFGS_B = {"ftol": 0, "gtol": 1e-10, "maxiter": 1000}
_NELDER_MEAD = {"xatol": 1e-8, "maxfev": 1000}


def find_mode(key: chex.PRNGKey, model: Model, radius: jax.Array) -> tuple[jax.Array, PyTree]:
    """Minus the log density at the mode, and θ there. The start is within `radius` of zero."""
    start = _start(key, model, radius)
    try:
        # The density flattens towards a prior's bound, and float32 would stop short of it.
        with _in_float64(model):
            return _descend(*jax.tree.map(_widened, (start, model)))
    except TypeError:  # The model fixes its own types, as in the carry of a scan.
        return _descend(start, model)


@contextlib.contextmanager
def _in_float64(model: Model) -> Iterator[None]:
    """Turn float64 on. JAX must forget its copies of the model's arrays before, and again after."""
    forget_arrays(trace(densities, model)[0])
    with jax.enable_x64():
        wide = trace(densities, jax.tree.map(_widened, model))[0]
        try:
            yield
        finally:
            forget_arrays(wide)


def _widened(leaf: PyTree) -> PyTree:
    return np.asarray(leaf, float) if jnp.result_type(leaf) == jnp.float32 else leaf


def _descend(start: PyTree, model: Model) -> tuple[jax.Array, PyTree]:
    import scipy.optimize  # Slow to load, and needed only here.

    point, best = trees.ravel(start, np).astype(float), np.inf
    blocked = False  # Whether the latest box met a density of zero.

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal blocked
        (value, _), slope = _misfit(trees.unravel(start, point), model)
        slope = trees.ravel(slope, np).astype(float)
        if np.isfinite(value) and np.isfinite(slope).all():
            return float(value), slope
        blocked = True
        return _WALL, np.zeros_like(slope)

    def in_box(move: np.ndarray, point: np.ndarray, reach: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(point + reach * move)
        return value, reach * slope

    # A moving box keeps the line search out of regions where the density underflows.
    box = scipy.optimize.Bounds(-1, 1)
    for _ in range(_BOXES):
        reach, blocked = np.maximum(_LEAST_REACH, np.abs(point)), False
        fit = scipy.optimize.minimize(
            in_box, 0 * point, (point, reach), jac=True, bounds=box, options=_L_BFGS_B
        )
        found, value = point + reach * fit.x, fit.fun
        if not value < best - _LEAST_GAIN:  # Far from its scale, a coordinate shows only a sign.
            found = np.asarray(rprop(NumPyBackend(), objective, point))
            value = objective(found)[0]
        if not value < best - _LEAST_GAIN:
            break
        point, best = found, value

    # Line searches stall where the density drops to zero, as under Uniform(0, top). A simplex
    # slides along such an edge, if it is started afresh whenever it collapses.
    if blocked:
        for _ in range(_RESTARTS):
            point = scipy.optimize.minimize(
                lambda point: objective(point)[0], point, method="Nelder-Mead", options=_NELDER_MEAD
            ).x
    return _misfit(trees.unravel(start, point), model)[0]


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
