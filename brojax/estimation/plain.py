"""The paper's nested estimators, with no correction for bias and no error.

They serve a `Schedule`, and many small solves that each keep one sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from brojax.base.arrays import Array, Bool, Int
from brojax.base.compiled import compiled
from brojax.base.trees import PyTree
from brojax.estimation import weights
from brojax.estimation.measure import Request
from brojax.estimation.scenarios import ScenarioSampler
from brojax.posteriors import Posterior
from brojax.rewrites.stratify import NoiseIndex
from brojax.risks import LimitRow, MeanVariance, Risk, has_term, of_outcomes
from brojax.simulation.cells import Cells
from brojax.simulation.kernel import Kernel


class IndependentMeasure:
    """The risk and its gradient on a fresh, independent sample of each size in turn.

    Attributes:
        costs: The simulations of each sample.
    """

    def __init__(
        self, kernel: Kernel, posterior: Posterior, risk: Risk, sizes: np.ndarray, shared: bool
    ) -> None:
        self.kernel, self.xp, self.risk, self.shared = kernel, kernel.xp, risk, shared
        self.sampler, counts = ScenarioSampler(kernel, posterior), sizes[:, 0]
        self.capacity, self.constant = int(counts.max()), bool(np.ptp(counts) == 0)
        self.sizes = self.xp.asarray(np.column_stack([sizes, counts.cumsum() - counts]))
        self.grids = 1 + has_term(risk, MeanVariance)  # Its values need their own (equation 9).
        self.costs = sizes.prod(1) * kernel.cost * self.grids

    def init(self, seed: Int) -> Int:
        """The number of the step."""
        return 0

    def __call__(self, step: Int, request: Request) -> tuple[Int, Array]:
        xp, (count, inner, first) = self.xp, self.sizes[step]
        thetas = self.sampler.independent(first, count, self.capacity)
        grid, scenario, half = np.ogrid[: self.grids, : xp.room(count, self.capacity), :2]
        longer = inner - inner // 2
        place = NoiseIndex(2 * scenario * (not self.shared) + grid, 0, 1, half * longer, 0)
        repeats = xp.where(half, inner // 2, longer) * ((scenario < count) & request.active)
        cells = Cells(request.x[None], 0, thetas, scenario[..., None], place, repeats)
        sums = self.kernel.sums(cells, step, request.width)[..., 0, 0, :]
        rows = self.kernel.halves(sums, inner).mean(2).astype(self.kernel.dtype)
        if not xp.traced:  # One shape, so that the risk compiles once.
            rows = np.pad(rows, [(0, 0), (0, self.capacity - count), (0, 0)])
        found = _estimate(self.risk, rows[-1, :, 0], rows[0], None if self.constant else count)
        return step + 1, xp.real(found)


@compiled
def _estimate(risk: Risk, values: jax.Array, rows: jax.Array, count: Int | None) -> jax.Array:
    value, weights = jax.value_and_grad(risk)(
        values, None if count is None else jnp.arange(len(values)) < count
    )
    both = jnp.append(value, jnp.matmul(weights, rows[:, 1:], precision="highest"))
    return jnp.where(jnp.isfinite(values).all() & jnp.isfinite(rows).all(), both, jnp.nan)


class FixedSample(NamedTuple):
    """Each member's scenarios, of equal weight, and their noise.

    Attributes:
        thetas: By member and scenario.
        streams: Members of one stream meet the same noise. By default each has its own.
        offsets: What to take off each scenario's cost.
    """

    thetas: PyTree
    runs: int
    seed: int
    streams: Array | None = None
    offsets: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return jax.tree.leaves(self.thetas)[0].shape[:2]


class FixedMeasure:
    """Each member's outputs on its own fixed sample, which is the state.

    A measurement is indexed by member and output, and has the risk, less any bound, and then its
    gradient. It is NaN if any of the member's runs was not finite.
    """

    def __init__(
        self, kernel: Kernel, risk: Risk, limits: Sequence[LimitRow], shared: bool
    ) -> None:
        self.kernel, self.xp, self.shared = kernel, kernel.xp, shared
        self.risks, _ = of_outcomes([risk, *(limit.risk for limit in limits)])
        self.signs = np.array([1, *(limit.sign for limit in limits)])[:, None]
        self.bounds = self.xp.real([0, *(limit.bound for limit in limits)])

    def __call__(self, sample: FixedSample, request: Request) -> tuple[FixedSample, Array]:
        xp, (members, scenarios) = self.xp, sample.shape
        active = xp.broadcast_to(request.active, members)
        which = np.arange(members) if xp.traced else np.flatnonzero(active)
        table = self.table(sample, request.x, which, active[which]) * self.signs
        masses = np.full(scenarios, 1 / scenarios)
        band = weights.bandwidth(scenarios) if scenarios > 1 else 0
        rows = xp.zeros((members, *table.shape[2:]))
        sound = xp.isfinite(table).all((1, 2, 3))[:, None]
        for output, risk in enumerate(self.risks if len(which) else ()):
            values = table[:, :, output, 0]
            if sample.offsets is not None and not output:
                values = values - sample.offsets[which]
            value, slopes = weights.weigh(xp, risk, values, masses, band)
            row = xp.column_stack(
                [value - self.bounds[output], xp.vecmat(slopes, table[:, :, output, 1:])]
            )
            rows = xp.put(rows, (which, output), xp.where(sound, row, np.nan))
        return sample, rows

    def table(self, sample: FixedSample, x: Array, which: np.ndarray, active: Bool = True) -> Array:
        """The mean rows of these members' scenarios, each member at its own row of `x`."""
        xp, (members, count), runs = self.xp, sample.shape, sample.runs
        strip = self.kernel.strip if self.shared and count >= self.kernel.fewest else 1
        strips = -(-count // strip)
        scenario = np.minimum(np.arange(strips * strip), count - 1).reshape(strips, strip)
        stream = which if sample.streams is None else sample.streams[which]
        among = (0, 1) if self.shared else (scenario[:, 0], count)
        cells = Cells(
            x,
            which[:, None],
            jax.tree.map(lambda v: v.reshape(members * count, *v.shape[2:]), sample.thetas),
            count * which[:, None, None] + scenario,
            NoiseIndex(stream[:, None], among[0], among[1], 0, runs),
            runs * xp.reshape(xp.asarray(active), (-1, 1)),
        )
        sums = self.kernel.sums(cells, sample.seed)
        return sums.reshape(len(which), strips * strip, *sums.shape[-2:])[:, :count] / runs
