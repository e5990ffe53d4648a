import jax
import numpy as np
import pytest

import brojax as bx

DRAWS = np.array([1.0, 2.0, 4.0])


def cost(key, x, theta):
    return x * theta + jax.random.normal(key)


def test_each_entry_is_one_draws_expected_cost_and_a_key_fixes_draws_and_noise(key):
    one, three = (bx.expected_costs(key, cost, x, DRAWS, budget=2**20) for x in (1.0, 3.0))
    thetas = (three - one) / 2
    values, counts = np.unique(thetas.round(3), return_counts=True)
    assert values.tolist() == DRAWS.tolist()
    assert counts / 4096 == pytest.approx(1 / 3, abs=0.03)
    assert np.abs(one - thetas).max() < 4 / 256**0.5  # Four standard errors of 256 runs.


def test_every_draw_needs_a_run(key):
    with pytest.raises(ValueError, match="from 4,096"):
        bx.expected_costs(key, cost, 1.0, DRAWS, budget=4095)
