"""How much work one call of a compiled program does."""

from typing import NamedTuple

import jax
from jax.sharding import Mesh

from brojax.base.arrays import Int
from brojax.simulation.cells import Layout
from brojax.simulation.program import Traits

# The most elements in a tile's largest array, and the most lanes. A CPU's tile should stay near its
# cache, and an accelerator's should fill it.
_CPU_LIMITS = 2**22, 2**14
_ACCELERATOR_LIMITS = 2**27, 2**20
_FEWEST_LANES = 16  # However large the simulator is, so that a tile can be vectorized.

# On a CPU a kernel's tile is smaller still, since a small sample is padded to a whole one.
_TILE_WORK = 2**22  # Elements computed by one call: a millisecond or so, which hides its overhead.
_CPU_LANES = 64, 4096  # The range that this may give.
_SHARING = 16  # A strip's lanes draw no noise of their own, and so many count as one in that work.
_LOOKUPS = 128  # In a tile of an External. Each takes microseconds, and the tile a millisecond.

_STRIP = 64  # Scenarios that leave noise a small part of the work, and pad small samples little.
_FEWEST = 8  # On a CPU, a strip with only so many in use still beats drawing the noise again.
# A wide strip is faster, but is compiled apart. It needs a sample with enough runs to repay that,
_WIDE_STRIP = 256
_WIDE_RUNS = 2**20
_WIDE_SCENARIOS = 4 * _WIDE_STRIP  # with enough scenarios that the last strip's padding is small,
_WIDE_LANES = 16 * _WIDE_STRIP  # and a tile with room for several strips.

# In a trace, each member of a batch pads its runs to whole blocks, so those are short.
_BLOCK_RUNS, _BLOCK_STRIPS = 64, 8
# There a tile is also at most one share of a batch's budget, so that padding stays small. A small
# batch counts as `_SLACK` members, and a strip's cheap lanes allow up to that factor again.
_SHARES = 128
_SLACK = 4


def on_cpu() -> bool:
    """Whether JAX computes on a CPU by default."""
    return jax.default_backend() == "cpu"


def tile_limit(traits: Traits, dimension: int) -> int:
    """The most lanes that memory allows a tile. A lane is one run of one scenario."""
    elements, lanes = _CPU_LIMITS if on_cpu() else _ACCELERATOR_LIMITS
    passes = (1 + dimension) if traits.forward else 2
    return min(max(elements // (traits.width * passes), _FEWEST_LANES), lanes)


class Tiling(NamedTuple):
    """The shapes of one kernel's tiles."""

    traits: Traits
    dimension: int
    external: bool

    def lanes(self, strip: int) -> int:
        """The lanes in a tile whose strips have this length. It is a power of two."""
        lanes = _LOOKUPS if self.external else tile_limit(self.traits, self.dimension)
        if on_cpu():
            fewest, most = _CPU_LANES
            quick = min(max(_TILE_WORK // self.traits.work, fewest), most)
            lanes = min(lanes, quick * max(strip // _SHARING, 1))
        return 2 ** (lanes.bit_length() - 1)

    @property
    def strip(self) -> int:
        """The usual length of a strip. It is one if there is no noise that could be shared."""
        if self.traits.effects or not self.traits.random:
            return 1
        return min(_STRIP, self.lanes(1))

    @property
    def fewest(self) -> int:
        """The fewest scenarios that make a strip worth its padding."""
        return _FEWEST if on_cpu() else max(self.strip // 2, _FEWEST)

    def strip_for(self, scenarios: Int, runs: Int) -> int:
        """The strip for a sample whose size is known."""
        large = runs >= _WIDE_RUNS and scenarios >= _WIDE_SCENARIOS
        if large and self.strip == _STRIP and self.lanes(_WIDE_STRIP) >= _WIDE_LANES:
            return _WIDE_STRIP
        return self.strip

    def layout(self, strip: int, budget: int, cost: int, mesh: Mesh | None) -> Layout:
        """The tiles inside a trace, given the budget and the simulations in one lane."""
        most = self.lanes(strip)
        rows = min(most // strip, _BLOCK_RUNS if strip == 1 else _BLOCK_STRIPS)

        def blocks(members: int) -> int:
            share = max(members, _SLACK) * budget * min(strip, _SLACK) // (cost * _SHARES)
            return max(min(most, share) // (rows * strip), 1) * (mesh.size if mesh else 1)

        return Layout(rows, blocks, mesh, pooled=not self.traits.effects)
