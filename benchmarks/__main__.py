"""Measure brojax's speed or accuracy. The default is every part of speed."""

import argparse
import json
import pkgutil
import warnings
from collections.abc import Sequence

from benchmarks.report import tables

GROUPS = {
    "speed": {
        "first": "speed.waiting:first_answers",
        "limited": "speed.waiting:with_limits",
        "command": "speed.waiting:command",
        "worth": "speed.waiting:worth",
        "brute": "worth:beside_brute_force",
        "cores": "speed.waiting:cores",
        "grid": "speed.grids:run",
        "spellings": "speed.grids:spellings",
        "solve": "speed.solves:run",
        "batched": "speed.batches:batched",
        "direct": "speed.batches:direct",
        "waste": "speed.batches:waste",
        "shared": "speed.batches:shared_noise",
        "external": "speed.outside:run",
        "memory": "speed.scale:memory",
        "many": "speed.scale:many",
        "scaling": "speed.scale:scaling",
        "reading": "speed.files:reading",
        "batches": "speed.files:batches",
        "growth": "speed.files:growth",
    },
    "accuracy": {
        "market": "accuracy:market_rows",
        "quadratic": "accuracy:quadratic_gap",
        "units": "accuracy:other_markets",
        "shapes": "accuracy:shapes",
        "budgets": "accuracy:budgets",
        "inner": "accuracy:inner_noise",
        "steps": "accuracy:steps",
        "portfolio": "accuracy:portfolio",
        "intervals": "intervals:coverage",
        "alarms": "intervals:false_alarms",
        "quiet": "intervals:quiet",
        "service": "limits:service_levels",
        "answers": "limits:known_answers",
        "jit": "limits:under_jit",
        "channels": "limits:channels",
        "options": "suites.choices:options",
        "branin": "suites.choices:small_budgets",
        "savings": "worth:savings",
        "patterns": "histories:patterns",
        "rushes": "histories:rushes",
        "stock": "histories:stock_outs",
        "groups": "histories:groups",
        "backtests": "histories:backtests",
    },
    "development": {
        "convex": "suites.convex:run",
        "hs": "suites.hock_schittkowski:run",
        "cutest": "suites.cutest:run",
        "pathwise": "suites.pathwise:run",
        "rosters": "suites.rosters:run",
    },
    "held-out": {
        "convex-held-out": "suites.convex:held_out",
        "hs-held-out": "suites.hock_schittkowski:held_out",
        "cutest-held-out": "suites.cutest:held_out",
        "pathwise-held-out": "suites.pathwise:held_out",
        "rosters-held-out": "suites.rosters:held_out",
    },
}
PARTS = {part: target for group in GROUPS.values() for part, target in group.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts asked for, and print their rows."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join([*GROUPS, *PARTS]))
    parser.add_argument("--json", action="store_true", help="print each part's rows as JSON")
    options = parser.parse_args(arguments)
    parts = [part for name in options.parts or ["speed"] for part in GROUPS.get(name, [name])]
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"no part is named {unknown[0]!r}. Choose from {', '.join([*GROUPS, *PARTS])}")
    warnings.filterwarnings("ignore", "The pathwise gradient")  # A column reports it.
    results = {}
    for part in parts:
        results[part] = pkgutil.resolve_name(f"benchmarks.{PARTS[part]}")()
        if not options.json:
            print(f"# {part}\n\n{tables(results[part], 3)}\n", flush=True)
    if options.json:
        print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
