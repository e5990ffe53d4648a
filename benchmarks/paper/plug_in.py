"""The market's maximum likelihood estimate, and the best price when θ is taken as known."""

import numpy as np

from benchmarks import exact

HIGHEST_PRICE = 500.0


def maximum_likelihood(totals: np.ndarray, count: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Invert the rate functions at the observed rates. The last axis of `totals` is the side.

    Customers who come faster than their potential rate give a negative sensitivity, and
    providers who do so give an infinite one.
    """
    demand, supply = np.moveaxis(count / np.asarray(totals, float), -1, 0)
    with np.errstate(divide="ignore"):
        customer = np.log(np.maximum(80 / demand - 1, 0)) / 10
        provider = np.arctanh(np.minimum(supply / 20, 1)) / 5
    return customer, provider


def best_price(customer: float, provider: float) -> float:
    """The price up to `HIGHEST_PRICE` with the least expected cost."""
    prices = np.geomspace(1, HIGHEST_PRICE, 60)
    return exact.minimum(lambda price: exact.market_cost(price, customer, provider), prices)[0]


def true_cost(price: float | np.ndarray) -> np.ndarray:
    """The expected cost under the true θ."""
    return np.asarray(exact.market_cost(price, *exact.TRUE_THETA))
