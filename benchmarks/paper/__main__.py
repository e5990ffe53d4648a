"""Reproduce the paper: `python -m benchmarks.paper PART [--replications N] [--json]`."""

import argparse
import importlib
import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper.settings import Settings
from benchmarks.report import tables

# Each part is a module of this package. These are its default replications.
PARTS = {
    "table1": 50,
    "table2": 50,
    "chains": 50,
    "paths": 1,
    "objectives": 50,
    "theory": 400,
    "coverage": 400,
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one part, or all, and print the rows."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("part", choices=[*PARTS, "all"])
    parser.add_argument(
        "--replications",
        type=int,
        metavar="N",
        help="by default 50, or 400 for theory and coverage",
    )
    parser.add_argument("--json", action="store_true", help="print a list of rows for each part")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw the figures there")
    parser.add_argument(
        "--resume", type=Path, metavar="FILE", help="keep table2's replications, and reuse them"
    )
    options = parser.parse_args(arguments)
    if options.replications is not None and options.replications < 1:
        parser.error("--replications must be at least 1")
    for folder in (options.figures, options.resume and options.resume.parent):
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    results = {}
    for part in PARTS if options.part == "all" else [options.part]:
        module = importlib.import_module(f"benchmarks.paper.{part}")
        settings = Settings(options.replications or PARTS[part], options.figures, options.resume)
        results[part] = module.run(settings)
        if not options.json:
            extra = module.known_optima() if part == "table2" else []
            print(f"# {part}\n\n{tables(results[part] + extra)}\n", flush=True)
    if options.json:
        print(json.dumps(results.get(options.part, results), indent=1))


if __name__ == "__main__":
    main()
