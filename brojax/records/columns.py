"""What a column holds, going by its name and its cells."""

import re
import shlex

import numpy as np

from brojax.base.text import printable
from brojax.records.record import is_whole
from brojax.tables import DataError, Table
from brojax.tables.cells import fold
from brojax.tables.grid import Column
from brojax.tables.messages import quote
from brojax.tables.moments import DAY, read_moments

_GROUPS = (
    "item|product|article|sku|dish|goods|category|shop|store|branch|outlet|site|location|"
    "warehouse|restaurant|region|desk|queue|artikel|produkt|filiale|produit|magasin|producto|tienda|"
    "lineitem|description|d[ée]signation|libell[ée]|bezeichnung"
)
_WEATHER = (
    "weather|te?mp|temperatur[ae]?|t(max|min|avg)|rain(fall)?|precip(itation)?|prcp|snow(fall)?|"
    "wind|windspeed|humidity|clouds?|sunshine|pressure|wetter|regen|température|pluie|lluvia"
)
_HOW = r"(max|min|mean|avg|average|high|low|daily|total|air|speed|cover|hours|deg\w*|\w\w?)"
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
    "weather": rf"({_HOW} )*({_WEATHER})( ({_HOW}|{_WEATHER}))*",
    "note": r"notes?|comments?|remarks?|memo",
    "sum": r"(.* )?(amount|total|subtotal|value|sum|gross|net)( .*)?",  # Of money, or of goods.
}
_REPEATS = 0.7  # The most different texts a row. A long list has some names twice, or in two sizes.
ANSWERS = dict.fromkeys(["1", "yes", "y", "true", "x", "ja", "oui", "si", "sí"], True)
ANSWERS |= dict.fromkeys(["0", "no", "n", "false", "", "nein", "non"], False)


def words(title: str) -> str:
    """A name as plain words: `UnitPrice_(€)` is "unit price eur"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).replace("#", " no ")
    return " ".join(re.findall(r"[^\W_]+", fold(re.sub("[$€£¥]", " eur ", spaced))))


def role(table: Table, position: int) -> str:
    """A key of `_ROLES`, or "" if the name says nothing."""
    name = words(table.titles[position])[:100]
    return next((kind for kind, pattern in _ROLES.items() if re.fullmatch(pattern, name)), "")


def repeats(table: Table, position: int) -> bool:
    """Whether a column's texts come back, as labels of groups do and names in a list do not."""
    column = table._grid.columns[position]
    return bool(column.variety <= _REPEATS * column.filled.sum())


def names_goods(name: str) -> bool:
    """Whether these words, as `words` gives them, stand for shops or items."""
    return bool(re.fullmatch(_ROLES["group"], name))


def rough(table: Table, position: int) -> np.ndarray:
    """A column's numbers, unchecked, and with a guess at any doubtful decimal mark."""
    values = table._numerals(position).either(table._rows)
    return values[np.isfinite(values)]


def answers(table: Table, position: int) -> np.ndarray | None:
    """A column of yes and no as flags, or None if it holds anything else."""
    codes, texts = table._labels(position)
    found = [ANSWERS.get(fold(text)) for text in texts]
    used = np.array([answer is None for answer in found])[codes].any()
    return None if used else np.array(found, bool)[codes]


def as_argument(name: str) -> str:
    """A column's name as it would be typed after a flag."""
    return shlex.quote(printable(name))


def is_counter(values: np.ndarray) -> bool:
    """Whether whole numbers go up or down by one, too often for chance."""
    steps = np.diff(values)
    enough = len(values) >= 5 or (len(values) >= 3 and values[0] in (0, 1))
    return bool(enough and max(np.mean(steps == s) for s in (1, -1)) > 0.9 and is_whole(values))


def find_dates(table: Table, name: str | None) -> int | None:
    """The column named, or else the one that gives the finest dates."""
    if name is not None:
        return table._find(name)

    def rank(position: int) -> tuple[int, bool]:
        cells, named = table._sample(position), role(table, position) == "date"
        if not any(character.isdigit() for cell in cells[:20] for character in cell):
            return 0, False
        if not table._holds_numbers(position):
            days, _, grain = read_moments(Column.of(cells), None, table._date_order)
        elif named or (position not in table._numeric_positions() and not role(table, position)):
            days, _, grain = table._moments(position)
        else:
            return 0, False
        known = np.isfinite(next(iter(days.values())))
        return int(grain[known].max()) if known.mean() >= 0.5 else 0, named

    ranks = table._once("dates", lambda: {i: rank(i) for i in table.titles})
    best = max(ranks, key=ranks.__getitem__)
    return best if ranks[best][0] else None


def find_periods(table: Table) -> int | None:
    """A column that labels periods without giving dates, as "day" does with 1, 2, 3."""
    named = (i for i in table.titles if role(table, i) == "date" and table._sample(i))
    return next((i for i in named if all(re.search(r"\d", c) for c in table._sample(i))), None)


def settled_days(table: Table, position: int) -> np.ndarray:
    """Each row's day, or an error at the first date that is unreadable or has two readings."""
    (order, days), *others = table._moments(position).days.items()
    problem = "is not a date. Write it as 2025-05-31, or name the column of dates with --date."
    table._refuse(np.isnan(days), position, problem)
    for other_order, other in others:
        if (differ := days != other).any():
            place, cell = table._cell(differ.argmax(), position)
            one, two = (np.datetime64(int(each[differ][0]), "D") for each in (days, other))
            raise DataError(
                f"{place}: {quote(cell)} is ambiguous. Give --date-order {order} to read it as "
                f"{one}, or --date-order {other_order} to read it as {two}."
            )
    return days


def timeline(table: Table, position: int | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Times in days, if they are settled, and values that sort the rows, if any do.

    Dates with two readings sort the rows if one reading has them in order already.
    """
    if position is None:
        return None, None
    days, seconds, _ = table._moments(position)
    readings = [each + np.nan_to_num(seconds) / DAY for each in days.values()]
    if np.isnan(readings[0]).any():
        return None, None
    if len(readings) == 1:
        return readings[0], readings[0]
    for times in readings:
        if (np.diff(times[np.sort(np.unique(times, return_index=True)[1])]) > 0).all():
            return None, times
    return None, next((times for times in readings if (np.diff(times) <= 0).all()), None)
