"""What a column holds, going by its name and its cells."""

import re
import shlex

import numpy as np

from brojax.base.text import printable
from brojax.records.record import is_whole
from brojax.tables import Table
from brojax.tables.cells import MAX_MATCHED, fold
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
