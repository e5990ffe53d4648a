"""Sixty other CUTEst problems of `sif2jax`, with no equalities and at most 30 variables.

They are taken as that package writes them. A few are then unbounded, such as MAKELA3 and POLAK3,
and count as misses for every solver.
"""

from benchmarks.report import Rows
from benchmarks.suites import catalogue, hock_schittkowski, noisy

_COUNT = 60


def names() -> list[str]:
    """Evenly spaced through the alphabetical list of all such problems."""
    others = sorted(catalogue.modules().keys() - hock_schittkowski.names())
    return [others[place * len(others) // _COUNT] for place in range(_COUNT)]


def problems(held_out: bool = False) -> list[noisy.Noisy]:
    """One half of the suite."""
    return noisy.half(names(), held_out)


def run(float32: bool = False) -> Rows:
    """The half that the solver was developed on."""
    return noisy.table(problems(), float32)


def held_out(float32: bool = False) -> Rows:
    """The other half."""
    return noisy.table(problems(held_out=True), float32)
