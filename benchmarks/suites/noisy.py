"""A problem of `sif2jax` with noise on its cost, and how an answer to it is judged."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import brojax as bx
from benchmarks.report import Rows
from benchmarks.suites import catalogue
from benchmarks.suites.cache import cached
from benchmarks.suites.descent import Function, descend, in_float64, with_jacobian
from benchmarks.suites.outcome import attempt

BUDGET, NOISE, THETAS = 200_000, 0.1, np.linspace(0.9, 1.1, 1001)
_RIVAL_RUNS = 200
_MOST_GAIN, _MOST_BREACH = 0.01, 1e-4
_FLOOR = 0.01  # A minimum nearer to zero counts as this large, or as the start's cost if less.


def _outputs(problem: Any, x: jax.Array) -> jax.Array:
    """The cost with no noise, and then each inequality's slack."""
    slacks = problem.constraint(x)[1] if hasattr(problem, "constraint") else None
    return ravel_pytree((problem.objective(x, problem.args), slacks))[0].astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Noisy:
    """Its cost is multiplied by θ and by 1 + 0.1 × a normal draw. Its limits have no noise."""

    name: str
    seed: int = 0

    @functools.cached_property
    def region(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, and the lower and upper bounds."""
        with jax.enable_x64(True):
            problem = catalogue.load(self.name)
            bounds = getattr(problem, "bounds", None) or (-np.inf, np.inf)
            start, low, high = np.array(np.broadcast_arrays(problem.y0, *bounds), float)
        return start, low, high

    @functools.cached_property
    def exact(self) -> Function:
        """The cost and the slacks with no noise, and their gradients, in float64."""
        with jax.enable_x64(True):
            outputs = functools.partial(_outputs, catalogue.load(self.name))
        return in_float64(jax.jit(with_jacobian(outputs)))

    def solve(self, float32: bool = False, budget: int = BUDGET, **options: Any) -> bx.Result:
        """Our answer."""
        start, low, high = (each.copy() for each in self.region)
        with jax.enable_x64(not float32):
            x0, outputs = jnp.asarray(start), functools.partial(_outputs, catalogue.load(self.name))
            names = [f"slack {n}" for n in range(1, jax.eval_shape(outputs, x0).size)]

            def simulate(key: jax.Array, x: jax.Array, theta: jax.Array) -> dict[str, jax.Array]:
                cost, *slacks = outputs(x)
                cost *= theta * (1 + NOISE * jax.random.normal(key))
                return {"cost": cost} | dict(zip(names, slacks, strict=True))

            limits = {name: bx.Limit(bx.Mean(), at_least=0.0) for name in names} or None
            box = bx.Box(low, high) if np.isfinite([low, high]).any() else None
            problem = jax.random.key(self.seed), simulate, x0, THETAS.copy(), bx.Mean(), box
            return bx.minimize(*problem, budget=budget, limits=limits, **options)

    def rival(self) -> np.ndarray:
        """SLSQP's answer. On a fixed sample, the noise is one factor on the cost."""
        rng = np.random.default_rng(self.seed)
        factors = np.ones_like(self.exact(self.region[0])[0])
        factors[0] = np.mean(rng.choice(THETAS, _RIVAL_RUNS) * rng.normal(1, NOISE, _RIVAL_RUNS))
        sampled = self._rescaled(1.0, factors)
        return descend(sampled, *self.region, BUDGET // _RIVAL_RUNS, "SLSQP").x

    def breach(self, x: np.ndarray) -> float:
        """The worst breach, over what moving each coordinate by its size (at least 1) changes."""
        (values, slopes), (_, low, high), sizes = self.exact(x), self.region, np.maximum(abs(x), 1)
        reach = np.maximum(abs(np.nan_to_num(slopes[1:], posinf=0, neginf=0)) @ sizes, 1e-12)
        return float(np.max([0, *(-values[1:] / reach), *(abs(x.clip(low, high) - x) / sizes)]))

    def polished(self, x: np.ndarray) -> float:
        """The least cost that SciPy reaches from x within the limits, in plain and scaled units."""
        (_, low, high), best = self.region, self.exact(x)[0][0]
        allowed = min(max(self.breach(x), 1e-8), _MOST_BREACH)
        for scaled, method in itertools.product((True, False, True), (None, "SLSQP")):
            units, factors = np.ones_like(x), np.ones_like(self.exact(x)[0])
            if scaled:
                (values, slopes), units = self.exact(x), np.where(x == 0, 1, abs(x))
                factors = 1 / np.maximum(abs(slopes) @ units + abs(values), 1e-12)
            function = self._rescaled(units, factors)
            region = x / units, low / units, high / units
            end = units * descend(function, *region, 1000, method, tolerance=1e-16).x
            if (cost := self.exact(end)[0][0]) < best and self.breach(end) <= allowed:
                x, best = end, cost
        return float(best)

    def judge(self, x: np.ndarray | None) -> dict[str, Any]:
        """The cost, what polishing gains in percent, the breach, and whether that is a miss."""
        if x is None or not np.isfinite(self.exact(x)[0]).all():
            return {"cost": None, "gain %": None, "breach": None, "miss": True}
        cost, least, breach = float(self.exact(x)[0][0]), self.polished(x), self.breach(x)
        first = abs(self.exact(np.clip(*self.region))[0][0])
        gain = float((cost - least) / max(abs(least), min(_FLOOR, first) or _FLOOR))
        miss = not (gain <= _MOST_GAIN and breach <= _MOST_BREACH)
        return {"cost": cost, "gain %": 100 * gain, "breach": breach, "miss": miss}

    def row(self, float32: bool = False) -> dict[str, Any]:
        """Our answer and the rival's, judged alike."""
        rival = cached(f"sif2jax-{self.name}-{self.seed}", lambda: self.judge(self.rival()))
        x, outcome = attempt(lambda: self.solve(float32))
        jax.clear_caches()  # A whole suite's programs would fill the memory.
        theirs = {f"rival's {name}": rival[name] for name in ("cost", "miss")}
        return {"problem": self.name} | self.judge(x) | theirs | outcome

    def _rescaled(self, units: Any, factors: np.ndarray) -> Function:
        def function(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self.exact(scaled * units)
            return factors * values, factors[:, None] * slopes * units

        return function


def half(names: Sequence[str], held_out: bool) -> list[Noisy]:
    """Every other problem, each with a seed of its own."""
    return [Noisy(name, place) for place, name in enumerate(names) if place % 2 == held_out]


def table(problems: Sequence[Noisy], float32: bool = False) -> Rows:
    """Each problem, and then the counts."""
    rows = [problem.row(float32) for problem in problems]
    wronged = sum(not row["miss"] and row["status"] == str(bx.Status.INFEASIBLE) for row in rows)
    counts = {
        "problems": len(rows),
        "misses": sum(row["miss"] for row in rows),
        "right but called infeasible": wronged,
        "rival's misses": sum(row["rival's miss"] for row in rows),
    }
    return [*rows, counts]
