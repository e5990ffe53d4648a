"""The table of decisions, on the quadratic's closed forms."""

import numpy as np
import pytest

import brojax as bx
from benchmarks import exact
from brojax.problems import quadratic


def test_caution_costs_on_average_and_saves_in_the_tail(key):
    problem = quadratic.simulate, quadratic.START, quadratic.posterior()
    found = bx.compare(key, *problem, alphas=(0.9, 0.5), budget=400_000)
    assert found.labels == ("plug-in", "Mean()", "CVaR(0.5)", "CVaR(0.9)")
    grid = np.linspace(0, 1, 2001)
    best = [grid[exact.quadratic_risk(grid, "cvar", alpha).argmin()] for alpha in (0.5, 0.9)]
    x = np.array([result.x for result in found.results], float)
    np.testing.assert_allclose(x, [0.75, 0.75, *best], atol=0.01)
    for changes, risk in ((found.mean_change, ("mean",)), (found.tail_change, ("cvar", 0.9))):
        for change, truth in zip(changes[1:], np.diff(exact.quadratic_risk(x, *risk)), strict=True):
            assert abs(change.value - truth) <= change.high - change.low + 1e-5
    assert found.mean_change[-1].low > 0 > found.tail_change[-1].high
    assert "tail: CVaR(0.9)" in repr(found)


def test_needs_a_level(key):
    with pytest.raises(ValueError, match="at least one level"):
        bx.compare(key, quadratic.simulate, 1.0, quadratic.posterior(), alphas=())
