"""All of Hock and Schittkowski's problems in `sif2jax` that have no equalities."""

import re

from benchmarks.report import Rows
from benchmarks.suites import catalogue, noisy


def names() -> list[str]:
    """In the order of their numbers, with CUTEst's variants such as HS35MOD."""
    numbers = {name: re.match(r"HS(\d+)", name) for name in catalogue.modules()}
    return [name for _, name in sorted((int(n[1]), name) for name, n in numbers.items() if n)]


def problems(held_out: bool = False) -> list[noisy.Noisy]:
    """One half of the suite."""
    return noisy.half(names(), held_out)


def run(float32: bool = False) -> Rows:
    """The half that the solver was developed on."""
    return noisy.table(problems(), float32)


def held_out(float32: bool = False) -> Rows:
    """The other half."""
    return noisy.table(problems(held_out=True), float32)
