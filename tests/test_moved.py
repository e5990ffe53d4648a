"""Every import path of an earlier release still works."""

import importlib
import inspect
import sys

import pytest

import brojax as bx
from brojax._moved import MOVED

# The public names of a release, under the module that defined them.
FIRST_RELEASE = {
    "assessment.compare": ["Comparison", "compare"],
    "assessment.evaluate": ["evaluate", "evaluate_gradient", "true_cost_interval"],
    "constraints": ["Ball", "Box", "Simplex"],
    "inference": ["best_fit", "nuts", "variational"],
    "posterior": ["Posterior"],
    "results": ["Estimate", "Result", "SimulationError", "Status"],
    "risks": ["CVaR", "Mean", "MeanVariance", "Risk", "VaR", "WorstCase"],
    "simulation.check": ["check_gradient"],
    "simulation.devices": ["batch"],
    "simulation.estimators": ["Differences", "LikelihoodRatio"],
    "simulation.fixed_sample": ["fixed_sample"],
    "simulation.grid": ["nested_value_and_grad"],
    "solver.minimize": ["minimize"],
    "solver.schedule": ["Schedule"],
    "step_rule": ["autostep"],
    "storage": ["load", "save"],
    "transforms": ["project", "risk_gradient"],
}
# The names that the second release added or moved. It kept the rest where they were.
SECOND_RELEASE = {
    "checks.gradient": ["check_gradient"],
    "intersections": ["Linear"],
    "learning.worth": ["value_of_data", "value_of_information"],
    "limits": ["Limit"],
    "risks": ["Outcomes", "Regret"],
}
# The public names of both releases that `bx` itself does not have.
APPLICATIONS = {
    "plots": ["data_worth", "input_worth", "path", "risk_curve", "spread", "tradeoff"],
    "problems": ["Backtest", "Problem", "backtest"],
    "problems.backtesting": ["Backtest", "backtest"],
    "problems.problem": ["Problem"],
    "tables": ["DataError", "Table", "read_table"],
    "tables.messages": ["DataError"],
    "tables.reader": ["read_table"],
    "tables.table": ["Table"],
}


@pytest.mark.parametrize("path", MOVED)
def test_an_old_path_has_the_names_of_its_new_module(path):
    old, new = (importlib.import_module(f"brojax.{name}") for name in (path, MOVED[path]))
    for name, value in vars(new).items():
        assert name.startswith("_") or inspect.ismodule(value) or getattr(old, name) is value


@pytest.mark.parametrize(("path", "names"), [*FIRST_RELEASE.items(), *SECOND_RELEASE.items()])
def test_a_public_name_imports_from_the_module_that_defined_it(path, names):
    module = importlib.import_module(f"brojax.{path}")
    for name in names:
        assert getattr(module, name) is getattr(bx, name)


@pytest.mark.parametrize("path", APPLICATIONS)
def test_an_application_keeps_its_names(path):
    module = importlib.import_module(f"brojax.{path}")
    assert [name for name in APPLICATIONS[path] if not hasattr(module, name)] == []


def test_a_folder_left_by_an_old_checkout_does_not_hide_a_moved_package(tmp_path, monkeypatch):
    (tmp_path / "solver" / "__pycache__").mkdir(parents=True)
    monkeypatch.setattr(bx, "__path__", [*bx.__path__, str(tmp_path)])
    monkeypatch.delitem(sys.modules, "brojax.solver", raising=False)
    assert importlib.import_module("brojax.solver").Result is bx.Result
