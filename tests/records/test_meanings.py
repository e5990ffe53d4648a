"""Files whose rows or columns do not mean what they seem to at first."""

import numpy as np
import pytest

from brojax.records.demand import read_demand as demand
from brojax.records.record import WEEKDAYS
from brojax.tables import DataError
from tests.records.test_demand import by, day, sold

KINDS = {
    "weekday": lambda n: WEEKDAYS[n % 7],
    "month": lambda n: day(n).month,
    "season": lambda n: "wet" if n < 45 else "dry",
    "location": lambda n: "quay" if n % 7 > 4 else "square",
    "sky": lambda n: "abc"[n * n % 11 % 3],
}


def counts(mean, size, seed=0):
    return np.random.default_rng(seed).poisson(mean, size)


@pytest.mark.parametrize("sales", [1, 3])
@pytest.mark.parametrize("name", KINDS)
def test_a_kind_of_day_gets_only_its_own_days(read, caplog, name, sales):
    rows = [(day(n), KINDS[name](n), 1 + n) for n in range(70) for _ in range(sales)]
    for label, record in by(read(f"date,{name},units", rows), name).items():
        own = [sales * (1 + n) for n in range(70) if str(KINDS[name](n)) == label]
        assert record.values[:, 0].tolist() == own and "left out" not in record.reading
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "zeros"), [("weekday", 1), ("month", 1), ("season", 1), ("sky", 0)]
)
def test_a_day_without_sales_goes_to_its_own_kind(read, name, zeros):
    rows = [(day(n), KINDS[name](n), 2) for n in range(70) if n != 30 for _ in range(2)]
    found = by(read(f"date,{name},units", rows), name)
    own = found.pop(str(KINDS[name](30)))
    assert np.sum(own.values[:, 0] == 0) == zeros and ("left out: 1 day" in own.reading) != zeros
    assert all(record.values[:, 0].all() for record in found.values())


def test_an_item_sold_none_on_its_missing_mondays_only(read):
    rows = [(day(n), WEEKDAYS[n % 7], "tea", 3) for n in range(21)]
    rows += [(day(n), WEEKDAYS[n % 7], "pie", 2) for n in (0, 1, 14)]
    found = by(read("date,dow,item,units", rows), "item,dow")
    assert found["pie / Monday"].values[:, 0].tolist() == [2, 0, 2]


def test_a_kind_of_day_may_differ_between_shops(read):
    rows = [(day(n), s, int(n % 4 == s), 5 + n) for n in range(12) for s in (1, 2)]
    found = by(read("date,store,promo,units", rows), "store,promo")
    assert found["2 / 1"].values[:, 0].tolist() == [7, 11, 15]


def test_items_of_a_thin_log_keep_their_zeros(read, caplog):
    rows = [(day(n), "ab"[n % 2], 1) for n in (0, 1, 3, 7, 8, 14)]
    assert len(by(read("date,item,qty", rows), "item")["a"]) == 6 and not caplog.text
    assert len(by(read("date,what,qty", rows), "what")["a"]) == 3 and "to Item" in caplog.text


@pytest.mark.parametrize(
    ("header", "offered"),
    [
        ("Sales,Promo,Rain", "'Sales'"),
        ("Sales,Festive,Temperature", "'Sales'"),
        ("Sales,Holiday Count,id", "'Sales'"),
        ("Sales,Festive,Besucher", "'Sales', 'Besucher'"),
        ("Revenue,Promo,Besucher", "'Besucher', 'Revenue'"),
        ("Revenue,Festive,Max Temp (C)", "no column of units"),
        ("Revenue,Festive,id", "'Festive' is taken for a flag"),
    ],
)
def test_a_column_that_is_merely_left_over_is_not_demand(read, header, offered):
    takings, other = counts(80_000, 30) / 100, counts(20, 30)
    table = read(f"Date,{header}", [(day(n), takings[n], n % 2, other[n]) for n in range(30)])
    with pytest.raises(DataError, match=offered):
        demand(table)
    assert sold(table, column=header.split(",")[0]) == takings.tolist()


@pytest.mark.parametrize("rows", [range(9), np.repeat(range(3), 3)])
def test_the_weather_alone_is_not_demand(read, rows):
    with pytest.raises(DataError, match="taken for the weather"):
        demand(read("date,temperature", zip(map(day, rows), counts(15, 9), strict=True)))


def test_a_code_for_the_season_is_not_demand(read):
    with pytest.raises(DataError, match="'term' is taken for a flag or a setting"):
        demand(read("date,price,term", [(day(n), 2.5, 1 + n // 30) for n in range(90)]))


def test_hourly_prices_are_not_sales(read):
    table = read("time,price", [(f"{day(n // 24)} {n % 24}:00", 40.5) for n in range(72)])
    with pytest.raises(DataError, match="every 3600 seconds"):
        demand(table)
    assert sold(table, each_row="unit") == [24] * 3


@pytest.mark.parametrize("money", ["revenue", "total"])
def test_takings_that_are_units_times_a_price_confirm_the_units(read, money):
    units = counts(20, 30)
    rows = [(day(n), own, round(own * (2.35 + n // 9), 2)) for n, own in enumerate(units)]
    assert sold(read(f"date,rolls,{money}", rows)) == units.tolist()


@pytest.mark.parametrize("labels", [("north", "east", "west"), (17, 4, 230)])
@pytest.mark.parametrize("name", ["Dealer", "Customer", "code"])
@pytest.mark.parametrize("order", [np.tile, np.repeat])
def test_accounts_without_dates_are_known_by_their_levels(read, caplog, labels, name, order):
    rows = zip(order(labels, 12), counts(order([40, 400, 90], 12), 36), strict=True)
    table = read(f"{name},volume", rows)
    demand(table, column="volume", pool=True)
    assert not caplog.text
    demand(table, column="volume")
    assert f"--by {name}" in caplog.text


def test_many_accounts_are_noticed_in_a_long_file(read, caplog):
    names = np.repeat([f"a{n}" for n in range(900)], 4)
    demand(read("who,units", zip(names, counts(9, 3600), strict=True)))
    assert "--by who" in caplog.text


def test_accounts_that_follow_each_other_are_noticed(read, caplog):
    rows = [(day(n), "pq"[n % 3 > 0], 500 + n if n % 3 else n) for n in range(40)]
    demand(read("date,who,units", rows))
    assert "--by who" in caplog.text


@pytest.mark.parametrize(("header", "amounts"), [("qty", (1, 9, 4)), ("price", (2.5, 3.1, 4))])
def test_items_of_a_log_are_known_by_their_quantities_or_prices(read, header, amounts):
    which = np.random.default_rng(0).integers(0, 3, 60)
    rows = [(day(n // 6), ("bun", "pie", "tea")[k], amounts[k]) for n, k in enumerate(which)]
    with pytest.raises(DataError, match=r"--by 'T\[Ware\]'"):
        demand(read(f"T[Date],T[Ware],{header}", rows))


@pytest.mark.parametrize("dated", [False, True])
def test_labels_that_do_not_matter_get_no_warning(read, caplog, dated):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        labels = rng.choice(["web", "till", "app"], 90), rng.choice([*"ABCDEFG"], 90)
        dates = [day(n // 9) if dated else "x" for n in range(90)]
        rows = zip(dates, *labels, 1 + counts(2, 90, seed), strict=True)
        assert len(demand(read("k,channel,waiter,qty", rows))) == (10 if dated else 90)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Product,Units|pen,70|ink,18|pad,31", "one row for each 'Product'.*not a history"),
        ("Ware,Units|pen,70|ink,18|pad,31", "one row for each 'Ware'"),
        ("k,Units|SKU-1,70|SKU-2,18|SKU-3,31", "one row for each 'k'"),
        ("EAN,Units|4011,70|3912,18|7713,31", "one row for each 'EAN'"),
        ("store,Units|11,70|12,18|13,31", "one row for each 'store'"),
        ("Date,Ware,Units|2025-03-31,pen,70|2025-03-31,ink,18|2025-03-31,pad,31", "each 'Ware'"),
        (
            "Since,Ware,Units|2025-03-31,a,7|2021-01-01,b,1|2024-06-03,c,3|2022-02-02,d,9|"
            "2023-09-09,e,2",
            "each 'Ware'",
        ),
        ("Receipt,Qty|71,2|72,1|72,3", "rows are sales"),
        ("time,Qty|9:05,2|9:30,1|10:02,3", "rows are times of day"),
    ],
)
def test_rows_that_are_no_days_are_refused(read, text, message):
    with pytest.raises(DataError, match=f"{message}.*--each-row day"):
        demand(read(text))
    assert len(demand(read(text), each_row="day")) == text.count("|")


@pytest.mark.parametrize(
    ("name", "labels", "period"),
    [
        ("k", ("Mon", "Tue", "Wed"), "day"),
        ("k", ("3 Mar", "4 Mar", "5 Mar"), "day"),
        ("k", ("R01", "R02", "R03"), "day"),
        ("notes", ("busy", "wet", "fair"), "day"),
        ("k", ("May", "May", "June"), "day"),
        ("k", ("May", "June", "July"), "month"),
        ("week", (51, 52, 1), "week"),
        ("k", ("2025-W01", "2025-W02", "2025-W03"), "week"),
        ("k", ("Q1 2025", "Q2 2025", "Q3 2025"), "quarter"),
    ],
)
def test_labels_say_what_a_row_covers(read, name, labels, period):
    record = demand(read(f"{name},units", zip(labels, (5, 9, 7), strict=True)))
    assert record.reading == f"3 {period}s in column units, at 7 a {period}"


def test_rows_far_apart_are_days_only_with_a_warning(read, caplog):
    table = read("date,units", [(day(14 * n), 50 + n % 3) for n in range(8)])
    assert len(demand(table, each_row="day")) == 8 and not caplog.text
    assert len(demand(table)) == 8 and "14 days apart" in caplog.text


@pytest.mark.parametrize(
    ("weeks", "worked", "days", "warns"),
    [(6, 1, 37, False), (50, 4, 304, False), (20, 9, 140, True)],
)
def test_a_closing_day_may_have_been_worked(read, caplog, weeks, worked, days, warns):
    numbers = [n for n in range(7 * weeks) if n % 7 != 1 or n // 7 < worked]
    record = demand(read("receipt,date,qty", [(n, day(n), 4) for n in numbers]))
    assert len(record) == days and record.values.sum() == 4 * len(numbers)
    assert "Tuesdays" in (caplog.text if warns else record.reading) and bool(caplog.text) == warns
