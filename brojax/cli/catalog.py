"""The built-in problems as the help describes them, kept apart so that it loads no JAX."""

from typing import NamedTuple


class Entry(NamedTuple):
    """A module of `brojax.problems`.

    Attributes:
        options: Keywords of its `problem` function.
        reader, reading: What makes a `Record` of its file, and the keywords of that.
    """

    decides: str
    columns: str
    example: str
    options: tuple[str, ...] = ()
    reader: str = ""
    reading: tuple[str, ...] = ()

    @property
    def flags(self) -> tuple[str, ...]:
        return *self.options, *self.reading


_DEMAND = (
    "brojax.records.demand:DemandReader",
    ("column", "date", "stock", "each_row", "missing_days", "empty_as_zero", "day_starts"),
)
PROBLEMS = {
    "market": Entry(
        "the price in a two-sided market of customers and providers",
        "side (customer or provider), price, gap (time since that side's last arrival)",
        "the 20 arrivals in the paper by Cakmak, Wu and Zhou",
        reader="brojax.problems.market:read_market",
    ),
    "newsvendor": Entry(
        "how much to order for a day, or with --ahead for each coming day, when leftovers are lost",
        "daily demand, or a log with a date and perhaps a quantity for each sale",
        "14 days of synthetic demand",
        ("cost", "price"),
        *_DEMAND,
    ),
    "inventory": Entry(
        "an (s, S) policy: when stock is below s, order up to S",
        "as for newsvendor, and with the same flags for them",
        "30 days of synthetic demand",
        ("order_cost", "holding_cost", "shortage_cost"),
        *_DEMAND,
    ),
    "queue": Entry(
        "the service rate of a queue with one server",
        "gap (time between arrivals) or arrival (clock time), and service (time to serve today)",
        "30 synthetic customers",
        ("server_cost",),
        "brojax.records.arrivals:read_arrivals",
        ("gap", "arrival", "service", "date", "time_unit"),
    ),
    "portfolio": Entry(
        "long-only weights, when the mean returns are uncertain",
        "returns or prices, in a column for each asset or a row for each date and asset",
        "60 months of synthetic returns",
        ("cap",),
        "brojax.records.returns:read_returns",
        ("assets", "values", "column", "date"),
    ),
    "quadratic": Entry("a test problem whose risks have closed forms", "", ""),
}

OPTIONS = {  # Each flag's kind of value, where X is a number, and its help.
    "cost": ("X|NAME", "what one unit costs to buy (default 5), or the column that says"),
    "price": ("X|NAME", "what one unit sells for (default 9), or the column that says"),
    "order_cost": ("X", "the fixed cost of an order (default 100)"),
    "holding_cost": ("X", "the cost of a unit in stock for a day (default 1)"),
    "shortage_cost": ("X", "the cost of a unit owed for a day (default 9)"),
    "server_cost": ("X", "today's server costs as much as this many waiting customers (default 2)"),
    "cap": ("X", "the largest weight of one asset, such as 0.2 (default 1)"),
    "column": (
        "NAME",
        "the column of amounts, if several could be; or A,B,C for a column for each item",
    ),
    "date": ("NAME", "the column of dates, if several could be"),
    "stock": ("NAME", 'the column of stock, so that days that sold out count as "at least"'),
    "each_row": ("KIND", "a row is a day, a sale (add up by date) or a unit (count by date)"),
    "missing_days": ("HOW", "days without a row are zero, or skip them, or skip them if closed"),
    "empty_as_zero": ("", "an empty cell means that none were sold"),
    "day_starts": ("X", "the hour before which a sale counts with the evening before"),
    "gap": ("NAME", "the column of times between arrivals"),
    "arrival": ("NAME", "the column of times of arrival"),
    "service": ("NAME", "the column of service times, or START,END for two of clock times"),
    "time_unit": ("UNIT", "seconds, minutes or hours, for times that show no unit"),
    "assets": ("A,B,...", "the assets to choose from"),
    "values": ("KIND", "prices or returns, if the file leaves that in doubt"),
}
READING = "decimal", "encoding", "sheet", "date_order"  # Keywords of `read_table`.


def flag(option: str) -> str:
    """How an option is spelled on the command line."""
    return "--" + option.replace("_", "-")
