"""How results print."""

import numpy as np
import pytest

import brojax as bx
from brojax.base.text import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (20.96931, 0.1234, "20.97 ± 0.12"),
        (123456.7, 2345.0, "123500 ± 2300"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (3.2456e-7, 1.2e-9, "3.246e-07 ± 1.2e-09"),
        (2.0, 0.0, "2"),
        (1.23456789, np.nan, "1.23457 ± unknown"),
    ],
)
def test_numbers_are_rounded_to_their_error(value, error, text):
    assert with_error(value, error) == text


def test_a_result_labels_coordinates_and_warns_in_words():
    x, error = {"price": 20.96931, "stock": np.array([3.14159, 2.0])}, np.array([0.01, 0.0])
    errors = {"price": 0.1234, "stock": error}
    text = repr(bx.Result(x, errors, errors, 5.0, bx.Status.OUT_OF_BUDGET, 1000, 10, None, True))
    for part in ("1,000 simulations: out of budget", "price", "20.97 ± 0.12", "3.142 ± 0.010"):
        assert part in text
    assert "switched to differences" in text and "about 5 of them" in text


def test_an_estimate_shows_its_interval():
    estimate = bx.Estimate(-8.29712, -8.33, -8.26, 100)
    assert repr(estimate) == "-8.297 (95% interval -8.330 to -8.260)"
