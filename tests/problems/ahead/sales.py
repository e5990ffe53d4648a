"""Made-up sales that start on a Monday."""

import numpy as np

from brojax.problems.ahead import orders
from brojax.problems.ahead.forecast import forecast

MONEY = {"cost": 1.0, "price": 4.0}


def frame(sold, **columns):
    dates = np.datetime64("2026-01-05") + np.arange(len(sold))
    return {"date": dates, "sold": np.asarray(sold, float), **columns}


def with_coming_week(sold):
    return np.r_[sold, [np.nan] * 7]


def stacked(**items):
    columns = {name: np.concatenate([item[name] for item in items.values()]) for name in items["a"]}
    return columns | {"item": np.repeat([*items], [len(item["date"]) for item in items.values()])}


def history(data, **flags):
    return orders.read(data, 7, **{"column": "sold"} | MONEY | flags)


def fractiles(data, **flags):
    """The forecast's 75% quantiles, by item and day."""
    found = forecast(history(data, **flags))
    return found.live * found.demand.at(0.6745)
