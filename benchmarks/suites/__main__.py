"""Solve problems by name: `python -m benchmarks.suites HS21 network-5-0-mean-free`."""

import argparse
from collections.abc import Sequence
from typing import Any

from benchmarks.report import tables
from benchmarks.suites import convex, cutest, hock_schittkowski, pathwise


def row(name: str, float32: bool) -> dict[str, Any] | None:
    """The problem's row, with the seed that it has in its suite."""
    if name in pathwise.TESTBEDS:
        return pathwise.row(name)
    for instance in (*convex.instances(), *convex.instances(held_out=True)):
        if str(instance) == name:
            return instance.row()
    for suite in (hock_schittkowski, cutest):
        for problem in (*suite.problems(), *suite.problems(held_out=True)):
            if problem.name == name:
                return problem.row(float32)
    return None


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each problem's row as soon as it is solved."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suites", description=__doc__)
    parser.add_argument("names", nargs="+", metavar="NAME", help="as in a suite's first column")
    parser.add_argument("--float32", action="store_true", help="for the problems of sif2jax")
    options = parser.parse_args(arguments)
    for name in options.names:
        if (found := row(name, options.float32)) is None:
            parser.error(f"no suite has a problem named {name!r}")
        print(tables([found]), flush=True)


if __name__ == "__main__":
    main()
