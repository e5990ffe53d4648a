"""The nested estimator with its bias removed, and what the same sample says about its errors.

A risk computed from n scenarios of m runs is off by terms of order 1/m and 1/n. Computed on half
the runs or half the scenarios, the matching term doubles, so the differences remove both. Quarters
of the runs show what is left. Every such contrast is a function of the grid's values, so its
gradient is again a weighted sum of scenario gradients.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from brojax.posterior import Posterior
from brojax.risks import FunctionRisk, Risk, WorstCase, has_term, is_linear
from brojax.simulation import scenarios
from brojax.simulation.estimators import Pathwise
from brojax.simulation.grid import Grid, Sample, even_tile, tile_limit
from brojax.simulation.program import Traits
from brojax.trees import PyTree

GROUPS = 4
GROWTH = 4  # Each level has this many times the scenarios of the one below.


@dataclasses.dataclass(frozen=True)
class Design:
    """Grids of `scenarios * GROWTH**level` by `inner * depth`, for a traced level and depth.

    In a census the scenarios are all the posterior's draws, so there is no outer error.
    """

    scenarios: int
    inner: int
    levels: int
    census: bool
    grid: Grid

    @classmethod
    def of(
        cls,
        shape: tuple[int, int, int],
        census: bool,
        shared_noise: bool,
        traits: Traits,
        dimension: int,
        mesh: Mesh | None,
    ) -> "Design":
        """Tile a family whose `shape` is (scenarios, inner, levels)."""
        count, inner, levels = shape
        limit = tile_limit(traits, dimension)
        runs = GROUPS * _largest_divisor(inner // GROUPS, limit // GROUPS // min(count, 32))
        rows = even_tile(count, limit // runs) if census else _largest_divisor(count, limit // runs)
        capacity = count * GROWTH ** (levels - 1)
        grid = Grid(rows, runs, capacity, shared_noise, traits.forward, mesh, GROUPS)
        return cls(count, inner, levels, census, grid)

    def runs_per_gradient(self, estimator: Pathwise, dimension: int) -> int:
        """Reverse mode runs the grid once for the weights, and again for the backward pass."""
        return estimator._simulations(dimension) + (not self.grid.forward)


class Contrasts(NamedTuple):
    """Each is a number, or its gradient. The last three have mean zero and show a variance."""

    estimate: Any
    inner_bias: Any  # The change in the estimate when the runs are halved.
    outer_bias: Any  # The correction that was made for the number of scenarios.
    inner_noise: Any  # The estimate's variance due to the runs.
    outer_noise: Any  # The estimate's variance due to the scenarios.
    spread: Any  # The variance among single scenarios.


class Layout(NamedTuple):
    """A two-way analysis of the grid's values, as variances of means over all its runs."""

    between: jax.Array  # Among scenarios, free of noise.
    reordering: jax.Array  # Noise that differs among scenarios, and so can reorder them.
    common: jax.Array  # Noise that moves all scenarios together.
    support: jax.Array  # How many scenarios the risk's weights effectively rest on.


class Measurement(NamedTuple):
    """One grid's findings, stacked: each operation on a small array costs compile time."""

    contrasts: jax.Array  # The fields of `Contrasts`. NaN if any run was not finite.
    layout: jax.Array  # The fields of `Layout`.


def _views() -> tuple[np.ndarray, np.ndarray]:
    """The means over groups that risks are taken of, and the contrasts among those risks."""
    everything, halves = np.full((1, GROUPS), 1 / GROUPS), np.kron(np.eye(2), [[0.5, 0.5]])
    means = np.concatenate([everything, halves, np.eye(GROUPS), *[everything] * 3])
    whole, half, other_half, *quarters, side, other_side, signed = np.eye(len(means))
    inner, outer = whole - (half + other_half) / 2, whole - (side + other_side) / 2
    contrasts = Contrasts(
        estimate=whole + inner + outer,
        inner_bias=2 * inner - (half + other_half) / 2 + sum(quarters) / GROUPS,
        outer_bias=outer,
        inner_noise=(half - other_half) / 2,
        outer_noise=(side - other_side) / 2,
        spread=signed,
    )
    return means, np.stack(contrasts)


_MEANS, _CONTRASTS = _views()


def noise_is_shared(shared_noise: bool | None, risk: Risk) -> bool:
    """Sharing keeps ranks steady. A mean has no ranks, and gains from every fresh run."""
    return not is_linear(risk) if shared_noise is None else bool(shared_noise)


def takes_census(posterior: Posterior, risk: Risk, convenient: int, affordable: int) -> bool:
    """Whether to use every draw: when there are few, or when only that gives the worst case."""
    size = posterior.size
    if not has_term(risk, WorstCase):
        return size is not None and size <= max(convenient, 1)
    if size is None or size > affordable:
        raise ValueError(
            f"WorstCase looks at every draw, and this budget allows {affordable:,}. Raise the "
            "budget, or use fewer draws: Posterior(posterior.sample(key, n))."
        )
    return True


def draw(
    design: Design,
    estimator: Pathwise,
    posterior: Posterior,
    key: jax.Array,
    x: PyTree,
    level: Any,
    depth: Any,
    order: jax.Array | None = None,
) -> Sample:
    """The inputs of one grid: stratified along `order` if there is one."""
    theta_key, run_key = jax.random.split(key)
    count = design.scenarios * GROWTH**level
    thetas: scenarios.Scenarios
    if design.census:
        thetas = posterior._take
    elif order is None:
        thetas = scenarios.independent(posterior, theta_key)
    else:
        thetas = scenarios.stratified(posterior, order, theta_key, count)
    return Sample(estimator, run_key, x, thetas, count, design.inner * depth)


def measure(design: Design, sample: Sample, risk: Risk, level: Any, gradient: bool) -> Measurement:
    """Simulate one grid, and return the contrasts of the risk or of its gradient."""
    grid, slopes = design.grid, None
    if gradient and grid.forward:
        values, slopes = grid.values_and_gradients(sample)
    else:
        values = grid.values(sample)
    risk = risk if design.census else risk._smoothed()
    signs = _signs(jax.random.fold_in(sample.key, 2**31 - 1), grid.capacity).astype(values.dtype)

    def at_size(count: int) -> tuple[jax.Array, jax.Array]:
        own = values[:, :count]
        views = _product("vg,gn->vn", _MEANS, own)
        risks, weights = _weigh(risk, views, signs[:count], design.census)
        if slopes is not None:
            result = jnp.sum(weights * _product("vg,dgn->dvn", _MEANS, slopes[..., :count]), 2).T
        else:
            result = jnp.pad(weights, [(0, 0), (0, grid.capacity - count)]) if gradient else risks
        return result, _moments(own, weights[0])

    sizes = [design.scenarios * GROWTH**step for step in range(design.levels)]
    result, moments = jax.lax.switch(level, [functools.partial(at_size, n) for n in sizes])
    if gradient and slopes is None:
        weights = _product("cvg,vn->cgn", _CONTRASTS[..., None] * _MEANS, result)
        contrasts = grid.pull_back(sample, weights)
    else:
        contrasts = _product("cv,v...->c...", _CONTRASTS, result)
    contrasts = jnp.where(jnp.isfinite(moments[:GROUPS, GROUPS + 1]).all(), contrasts, jnp.nan)
    return Measurement(contrasts, _layout(moments, sample.scenarios))


def remaining_bias(inner: Any, outer: Any, layout: Layout, gradient: bool) -> tuple[Any, Any]:
    """Scale the two bias contrasts to the bias left after the jackknife.

    With normal values and a noise-to-signal ratio r, noise multiplies a tail risk's excess over
    the mean by (1 + r)^½, and its gradient by (1 + r)^−½. That fixes the ratio of the remaining
    bias to the measured contrast, also when r is too large for the expansion in 1/m.
    """
    ratio = jnp.where(layout.reordering > 0, layout.reordering / layout.between, 0)
    ratio = jnp.clip(ratio, 0.1, 100)
    left, halved = (jackknifed(r, -0.5 if gradient else 0.5) for r in (ratio, 2 * ratio))
    return inner * (left - 1) / (halved - left), outer * jnp.clip(2 / layout.support, 0.05, 2)


def jackknifed(ratio: Any, power: float) -> Any:
    """What the jackknife makes of the distortion (1 + ratio)^power."""
    return 2 * (1 + ratio) ** power - (1 + 2 * ratio) ** power


def _weigh(
    risk: Risk, views: jax.Array, signs: jax.Array, census: bool
) -> tuple[jax.Array, jax.Array]:
    """Each view's risk and weights. The last three are the even and odd scenarios, and signs."""
    count, each = views.shape[1], jax.vmap(jax.value_and_grad(risk))
    sides = np.arange(count) % 2 == np.arange(2)[:, None]
    if census:
        risks, weights = each(views[:-1])
    elif has_term(risk, FunctionRisk):  # It takes no mask, so its halves are shorter vectors.
        (risks, weights), by_side = each(views[:-3]), each(views[0].reshape(-1, 2).T)
        risks = jnp.concatenate([risks, by_side[0]])
        weights = jnp.concatenate([weights, sides * jnp.repeat(by_side[1], 2, 1)])
    else:
        risks, weights = each(
            views[:-1], np.concatenate([np.ones((len(views) - 3, count), bool), sides])
        )
    signed = (signs - signs.mean()) / count**0.5
    return jnp.append(risks, jnp.sum(signed * views[0])), jnp.concatenate([weights, signed[None]])


def _moments(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Sums of products among the groups' values, the size of the weights, and a constant."""
    rows = [values - values[0, 0], jnp.abs(weights)[None], jnp.ones_like(weights)[None]]
    table = jnp.concatenate(rows)
    # The first row is kept whole and the others become differences, so small noise is not lost.
    table = table.at[1:GROUPS].add(-table[0])
    return _product("an,bn->ab", table, table)


def _layout(moments: jax.Array, count: Any) -> jax.Array:
    count = jnp.asarray(count, moments.dtype)
    means = moments[:GROUPS, -1] / count
    covariance = (moments[:GROUPS, :GROUPS] - count * jnp.outer(means, means)) / jnp.maximum(
        count - 1, 1
    )
    # Each group's noise, and the mean over groups, as combinations of the table's rows.
    average = np.append(1, np.full(GROUPS - 1, 1 / GROUPS))
    noise = (np.eye(GROUPS) - 1 / GROUPS) * (np.arange(GROUPS) > 0)
    scatter = (noise.T @ noise / (GROUPS * (GROUPS - 1))).astype(moments.dtype)
    reordering = jnp.maximum(jnp.sum(scatter * covariance), 0)
    layout = Layout(
        between=jnp.maximum(
            jnp.sum(np.outer(average, average).astype(moments.dtype) * covariance) - reordering, 0
        ),
        reordering=reordering,
        common=jnp.sum(scatter * jnp.outer(means, means)),
        support=jnp.nan_to_num(moments[GROUPS, -1] ** 2 / moments[GROUPS, GROUPS], nan=1),
    )
    return jnp.stack(layout)


def _product(indices: str, left: Any, right: jax.Array) -> jax.Array:
    return jnp.einsum(indices, jnp.asarray(left, right.dtype), right, precision="highest")


def _signs(key: jax.Array, count: int) -> jax.Array:
    """Random signs, 32 from each random word."""
    words = jax.random.bits(key, (-(-count // 32), 1), jnp.uint32)
    return jnp.where(words >> jnp.arange(32, dtype=jnp.uint32) & 1, 1, -1).ravel()[:count]


def _largest_divisor(count: int, most: int) -> int:
    return next(size for size in range(min(count, max(most, 1)), 0, -1) if count % size == 0)
