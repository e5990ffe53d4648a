"""The grid of scenarios by runs, computed in tiles.

Tiles have a fixed shape and their number may be traced. So memory is bounded, and a grid that
grows from step to step compiles once. A run's key depends only on its place in the grid, so
neither the tile shape nor the number of devices changes a result (except with `rbg` keys, whose
bits depend on how JAX batches them).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from brojax import trees
from brojax.simulation.devices import Devices, accumulate, as_mesh
from brojax.simulation.estimators import Pathwise, as_estimator
from brojax.simulation.program import Simulator, Traits
from brojax.trees import PyTree


class Sample(NamedTuple):
    """One grid's inputs."""

    estimator: Pathwise
    key: jax.Array
    x: PyTree
    thetas: Callable[[jax.Array], PyTree]  # From a tile's scenario numbers to their θ.
    scenarios: Any
    inner: Any

    def rerun(self) -> "Sample":
        """The same scenarios with independent runs."""
        return self._replace(key=jax.random.fold_in(self.key, 2**31 - 1))


@dataclasses.dataclass(frozen=True)
class Grid:
    """A tiling. Results are averaged over each of `groups` interleaved groups of runs."""

    tile_scenarios: int
    tile_runs: int
    capacity: int  # The most scenarios, and the length of results.
    shared_noise: bool
    forward: bool
    mesh: Mesh | None = None
    groups: int = 1

    def values(self, sample: Sample) -> jax.Array:
        """Mean costs, indexed by group and scenario."""
        return self._collect(sample, (), lambda costs, x, keys, thetas: costs(x, keys, thetas))

    def values_and_gradients(self, sample: Sample) -> tuple[jax.Array, jax.Array]:
        """Mean costs, and their raveled gradients on a further leading axis."""
        dimension = trees.size(sample.x)

        def forward(costs: Callable[..., Any], x: jax.Array, keys: Any, thetas: Any) -> jax.Array:
            push = functools.partial(jax.jvp, lambda x: costs(x, keys, thetas), (x,))
            values, slopes = jax.vmap(push)((jnp.eye(dimension, dtype=x.dtype),))
            return jnp.concatenate([values[:1], slopes])

        def reverse(costs: Callable[..., Any], x: jax.Array, keys: Any, thetas: Any) -> jax.Array:
            def scenario(keys: jax.Array, theta: PyTree) -> jax.Array:
                alone = jax.tree.map(lambda leaf: leaf[None], theta)
                values, pull = jax.vjp(lambda x: costs(x, keys, alone)[:, 0], x)
                [slopes] = jax.vmap(pull)(jnp.eye(self.groups, dtype=x.dtype))
                return jnp.concatenate([values[None], slopes.T])

            return jax.vmap(scenario, (None if self.shared_noise else 1, 0), -1)(keys, thetas)

        both = self._collect(sample, (1 + dimension,), forward if self.forward else reverse)
        return both[0], both[1:]

    def pull_back(self, sample: Sample, weights: jax.Array) -> jax.Array:
        """Weighted sums of gradients by backward passes, with no gradient for each scenario.

        `weights` is a stack of arrays shaped like `values`, zero past the last scenario. A cost
        that is not finite makes the result NaN.
        """
        weights = jnp.pad(weights, [(0, 0), (0, 0), (0, -self.capacity % self.tile_scenarios)])
        point = trees.ravel(sample.x)

        def add(tile: Any, total: jax.Array) -> jax.Array:
            first, costs, keys, thetas = self._tile(sample, tile)
            part = jax.lax.dynamic_slice_in_dim(weights, first, self.tile_scenarios, 2)
            values, pull = jax.vjp(lambda x: costs(x, keys, thetas), point)
            return total + jax.vmap(pull)(part)[0] + _poison(values)

        zeros = jnp.zeros((len(weights), point.size), point.dtype)
        return accumulate(add, zeros, self._tiles(sample), self.mesh)

    def risk_and_gradient(
        self, sample: Sample, risk: Callable[[jax.Array], jax.Array], independent: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The paper's nested estimators, for one group. A NaN or infinite cost gives NaN.

        With `independent`, the weights come from other runs than the gradients.
        """
        values, slopes = self.values_and_gradients(sample) if self.forward else (None, None)
        ranked = values
        if ranked is None or independent:
            ranked = self.values(sample.rerun() if independent else sample)
        value, weights = jax.value_and_grad(risk)(ranked[0])
        if values is None or slopes is None:
            gradient = self.pull_back(sample, weights[None, None])[0]
        else:
            gradient = jnp.matmul(slopes[:, 0], weights, precision="highest") + _poison(values)
        return value + _poison(ranked), gradient + _poison(ranked)

    def _collect(self, sample: Sample, shape: tuple[int, ...], measure: Any) -> jax.Array:
        point = trees.ravel(sample.x)

        def add(tile: Any, total: jax.Array) -> jax.Array:
            first, costs, keys, thetas = self._tile(sample, tile)
            return total.at[first // self.tile_scenarios].add(measure(costs, point, keys, thetas))

        rows = _tiles_for(self.capacity, self.tile_scenarios)
        zeros = jnp.zeros((rows, *shape, self.groups, self.tile_scenarios), point.dtype)
        total = accumulate(add, zeros, self._tiles(sample), self.mesh)
        return jnp.moveaxis(total, 0, -2).reshape(*shape, self.groups, -1)[..., : self.capacity]

    def _tiles(self, sample: Sample) -> Any:
        rows = _tiles_for(sample.scenarios, self.tile_scenarios)
        return rows * _tiles_for(sample.inner, self.tile_runs)

    def _tile(self, sample: Sample, tile: Any) -> tuple[Any, Callable[..., Any], Any, PyTree]:
        """A tile's first scenario, its share of the means as a function, and its keys and θ."""
        row, column = jnp.divmod(tile, jnp.maximum(_tiles_for(sample.inner, self.tile_runs), 1))
        first = row * self.tile_scenarios
        # Past the grid's edge a tile repeats the last scenario, and extra runs count for nothing.
        scenarios = jnp.minimum(first + jnp.arange(self.tile_scenarios), sample.scenarios - 1)
        runs = column * self.tile_runs + jnp.arange(self.tile_runs)
        keys = _fold(sample.key, runs)
        if not self.shared_noise:
            keys = jax.vmap(_fold, (0, None))(keys, scenarios)
        unravel = trees.unraveler(sample.x)

        def costs(x: jax.Array, keys: jax.Array, thetas: PyTree) -> jax.Array:
            tile = sample.estimator._costs(keys, unravel(x), thetas)
            tile = jnp.where(runs[:, None] < sample.inner, tile, 0)
            share = jnp.asarray(self.groups / sample.inner, tile.dtype)
            return tile.reshape(-1, self.groups, tile.shape[1]).sum(0) * share

        return first, costs, keys, sample.thetas(scenarios)


def tile_limit(traits: Traits, dimension: int) -> int:
    """The most runs in a tile: few enough for a CPU's cache, or enough to fill an accelerator."""
    elements, runs = (2**22, 2**14) if jax.default_backend() == "cpu" else (2**27, 2**20)
    passes = (1 + dimension) if traits.forward else 2
    return min(max(elements // (traits.width * passes), 16), runs)


def even_tile(count: int, most: int) -> int:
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
    settings = trees.as_count(inner, "inner"), bool(shared_noise), as_mesh(devices)
    estimator = as_estimator(simulate)

    def grid(key: jax.Array, x: PyTree, thetas: PyTree) -> tuple[jax.Array, PyTree]:
        return _whole_grid(estimator, key, x, thetas, *settings)

    return grid


def whole_grid(
    estimator: Pathwise,
    key: jax.Array,
    x: PyTree,
    thetas: PyTree,
    inner: int,
    shared_noise: bool,
    mesh: Mesh | None,
) -> tuple[Grid, Sample]:
    """The tiling for given scenarios and a fixed number of runs."""
    key, x = trees.as_key(key), trees.as_decision(x)
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(thetas)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "thetas needs the same number of scenarios on the leading axis of every leaf, as "
            f"posterior.sample gives: got shapes {jax.tree.map(jnp.shape, thetas)}."
        )
    [(scenarios,)] = lengths

    def take(index: Any) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], thetas)

    traits = estimator._traits(key, x, take(0))
    limit = tile_limit(traits, trees.size(x))
    runs = even_tile(inner, limit // min(scenarios, 64))
    rows = even_tile(scenarios, min(limit // runs, _tiles_for(scenarios, mesh.size if mesh else 1)))
    grid = Grid(rows, runs, scenarios, shared_noise, traits.forward, mesh)
    return grid, Sample(estimator, key, x, take, scenarios, inner)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _whole_grid(*args: Any) -> tuple[jax.Array, PyTree]:
    grid, sample = whole_grid(*args)
    values, gradients = grid.values_and_gradients(sample)
    return values[0], jax.vmap(trees.unraveler(sample.x), 1)(gradients[:, 0])


def _poison(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values).all(), 0, jnp.nan).astype(values.dtype)


def _tiles_for(count: Any, tile: int) -> Any:
    return (count + tile - 1) // tile


_fold = jax.vmap(jax.random.fold_in, (None, 0))
