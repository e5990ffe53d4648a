"""Modules that an earlier release had at another path. The old paths still import."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old module, and where its names are now. Every public name is also found through each.
MOVED = {
    "assessment": "analysis",
    "assessment.compare": "analysis.compare",
    "assessment.evaluate": "analysis.evaluate",
    "checks": "solve.checks",
    "checks.gradient": "solve.checks.gradient",
    "constraints": "sets",
    "inference": "posteriors.inference",
    "intersections": "sets",
    "labels": "base.labels",
    "learning": "analysis",
    "learning.worth": "analysis.worth",
    "limits": "risks.limits",
    "mixing": "posteriors.mixing",
    "posterior": "posteriors.posterior",
    "results": "solve.results",
    "simulation.check": "solve.checks.gradient",
    "solver": "solve",
    "solver.minimize": "solve.minimize",
    "solver.schedule": "search.schedule",
    "step_rule": "search.step_rule",
    "storage": "solve.storage",
    "transforms": "risks.transform",
    "trees": "base.trees",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        if package != "brojax" or old not in MOVED:
            return None
        return importlib.util.spec_from_loader(fullname, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        homes = "_api", MOVED[module.__name__.removeprefix("brojax.")]
        for home in homes:
            names = vars(importlib.import_module(f"brojax.{home}"))
            vars(module).update({name: names[name] for name in names if name[0] != "_"})


def install() -> None:
    """Go first: an old clone keeps each moved package's cache folder, which imports as empty."""
    sys.meta_path.insert(0, _Finder())
