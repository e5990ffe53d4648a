"""The grid of given scenarios by runs, with the caller's own keys, computed in tiles.

Tiles have a fixed shape, so memory is bounded. A run's key depends only on its place in the grid,
so neither the tile shape nor the number of devices changes a result (except with `rbg` keys, whose
bits depend on how JAX batches them).
"""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from brojax.base import labels, trees
from brojax.base.arrays import Int
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.simulation.devices import Devices, accumulate, as_mesh
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.external import completed
from brojax.simulation.program import Simulator
from brojax.simulation.tiling import tile_limit

_ABREAST = 64  # The scenarios that a tile leaves room for, since a CPU vectorizes over them.

# A tile's share of each scenario's mean cost, given a raveled decision, its keys and its θ.
Costs = Callable[[jax.Array, jax.Array, PyTree], jax.Array]


class Grid:
    """Every scenario of `thetas` by `inner` runs, at one decision. Results are means over runs.

    It is cut into `rows` by `columns` tiles, each of `tile_scenarios` by `tile_runs`.
    """

    def __init__(
        self,
        estimator: Pathwise,
        key: chex.PRNGKey,
        x: PyTree,
        thetas: PyTree,
        inner: int,
        shared_noise: bool,
        mesh: Mesh | None = None,
    ) -> None:
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(thetas)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "thetas needs the same number of scenarios on the leading axis of every leaf, as "
                f"posterior.sample gives: got shapes {jax.tree.map(jnp.shape, thetas)}."
            )
        self.estimator, self.key, self.x = estimator, trees.as_key(key), x
        self.thetas = jax.tree.map(jnp.asarray, thetas)
        [(self.scenarios,)] = lengths
        self.inner, self.shared_noise, self.mesh = inner, shared_noise, mesh
        self.point = trees.ravel(self.x)
        traits = estimator.traits(self.key, self.x, trees.take(self.thetas, 0))
        self.forward = traits.forward
        limit = tile_limit(traits, self.point.size)
        self.tile_runs = _even_tile(inner, limit // min(self.scenarios, _ABREAST))
        share = _tiles_for(self.scenarios, mesh.size if mesh else 1)
        self.tile_scenarios = _even_tile(self.scenarios, min(limit // self.tile_runs, share))
        self.rows = _tiles_for(self.scenarios, self.tile_scenarios)
        self.columns = _tiles_for(inner, self.tile_runs)

    def values(self) -> jax.Array:
        """Each scenario's mean cost."""
        return self._collect((), lambda costs, keys, thetas: costs(self.point, keys, thetas))

    def values_and_gradients(self) -> tuple[jax.Array, jax.Array]:
        """Mean costs, and their raveled gradients with the scenarios last."""
        x = self.point

        def forward(costs: Costs, keys: jax.Array, thetas: PyTree) -> jax.Array:
            push = functools.partial(jax.jvp, lambda x: costs(x, keys, thetas), (x,))
            values, slopes = jax.vmap(push)((jnp.eye(x.size, dtype=x.dtype),))
            return jnp.concatenate([values[:1], slopes])

        def reverse(costs: Costs, keys: jax.Array, thetas: PyTree) -> jax.Array:
            def scenario(keys: jax.Array, theta: PyTree) -> jax.Array:
                alone = trees.take(theta, None)
                value, slopes = jax.value_and_grad(lambda x: costs(x, keys, alone)[0])(x)
                return jnp.concatenate([value[None], slopes])

            return jax.vmap(scenario, (None if self.shared_noise else 1, 0), -1)(keys, thetas)

        both = self._collect((1 + x.size,), forward if self.forward else reverse)
        return both[0], both[1:]

    def risk_and_gradient(self, risk: Callable[..., jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The paper's nested estimators. A NaN or infinite cost gives NaN."""
        values, slopes = self.values_and_gradients() if self.forward else (self.values(), None)
        value, weights = jax.value_and_grad(risk)(values)
        if slopes is None:
            gradient = self._pull_back(weights)
        else:
            gradient = jnp.matmul(slopes, weights, precision="highest")
        nan_if_bad = jnp.where(jnp.isfinite(values).all(), 0, jnp.nan).astype(values.dtype)
        return value + nan_if_bad, gradient + nan_if_bad

    def _pull_back(self, weights: jax.Array) -> jax.Array:
        """A weighted sum of gradients by backward passes, with no gradient for each scenario."""
        padding = -self.scenarios % self.tile_scenarios
        weights = jnp.pad(weights, (0, padding)).reshape(self.rows, -1)

        def add(tile: Int, total: jax.Array) -> jax.Array:
            row, costs, keys, thetas = self._tile(tile)
            _, pull_back = jax.vjp(lambda x: costs(x, keys, thetas), self.point)
            return total + pull_back(weights[row])[0]

        return accumulate(add, jnp.zeros_like(self.point), self.rows * self.columns, self.mesh)

    def _collect(self, shape: tuple[int, ...], measure: Callable[..., jax.Array]) -> jax.Array:
        """The sum over tiles of `measure(costs, keys, thetas)`: `shape` for each scenario."""

        def add(tile: Int, total: jax.Array) -> jax.Array:
            row, *inputs = self._tile(tile)
            return total.at[row].add(measure(*inputs))

        zeros = jnp.zeros((self.rows, *shape, self.tile_scenarios), self.point.dtype)
        total = accumulate(add, zeros, self.rows * self.columns, self.mesh)
        return jnp.moveaxis(total, 0, -2).reshape(*shape, -1)[..., : self.scenarios]

    def _tile(self, tile: Int) -> tuple[jax.Array, Costs, jax.Array, PyTree]:
        """A tile's row, its share of the means as a function, and its keys and θ."""
        row, column = jnp.divmod(tile, self.columns)
        # Past the grid's edge a tile repeats the last scenario, and extra runs count for nothing.
        first = row * self.tile_scenarios
        scenarios = jnp.minimum(first + jnp.arange(self.tile_scenarios), self.scenarios - 1)
        runs = column * self.tile_runs + jnp.arange(self.tile_runs)
        keys = _fold(self.key, runs)
        if not self.shared_noise:
            keys = jax.vmap(_fold, (0, None))(keys, scenarios)

        def costs(x: jax.Array, keys: jax.Array, thetas: PyTree) -> jax.Array:
            tile = self.estimator.tile_costs(keys, trees.unravel(self.x, x), thetas)
            return jnp.where(runs[:, None] < self.inner, tile, 0).sum(0) * (1 / self.inner)

        return row, costs, keys, trees.take(self.thetas, scenarios)


def _even_tile(count: int, most: int) -> int:
    """The tile length, at most `most`, that covers `count` with the least padding."""
    return _tiles_for(count, _tiles_for(count, max(most, 1)))


def nested_value_and_grad(
    simulate: Simulator, inner: int, shared_noise: bool = True, *, devices: Devices = None
) -> Callable[[jax.Array, PyTree, PyTree], tuple[jax.Array, PyTree]]:
    """Return `f(key, x, thetas) -> (values, grads)`, each averaged over `inner` runs.

    Both results have the scenarios of `thetas` on their leading axis. NaN is passed on.

    Args:
        simulate: `simulate(key, x, theta)`, or one wrapped in `Differences` or `LikelihoodRatio`.
        shared_noise: Whether every scenario sees the same `inner` keys. This is much faster and
            ranks scenarios more steadily. False gives the paper's independent runs.
        devices: Devices to spread the tiles over.

    >>> grid = bx.nested_value_and_grad(lambda key, x, theta: theta * x**2, inner=4)
    >>> values, grads = grid(key, 3.0, jnp.array([1.0, 2.0]))
    >>> values.tolist(), grads.tolist()
    ([9.0, 18.0], [6.0, 12.0])
    """
    inner = trees.as_count(inner, "inner")
    mesh, estimator = as_mesh(devices), as_estimator(simulate)

    def grid(key: chex.PRNGKey, x: PyTree, thetas: PyTree) -> tuple[jax.Array, PyTree]:
        key, x, thetas = trees.as_key(key), trees.as_decision(x), labels.adopt(thetas, 1)
        now = estimator.prepare(key, x, trees.row_shape(thetas))
        options = {"inner": inner, "shared_noise": bool(shared_noise), "mesh": mesh}
        return completed(now, lambda: _whole_grid(now, key, x, thetas, **options))

    return grid


@compiled
def _whole_grid(*args: PyTree, **settings: Any) -> tuple[jax.Array, PyTree]:
    grid = Grid(*args, **settings)
    values, gradients = grid.values_and_gradients()
    return values, trees.unravel(grid.x, gradients.T)


def _tiles_for(count: int, tile: int) -> int:
    return (count + tile - 1) // tile


_fold = jax.vmap(jax.random.fold_in, (None, 0))
