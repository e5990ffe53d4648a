"""The methods of the paper's Table 1, on the quadratic."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.paper import rivals, table1
from benchmarks.paper.published import EVALUATIONS, TABLE_1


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


def test_descent_on_fresh_samples_matches_the_paper_and_beats_a_solved_fixed_sample():
    paths = [rivals.descent(table1.oracle(jax.random.key(seed), False), seed) for seed in range(50)]
    gaps = 100 * table1.gaps(np.array(paths)[:, np.array(EVALUATIONS) - 1])
    means, errors = gaps.mean(0), stats.sem(gaps)
    # The paper's figures are means of 50 replications too.
    assert np.all(abs(means - TABLE_1["SA", False]) < 4 * np.sqrt(2) * errors)
    for mean, error, rival in zip(means, errors, table1.measure("L-BFGS", True, 50), strict=True):
        if rival["evaluations"] >= 20:
            assert rival["gap"] - mean > 2 * np.hypot(error, rival["error"])
