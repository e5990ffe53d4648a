"""What a column holds, going by its name and its cells."""

import re
import shlex

import numpy as np

from brojax.base.text import printable
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.cells import MAX_MATCHED, fold
from brojax.tables.grid import Column
from brojax.tables.messages import quote
from brojax.tables.moments import DAY, read_moments
from brojax.tables.view import ColumnView

_GROUPS = (
    "item|product|article|sku|dish|goods|category|shop|store|branch|outlet|site|location|"
    "warehouse|restaurant|region|desk|queue|artikel|produkt|filiale|produit|magasin|producto|tienda|"
    "lineitem|description|d[ée]signation|libell[ée]|bezeichnung"
)
_WEATHER = (
    "weather|te?mp|temperatur[ae]?|t(max|min|avg)|rain(fall)?|precip(itation)?|prcp|snow(fall)?|"
    "wind|windspeed|humidity|clouds?|sunshine|pressure|wetter|regen|température|pluie|lluvia"
)
_QUALIFIER = r"(max|min|mean|avg|average|high|low|daily|total|air|speed|cover|hours|deg\w*|\w\w?)"
_ROLES = {  # The first pattern that fits a name's words decides.
    "group": rf"(.* )?({_GROUPS}|stock code)( (id|identifier|key|no|nr|nbr|number|code|name|type|"
    r"description))?",
    "receipt": r"(.* )?(receipt|invoice|transaction|txn|ticket|bill|bon|beleg|rechnung)( ?(id|no|nr"
    r"|num|number|nummer))?|(order|sale) (id|no|nr|num|number)",
    "person": r"(.* )?(e ?mail|phone|customer|client|buyer|billing|shipping)( (id|name|no))?",
    "identifier": r"(.* )?(id|code|nr|nbr|ref|barcode|ean|upc|plu|zip|postcode|permno)|.* (no|num|"
    r"number)|no|rownames|row( names?)?|line|obs|index|unnamed 0|cashier|till|register|terminal",
    "stock": r"(.* )?(stock|stocked|inventory|on hand|available|bestand|left|leftovers?|"
    r"wasted?|unsold|sold out|stockout)( .*)?",
    "money": r"(.* )?(price|revenue|takings|turnover|cost|paid|tax|vat|discount|tip|profit|money|"
    r"cash|payment|usd|eur|gbp|chf|preis|umsatz|betrag|prix|montant|precio|importe)( .*)?",
    "date": r"(.* )?(date|datum|fecha|data|datetime|timestamp|time|zeit|when)( .*)?|.* at|"
    r"(day|tag|period|month|year|week)( no)?",
    "setting": r"(is|has) .*|weekday|day of week|dow|hour|minute|closed|holiday|promo|promotion",
    "quantity": r"(.* )?(quantity|qty|units|demand|sold|count|pieces|pcs|(number|no) of|menge|"
    r"anzahl|stück|quantité|quantite|cantidad|unidades|quantità|aantal)( .*)?|items",
    "weather": rf"({_QUALIFIER} )*({_WEATHER})( ({_QUALIFIER}|{_WEATHER}))*",
    "note": r"notes?|comments?|remarks?|memo",
    "sum": r"(.* )?(amount|total|subtotal|value|sum|gross|net)( .*)?",  # Of money, or of goods.
}
_DEDUCTIONS = re.compile(r"\b(profit|discounts?|tax|vat|tip|cost|fees?)\b")
# The most different texts per row that labels have. A long list has some names twice, or in two
# sizes, so it is below 1.
_MAX_VARIETY = 0.7
_COUNTING = 0.9  # The share of a counter's steps that are 1. It may skip, or start again.
GLANCE = 20  # Cells that are enough to see how a column is written.
ANSWERS = dict.fromkeys(["1", "yes", "y", "true", "x", "ja", "oui", "si", "sí"], True)
ANSWERS |= dict.fromkeys(["0", "no", "n", "false", "", "nein", "non"], False)


def words(title: str) -> str:
    """A name as plain words: `UnitPrice_(€)` is "unit price eur"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).replace("#", " no ")
    return " ".join(re.findall(r"[^\W_]+", fold(re.sub("[$€£¥]", " eur ", spaced))))


def role(title: str) -> str:
    """What a column's name says that it holds: a key of `_ROLES`, or "" if it says nothing."""
    name = words(title)[:MAX_MATCHED]
    return next((kind for kind, pattern in _ROLES.items() if re.fullmatch(pattern, name)), "")


def names_goods(name: str) -> bool:
    """Whether these words, as `words` gives them, stand for shops or items."""
    return bool(re.fullmatch(_ROLES["group"], name))


def as_argument(name: str) -> str:
    """A column's name as it would be typed after a flag."""
    return shlex.quote(printable(name))


def repeats(column: ColumnView) -> bool:
    """Whether a column's texts come back, as labels of groups do and names in a list do not."""
    cells = column.whole.cells
    return bool(cells.distinct_count <= _MAX_VARIETY * cells.filled.sum())


def known_numbers(column: ColumnView) -> np.ndarray:
    """A column's unchecked numbers, without the cells that are none, to judge what it holds."""
    values = column.unchecked_numbers()
    return values[np.isfinite(values)]


def answers(column: ColumnView) -> np.ndarray | None:
    """A column of yes and no as flags, or None if it holds anything else."""
    codes, texts = column.labels()
    meanings = [ANSWERS.get(fold(text)) for text in texts]
    if np.array([meaning is None for meaning in meanings])[codes].any():
        return None
    return np.array(meanings, bool)[codes]


def is_counter(values: np.ndarray) -> bool:
    """Whether whole numbers go up or down by one, too often for chance."""
    # Fewer than five values do so by chance, unless they also start where a count does.
    if not (len(values) >= 5 or (len(values) >= 3 and values[0] in (0, 1))):
        return False
    steps = np.diff(values)
    return bool(max(np.mean(steps == 1), np.mean(steps == -1)) > _COUNTING) and is_whole(values)


def holds_takings(table: Table, position: int) -> bool:
    """Whether a column is money paid for goods, so that a negative amount is a refund."""

    def find() -> bool:
        column = table.column(position)
        name = words(column.title)
        named = role(column.title) in ("money", "sum") or "sales" in name
        mostly_positive = np.mean(column.whole.numerals.guess() > 0) > 0.5
        return bool(named and mostly_positive and not _DEDUCTIONS.search(name))

    return table.whole.remember(("takings", position), find)


def find_dates(table: Table, name: str | None) -> int | None:
    """The position of the column named, or else of the one with the most precise dates, if any."""
    if name is not None:
        return table.whole.find(name)

    def find() -> int | None:
        precision = {i: _date_precision(table, i) for i in table.titles}
        dated = [i for i in table.titles if precision[i]]
        return max(
            dated, key=lambda i: (precision[i], role(table.titles[i]) == "date"), default=None
        )

    return table.whole.remember("dates", find)


def _date_precision(table: Table, position: int) -> int:
    """How many of year, month and day a column gives, or 0 if it mostly holds no dates."""
    column = table.column(position)
    sample, kind = column.whole.sample, role(column.title)
    if not any(character.isdigit() for cell in sample[:GLANCE] for character in cell):
        return 0
    if not column.whole.holds_numbers:
        moments = read_moments(Column.of(sample), None, table.whole.date_order)
    elif kind == "date" or (not kind and position not in table.whole.numeric_positions):
        moments = column.moments()
    else:
        return 0
    known = np.isfinite(moments.days)
    return int(moments.precision[known].max()) if known.mean() >= 0.5 else 0


def find_periods(table: Table) -> int | None:
    """The position of a column that labels periods without dates, as "day" does with 1, 2, 3."""
    for column in map(table.column, table.titles):
        if role(column.title) == "date":
            sample = column.whole.sample
            if sample and all(re.search(r"\d", cell) for cell in sample):
                return column.position
    return None


def checked_days(column: ColumnView) -> np.ndarray:
    """Each row's day, or an error at the first date that is unreadable or has two readings."""
    (order, days), *others = column.moments().readings.items()
    problem = "is not a date. Write it as 2025-05-31, or name the column of dates with --date."
    column.refuse(np.isnan(days), problem)
    for other_order, other_days in others:
        if (differ := days != other_days).any():
            row = differ.argmax()
            one, other = (np.datetime64(int(reading[row]), "D") for reading in (days, other_days))
            raise DataError(
                f"{column.place(row)}: {quote(column.cell(row))} is ambiguous. Give --date-order "
                f"{order} to read it as {one}, or --date-order {other_order} to read it as {other}."
            )
    return days


def timeline(table: Table, position: int | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each row's time in days, and keys that sort the rows. Either is None if it is not known.

    Dates with two readings give no times. They give keys if one reading has the rows in order
    already, with the oldest or the newest first.
    """
    if position is None:
        return None, None
    moments = table.column(position).moments()
    readings = [days + np.nan_to_num(moments.seconds) / DAY for days in moments.readings.values()]
    if np.isnan(readings[0]).any():
        return None, None
    if all(np.array_equal(times, readings[0]) for times in readings):
        return readings[0], readings[0]
    for times in readings:
        first_rows = np.sort(np.unique(times, return_index=True)[1])
        if (np.diff(times[first_rows]) > 0).all():
            return None, times
    return None, next((times for times in readings if (np.diff(times) <= 0).all()), None)
