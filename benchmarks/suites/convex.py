"""Random convex simulators from far starts, beside their optimum on a large fixed sample."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import brojax as bx
from benchmarks.report import Rows
from benchmarks.suites.cache import cached
from benchmarks.suites.descent import Descent, descend, in_float64, with_jacobian
from benchmarks.suites.families import FACTORS, FAMILIES, Model
from benchmarks.suites.outcome import attempt

BUDGET, ALPHA, DIMENSIONS = 20_000, 0.8, (5, 12, 26, 50, 100)
_DRAWS, _RUNS = 512, 256  # The posterior's draws, and the reference's runs of each.
_RIVAL_SAMPLES = {"mean": (200, 1), "cvar": (25, 8)}
_TIGHTNESS = 0.6  # The bound, over the load of the best decision with no limit.


@dataclasses.dataclass(frozen=True)
class Instance:
    """One problem. Its risk, "mean" or "cvar", applies to the cost and to the limited load."""

    family: str
    dimension: int
    seed: int = 0
    risk: str = "mean"
    limited: bool = False

    def __str__(self) -> str:
        limit = "limited" if self.limited else "free"
        return f"{self.family}-{self.dimension}-{self.seed}-{self.risk}-{limit}"

    @functools.cached_property
    def model(self) -> Model:
        """The simulator's parts, its start and its bounds."""
        return FAMILIES[self.family](self._rng(0), self.dimension)

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """The posterior."""
        return self._rng(1).normal(size=(_DRAWS, FACTORS))

    def simulate(self, key: jax.Array, x: jax.Array, theta: jax.Array) -> Any:
        """One run."""
        cost, load = self.model.outputs(x, theta, self.model.draw(key, (self.dimension,)))
        return {"cost": cost, "load": load} if self.limited else cost

    def solve(self, key: int | None = None, budget: int = BUDGET, **options: Any) -> bx.Result:
        """Our answer, in float32."""
        model, risk = self.model, bx.CVaR(ALPHA) if self.risk == "cvar" else bx.Mean()
        box = bx.Box(model.low, model.high) if np.isfinite(model.low) else None
        if self.limited:
            options["limits"] = {"load": bx.Limit(risk, at_most=self.reference["bound"])}
        with jax.enable_x64(False):
            problem = self.simulate, jnp.asarray(model.start), self.draws, risk, box
            seeded = jax.random.key(self.seed if key is None else key)
            return bx.minimize(seeded, *problem, budget=budget, **options)

    def gap(self, x: Any) -> float:
        """The share by which x costs more than the least, with a breach at twice its price."""
        (cost, load), best = self._large(x)[0], self.reference
        charge = 2 * best["price"] * max(load - best["bound"], 0) if self.limited else 0
        return float((cost + charge) / best["cost"] - 1)

    @functools.cached_property
    def reference(self) -> dict[str, Any]:
        """The best `x` on the large sample, its `cost`, and the limit's `bound` and `price`."""
        return cached(f"convex-{self}", self._reference)

    def rival(self) -> list[float]:
        """SciPy's answer within the budget."""
        draws, runs = _RIVAL_SAMPLES[self.risk]
        noise = self.model.quantile(self._rng(3).random((draws, runs, self.dimension)))
        settings = self.reference["bound"], self.model.start, 1.0, BUDGET // (draws * runs)
        return self._descend(self.prepare(noise), *settings).x.tolist()

    def row(self) -> dict[str, Any]:
        """Our gap and the rival's, in percent."""
        rival = cached(f"convex-{self}-rival", lambda: self.gap(self.rival()))
        _ = self.reference  # Outside the timed solve.
        x, outcome = attempt(self.solve)
        jax.clear_caches()  # A whole suite's programs would fill the memory.
        gap = np.inf if x is None or not np.isfinite(x).all() else self.gap(x)
        return {"instance": str(self), "gap %": 100 * gap, "rival's gap %": 100 * rival} | outcome

    def _rng(self, stream: int) -> np.random.Generator:
        family = list(FAMILIES).index(self.family)
        return np.random.default_rng([stream, family, self.dimension, self.seed])

    def prepare(self, noise: np.ndarray) -> Callable[[Any], Any]:
        """The risks of the cost and the load, and their gradients, with noise[draw, run]."""
        tail = len(noise) * (1 - ALPHA if self.risk == "cvar" else 1)
        weights = np.clip(tail - np.arange(len(noise)), 0, 1) / tail
        # JAX remembers the precision in which it met a NumPy array, so these need their own.
        outputs = dataclasses.replace(self).model.outputs

        def means(x: jax.Array, theta: jax.Array, noise: jax.Array) -> jax.Array:
            runs = jax.vmap(outputs, (None, None, 0))(x, theta, noise)
            return jnp.stack([each.mean() for each in runs])

        @jax.jit
        def risks(x: jax.Array, sample: Any) -> Any:
            values, slopes = jax.lax.map(lambda run: with_jacobian(means)(x, *run), sample)
            shares = jnp.asarray(weights)[jnp.argsort(jnp.argsort(-values, 0), 0)]
            return jnp.sum(shares * values, 0), jnp.sum(shares[..., None] * slopes, 0)

        return in_float64(risks, (self.draws[: len(noise)], noise))

    def _even(self, runs: int) -> Callable[[Any], Any]:
        levels = stats.qmc.Sobol(self.dimension, bits=52, seed=self._rng(2)).random(_DRAWS * runs)
        return self.prepare(self.model.quantile(levels).reshape(_DRAWS, runs, -1))

    @functools.cached_property
    def _large(self) -> Callable[[Any], Any]:
        return self._even(_RUNS)

    def _descend(
        self, risks: Callable[[Any], Any], bound: Any, start: Any, units: Any, evaluations: int
    ) -> Descent:
        def function(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (cost, load), (slope, load_slope) = risks(scaled * units)
            if bound is None:
                return np.array([cost]), np.array([slope * units])
            return np.array([cost, bound - load]), np.array([slope, -load_slope]) * units

        low, high = self.model.low / units, self.model.high / units
        found = descend(function, start / units, low, high, evaluations)
        return found._replace(x=found.x * units)

    def _reference(self) -> dict[str, Any]:
        """A small sample finds the neighbourhood and sets the bound, and the large one ends."""
        small, units, bound, price = self._even(8), self.model.units, None, 0.0
        x = self._descend(small, None, units, units, 400).x
        steps = units * (self.dimension / small(x)[0][0]) ** 0.5  # For a curvature of about 1.
        if self.limited:
            bound = float(f"{_TIGHTNESS * small(x)[0][1]:.3g}")
            x = self._descend(small, bound, x, steps, 400).x
        x = self._descend(self._large, bound, x, steps, 120).x
        (cost, load), slopes = self._large(x)
        if bound is not None:
            slope, load_slope = (slopes * units)[:, (x > self.model.low) & (x < self.model.high)]
            price = -(slope @ load_slope) / (load_slope @ load_slope)
            if not (price > 0 and abs(load / bound - 1) < 1e-3):
                raise AssertionError(f"The limit of {self} does not bind at its reference.")
            cost += price * (load - bound)
        return {"x": x.tolist(), "cost": float(cost), "bound": bound, "price": float(price)}


def instances(held_out: bool = False) -> list[Instance]:
    """Alternate cells of family × dimension × risk × limit, as on a chessboard."""
    axes: Any = FAMILIES, DIMENSIONS, ("mean", "cvar"), (False, True)
    found: list[Instance] = []
    for cell in itertools.product(*map(enumerate, axes)):
        places, (family, dimension, risk, limited) = zip(*cell, strict=True)
        if sum(places) % 2 == held_out:
            found.append(Instance(family, dimension, 1000 * held_out + len(found), risk, limited))
    return found


def run(held_out: bool = False) -> Rows:
    """Each instance, and then the median and worst gaps."""
    # A copy is dropped after its row, and its large sample with it.
    rows = [dataclasses.replace(instance).row() for instance in instances(held_out)]
    gaps = {name: [row[name] for row in rows] for name in ("gap %", "rival's gap %")}
    return rows + [
        {"of all": label} | {name: float(summary(column)) for name, column in gaps.items()}
        for label, summary in (("median", np.median), ("worst", np.max))
    ]


def held_out() -> Rows:
    """The half that the solver was not developed on."""
    return run(held_out=True)
