"""Weighted draws and updating."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import brojax as bx
from brojax.posteriors import importance
from tests.solve.test_storage import STORED


def identity(key, x, theta):
    return x * theta


def test_an_update_is_the_conjugate_posterior_in_one_go_or_two(key):
    def counts(*seen):
        return lambda rate: dist.Poisson(rate).log_prob(jnp.array(seen))

    prior, exact = bx.Posterior(dist.Gamma(2.0, 1.0)), stats.gamma(13, scale=1 / 3)
    for later in (prior.update(counts(8, 3)), prior.update(counts(8)).update(counts(3))):
        assert later.mean().draws[0] == pytest.approx(exact.mean(), rel=0.005)
        assert later.sample(key, 20_000).std() == pytest.approx(exact.std(), rel=0.03)
    scored = bx.evaluate(key, identity, 1.0, later, bx.VaR(0.9), budget=50_000)
    assert scored.value == pytest.approx(exact.ppf(0.9), rel=0.01)


@pytest.mark.parametrize(
    ("risk", "exact"),
    [(bx.Mean(), 1.4), (bx.VaR(0.8), 2), (bx.CVaR(0.8), 2.5), (bx.WorstCase(), 3)],
)
def test_a_short_list_counts_by_its_weights(key, risk, exact):
    known = bx.Posterior([9.0, 1, 2, 3], weights=[0, 7, 2, 1])
    assert bx.evaluate(key, identity, 1.0, known, risk, budget=2000).value == pytest.approx(exact)


def test_weights_count_in_a_solve_and_its_errors_and_under_jit(key):
    draws = np.random.default_rng(0).normal(size=20_000)
    tilted = bx.Posterior(draws, weights=stats.norm.pdf(draws, 1, 0.5) / stats.norm.pdf(draws))
    found = bx.minimize(key, lambda key, x, t: (x - t) ** 2, 0.5, tilted, bx.Mean(), budget=50_000)
    assert found.x == pytest.approx(1, abs=0.03)
    assert found.tail_draws == pytest.approx(
        float(importance.effective_size(tilted.weights)), rel=0.01
    )
    scored = jax.jit(lambda known: bx.evaluate(key, identity, 1.0, known, bx.Mean(), budget=4000))
    assert scored(tilted).value == pytest.approx(1, abs=0.03)


def test_weights_are_saved(tmp_path):
    bx.save(tmp_path / "item", bx.Posterior([1.0, 2.0], weights=[1, 3]))
    for path in (tmp_path / "item", STORED / "weighted-version-2.npz"):
        assert bx.load(path).mean().draws[0] == 1.75


@pytest.mark.parametrize("weights", [[1, -1], [1, np.nan], [0, 0], [1, np.inf], [1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match=r"Weights must be|1 weights for 2"):
        bx.Posterior([1.0, 2.0], weights=weights)


def test_few_draws_that_carry_the_weights_warn_there_and_with_the_result(key):
    with pytest.warns(UserWarning, match="Few draws carry the weights"):
        later = bx.Posterior(np.linspace(0, 9, 1000)).update(lambda t: -1e3 * (t - 3) ** 2)
    with pytest.warns(UserWarning, match="draws"):
        found = bx.minimize(key, identity, 1.0, later, bx.Mean(), bx.Box(0), budget=2000)
    assert "carry its weights" in found.warnings[0]


@pytest.mark.parametrize("spread", [0.5, 3.0])
def test_pareto_k_matches_arviz(spread):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    logs = spread * np.random.default_rng(0).normal(size=4000)
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1 has no psislw.")
    assert importance.pareto_k(np.exp(logs)) == pytest.approx(arviz.psislw(logs)[1], abs=0.01)
