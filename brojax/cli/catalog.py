"""The built-in problems as the help describes them, kept apart so that it loads no JAX."""

from typing import NamedTuple


class Entry(NamedTuple):
    """A module of `brojax.problems`. Its `options` are keywords of its `problem` function."""

    decides: str
    columns: str
    example: str
    options: tuple[str, ...] = ()


PROBLEMS = {
    "market": Entry(
        "the price in a two-sided market of customers and providers",
        "side (customer or provider), price, gap (time since that side's last arrival)",
        "the 20 arrivals in the paper by Cakmak, Wu and Zhou",
    ),
    "newsvendor": Entry(
        "how much to order for one day, when leftovers are lost",
        "one column of daily demand, as counts or amounts",
        "14 days of synthetic demand",
        ("column", "cost", "price"),
    ),
    "inventory": Entry(
        "an (s, S) policy: when stock is below s, order up to S",
        "one column of daily demand, as counts or amounts",
        "30 days of synthetic demand",
        ("column", "order_cost", "holding_cost", "shortage_cost"),
    ),
    "queue": Entry(
        "the service rate of a queue with one server",
        "gap (time between arrivals), service (time to serve one customer today)",
        "30 synthetic customers",
        ("server_cost",),
    ),
    "portfolio": Entry(
        "long-only weights, when the mean returns are uncertain",
        "one column of returns for each asset, one row for each period",
        "60 months of synthetic returns",
        ("cap",),
    ),
    "quadratic": Entry("a test problem whose risks have closed forms", "", ""),
}

OPTIONS = {
    "column": "the column of demand, if there are several",
    "cost": "what one unit costs to buy (default 5)",
    "price": "what one unit sells for (default 9)",
    "order_cost": "the fixed cost of an order (default 100)",
    "holding_cost": "the cost of a unit in stock for a day (default 1)",
    "shortage_cost": "the cost of a unit owed for a day (default 9)",
    "server_cost": "today's server costs as much as this many waiting customers (default 2)",
    "cap": "the largest weight of one asset, such as 0.2 (default 1)",
}


def flag(option: str) -> str:
    """How an option is spelled on the command line."""
    return "--" + option.replace("_", "-")
