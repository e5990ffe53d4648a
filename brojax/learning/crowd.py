"""Thousands of small solves at once, on the kernel that `minimize` has already compiled.

Each member has its own scenarios and noise, which stay fixed, so its risk is an ordinary function
of its decision. All members take each step together.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from brojax import trees
from brojax.arrays import Host
from brojax.checks import faults
from brojax.rewrites.spread import Place
from brojax.risks import Risk, is_linear, of_outcomes
from brojax.sampling import weights
from brojax.simulation.kernel import Kernel, Lanes
from brojax.solver.step import Region
from brojax.trees import PyTree

_NEGLIGIBLE = 1e-3  # A step's promise, as a share of the members' mean gain so far.
_BATCH = 512
_INNER = 25  # Accelerated projected steps on a member's model, where the set is in the way.


class Members(NamedTuple):
    """Each member's scenarios, of equal weight, and how they are run.

    Attributes:
        thetas: By member and scenario.
        box: Each member's own lower and upper bounds, for a decision that is one number.
        offsets: What to take off each scenario's cost.
        siblings: If each member is one of so many scenarios of another, whose noise it keeps.
    """

    thetas: PyTree
    runs: int
    seed: int
    box: np.ndarray | None = None
    offsets: np.ndarray | None = None
    siblings: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return jax.tree.leaves(self.thetas)[0].shape[:2]

    def clip(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        return points if self.box is None else points.clip(*self.box[which].swapaxes(0, 1))


class Solved(NamedTuple):
    """For each member, on its own sample."""

    x: np.ndarray
    gain: np.ndarray
    promise: np.ndarray  # What further steps might add.
    settled: np.ndarray  # Whether the search came to its end.

    @property
    def unfinished(self) -> bool:
        """Whether further steps might add over a tenth to the mean gain."""
        return bool(self.promise.mean() > 0.1 * self.gain.mean() > 0)


class Crowd:
    """Measures and solves members under one risk. With no gradient it searches by compass.

    Args:
        apart: Whether no member may affect another's steps. Otherwise they pool their scales.
    """

    def __init__(self, kernel: Kernel, region: Region, risk: Risk, apart: bool = False) -> None:
        self.kernel, self.region, self.spent, self.apart = kernel, region, 0, apart
        (self.risk,), single = of_outcomes([risk])
        self.shared = not (single or is_linear(risk))
        self.moves, self.finest = _moves(region), 1 / 32  # A compass's least stride.
        size = kernel.dimension
        self.measurements = min(9 + 3 * size, 60) if kernel.gradient else 18 * len(self.moves)

    def table(self, members: Members, x: np.ndarray, which: np.ndarray, shared: bool) -> np.ndarray:
        """The mean cost and gradient of each scenario of the members in `which`, at their `x`."""
        scenarios, runs = members.shape[1], members.runs

        def lanes(lane: np.ndarray) -> Lanes:
            cell, run = np.divmod(lane, runs)
            row, scenario = np.divmod(cell, scenarios)
            thetas, stream = trees.take(members.thetas, (which[row], scenario)), which[row]
            if members.siblings:
                stream, scenario = np.divmod(stream, members.siblings)
            among: tuple[Any, Any] = (0, 1) if shared else (scenario, members.siblings or scenarios)
            return Lanes(cell, x[row], thetas, Place(stream, *among, run, runs))

        cells = len(which) * scenarios
        self.spent += cells * runs
        sums = self.kernel.sums(cells, cells * runs, members.seed, lanes)
        return sums.reshape(len(which), scenarios, -1) / runs

    def measure(self, members: Members, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """For each of those members, its risk and the gradient."""
        if not len(which):
            return np.zeros((0, 1))
        table, scenarios = self.table(members, x, which, self.shared), members.shape[1]
        if members.offsets is not None:
            table[..., 0] -= members.offsets[which]
        masses = np.full(table.shape[:2], 1 / scenarios)
        ranking, band = weights.Ranking.of(Host(), self.risk, table[..., 0]), scenarios**-0.25
        value, own = weights.weigh(Host(), self.risk, ranking, masses, band * (scenarios > 1), None)
        rows = np.column_stack([value, (own[:, None] @ table[..., 1:])[:, 0]])
        return np.where(np.isfinite(table).all((1, 2))[:, None], rows, np.nan)

    def score(self, members: Members, x: np.ndarray) -> np.ndarray:
        """As `measure`, for all members, where a NaN is a fault."""
        which = np.arange(members.shape[0])
        rows = self.measure(members, np.broadcast_to(x, (len(which), x.shape[-1])), which)
        if np.isnan(rows).any():
            where = trees.unravel(self.kernel.like, np.atleast_2d(x)[0])
            raise faults.explain(self.kernel.estimator, self.kernel.fault, where)
        return rows

    def solve(
        self, members: Members, start: np.ndarray, lengths: np.ndarray, runs: float
    ) -> Solved:
        """Descend from `start`, with first steps of about `lengths`, on at most `runs` runs."""
        each, limit = members.shape[1] * members.runs, self.spent + runs
        x = np.array(np.broadcast_to(start, (members.shape[0], self.kernel.dimension)))
        search = self._newton if self.kernel.gradient else self._compass
        lengths = np.broadcast_to(lengths, x.shape)
        return search(members, x, lengths, lambda count: self.spent + count * each <= limit)

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        return values if self.apart else np.full_like(values, values.mean())

    def _project(self, points: np.ndarray) -> np.ndarray:
        """Whole numbers stay as they are. A projection that is compiled gets one shape."""
        if self.region.shape is None:
            padded = np.resize(points, (len(points) // _BATCH + 1, _BATCH, points.shape[1]))
            return np.concatenate(list(map(self.region.project, padded)))[: len(points)]
        return self.region.pinned(self.region.whole, points).project(points)

    def _newton(self, members: Members, x: np.ndarray, lengths: np.ndarray, allowed: Any) -> Solved:
        """Damped BFGS (Powell, 1978), in units of `lengths`."""
        rows = self.score(members, x)
        first, value, slope = rows[:, 0].copy(), rows[:, 0], rows[:, 1:] * lengths
        typical = np.sqrt(self._pooled(np.mean(slope**2, 1)))
        hessians = np.where(typical > 0, typical, 1)[:, None, None] * np.eye(x.shape[1])
        promise, growing = np.zeros(len(x)), np.ones(len(x), bool)
        rounding, at = 8 * np.finfo(self.kernel.dtype).eps * np.abs(first), np.arange(len(x))
        for turn in itertools.count():
            target, hessians[at] = self._least(x[at], slope[at], hessians[at], lengths[at])
            target = members.clip(target, at)
            step = (target - x[at]) / lengths[at]
            bent = np.einsum("bij,bj->bi", hessians[at], step)
            descent, stiffness = np.sum(slope[at] * step, 1), np.sum(step * bent, 1)
            promise[at] = np.maximum(-descent - stiffness / 2, 0)
            worthwhile = promise[at] > _NEGLIGIBLE * self._pooled(first - value)[at] + rounding[at]
            going = (worthwhile | growing[at]) & (descent < 0) & (np.abs(step).max(1) > 1e-5)
            at, step, bent, descent, stiffness = (
                v[going] for v in (at, step, bent, descent, stiffness)
            )
            if not len(at) or turn >= 2 * self.measurements or not allowed(len(at)):
                break
            trial = self._project(x[at] + step * lengths[at])
            rows = self.measure(members, trial, at)
            change, fell = (
                np.nan_to_num(rows[:, 1:] * lengths[at] - slope[at]),
                rows[:, 0] <= value[at],
            )
            # A failed step is halved at least, and a straight stretch lengthens the next tenfold.
            least, seen = np.where(fell, stiffness / 10, -2 * descent), np.sum(step * change, 1)
            growing[at] = fell & (seen < least)
            linear = at[fell & ~change.any(1)]  # Then no direction shows any curvature.
            flatter = hessians[linear] / 10
            change += bent * (np.maximum(least - seen, 0) / stiffness)[:, None]
            for vector, factor in ((bent, -1 / stiffness), (change, 1 / np.maximum(seen, least))):
                hessians[at] += vector[:, :, None] * vector[:, None] * factor[:, None, None]
            hessians[linear] = flatter
            x[at[fell]], value[at[fell]] = trial[fell], rows[fell, 0]
            slope[at[fell]] = rows[fell, 1:] * lengths[at[fell]]
        return Solved(x, first - value, promise, ~np.isin(np.arange(len(x)), at))

    def _least(
        self, x: np.ndarray, slope: np.ndarray, hessians: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each model's least point in the set, by Newton or else FISTA, and its mended Hessian."""
        values, axes = np.linalg.eigh(hessians)
        values = np.maximum(values, 1e-9 * values[:, -1:])
        hessians = axes * values[:, None] @ axes.swapaxes(1, 2)
        free = x - lengths * np.einsum(
            "bij,bj->bi", axes, np.einsum("bji,bj->bi", axes, slope) / values
        )
        points = self._project(free)
        blocked = ~np.isclose(points, free, 1e-6, 0).all(1) & (x.shape[1] > 1)
        at = np.flatnonzero(blocked)
        points[at] = ahead = x[at]
        for turn in range(_INNER):
            if not len(at):
                break
            own = lengths[at]
            slopes = slope[at] + np.einsum("bij,bj->bi", hessians[at], (ahead - x[at]) / own)
            best = self._project(ahead - own * slopes / values[at, -1:])
            move, points[at] = best - points[at], best
            going = np.abs(move / own).max(1) > 0.01 * np.abs((best - x[at]) / own).max(1)
            at, ahead = at[going], (best + turn / (turn + 3) * move)[going]
        return points, hessians

    def _compass(
        self, members: Members, x: np.ndarray, lengths: np.ndarray, allowed: Any
    ) -> Solved:
        """Try each move in turn. Its stride doubles if it gains, and otherwise halves."""
        region, value = self.region, self.score(members, x)[:, 0]
        first, strides = value.copy(), np.ones((len(self.moves), len(x)))
        promise, done = np.zeros(len(x)), np.zeros(strides.shape, bool)
        rounding = 16 * np.finfo(self.kernel.dtype).eps * self.apart  # So that a tie stays put.
        for _ in range(18):
            before = value.copy()
            for number, move in enumerate(self.moves):
                at = np.flatnonzero(~done[number])
                step = strides[number, at, None] * np.where(move, lengths[at], 0)
                fine = step <= lengths[at] * self.finest
                finest = np.where(region.whole, (step < 1.5) | fine & self.apart, fine).all(1)
                trial = x[at] + move * np.where(region.whole, np.maximum(step.round(), 1), step)
                if region.whole.any():
                    low, high = region.shape[:2]
                    trial = np.clip(trial, low, high)
                trial = self._project(members.clip(trial, at))
                usable = np.isfinite(trial).all(1) & (trial != x[at]).any(1)
                if not allowed(usable.sum()):
                    return Solved(
                        x, first - value, np.maximum(promise, before - value), np.all(done, axis=0)
                    )
                values = np.full(len(at), np.inf)
                values[usable] = self.measure(members, trial[usable], at[usable])[:, 0]
                fell = values < value[at] - rounding * np.abs(value[at])
                x[at[fell]], value[at[fell]] = trial[fell], values[fell]
                strides[number, at] *= np.where(fell, 2, np.where(finest, 1, 0.5))
                done[:, at[fell]], done[number, at] = False, finest & ~fell
            promise = before - value
            if done.all():
                break
        return Solved(x, first - value, promise, np.all(done, axis=0))


def _moves(region: Region) -> np.ndarray:
    """Up and down each coordinate, and where the set ties a few whole numbers, along pairs."""
    singles = np.concatenate([np.eye(region.whole.size), -np.eye(region.whole.size)])
    if region.separable or not region.whole.any() or region.whole.size > 8:
        return singles
    pairs = np.array([first + second for first, second in itertools.combinations(singles, 2)])
    return np.concatenate([singles, pairs[pairs.any(1)]])
