"""Risks of scenarios with unequal masses, against the risks themselves on repeated scenarios."""

import jax
import numpy as np
import pytest
from scipy import stats

import brojax as bx
from brojax.base.arrays import JaxBackend, NumPyBackend
from brojax.estimation.weights import DrawCount, weigh
from brojax.risks.measures import as_risk

RISKS = [bx.Mean(), bx.CVaR(0.7), bx.VaR(0.7), bx.WorstCase(), bx.MeanVariance(0.3)]
RISKS += [0.5 * bx.Mean() + 2 * bx.CVaR(0.9), as_risk(lambda values: jax.nn.logsumexp(values))]


@pytest.mark.parametrize("xp", [NumPyBackend(), JaxBackend()], ids=["host", "traced"])
@pytest.mark.parametrize("risk", RISKS, ids=range(len(RISKS)))
def test_a_mass_counts_as_that_many_copies(xp, risk):
    values, copies = np.random.default_rng(0).normal(size=6), np.array([1, 7, 2, 4, 6, 3])
    rows, masses = xp.real(values[None]), xp.real(copies[None] / 23)
    value, weights = weigh(xp, risk, rows, masses, 0, DrawCount(23))
    expected, slopes = jax.value_and_grad(lambda v: risk(v.repeat(copies)))(jax.device_put(values))
    np.testing.assert_allclose(value[0], expected, atol=1e-5)
    np.testing.assert_allclose(weights[0], slopes, atol=1e-5)


def test_smoothing_a_quantile_leaves_a_bias_of_fourth_order():
    count, risk = 200_000, bx.VaR(0.9)
    values = stats.lognorm.ppf((np.arange(count) + 0.5) / count, 1)[None]
    masses = np.full_like(values, 1 / count)
    wide, narrow = (
        weigh(NumPyBackend(), risk, values, masses, band)[0][0] - stats.lognorm.ppf(0.9, 1)
        for band in (0.4, 0.2)
    )
    assert wide / narrow == pytest.approx(16, rel=0.1)
