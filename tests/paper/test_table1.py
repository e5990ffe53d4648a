import numpy as np
import pytest

from benchmarks.paper import rivals, table1


def bowl(calls):
    def oracle(x):
        calls.append(x)
        return 10 * (x - 0.5) ** 2, 20 * (x - 0.5)

    return oracle


@pytest.mark.parametrize("method", table1.METHODS)
def test_each_method_finds_a_noiseless_minimum_within_its_budget(method, monkeypatch):
    if method == "EI":
        pytest.importorskip("bayes_opt")
    monkeypatch.setattr(rivals, "BUDGET", 20)
    calls = []
    answers = table1.METHODS[method](bowl(calls), 0)
    assert len(calls) <= len(answers) == 20
    assert answers[-1] == pytest.approx(0.5, abs=0.05)


def test_only_the_fixed_sample_repeats_its_noise(key):
    fixed, fresh = table1.oracle(key, saa=True), table1.oracle(key, saa=False)
    assert fixed(1.0) == fixed(1.0)
    assert fresh(1.0) != fresh(1.0)


def test_algorithm_1_matches_the_paper_and_beats_a_solved_fixed_sample():
    own, rival = table1.measure("SA", False, 50), table1.measure("L-BFGS", True, 50)
    ratios = np.array([row["gap"] / row["paper_gap"] for row in own])
    assert np.all((ratios > 1 / 2.5) & (ratios < 2.5))
    for ours, theirs in zip(own[1:], rival[1:], strict=True):
        assert theirs["gap"] - ours["gap"] > 2 * np.hypot(ours["error"], theirs["error"])
