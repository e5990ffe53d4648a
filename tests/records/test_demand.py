import datetime

import numpy as np
import openpyxl
import pytest

from brojax.records import groups
from brojax.records.demand import DemandReader
from brojax.records.demand import read_demand as demand
from brojax.tables import DataError, read_table

FIRST = datetime.datetime(2025, 3, 10, 14, 5, 9)  # A Monday.
SOLD = [2, 0, 3, 1, 4, 2, 2]


def day(number):
    return (FIRST + datetime.timedelta(int(number))).date()


def log(sold=SOLD):
    return [FIRST + datetime.timedelta(n) for n, count in enumerate(sold) for _ in range(count)]


def sold(table, **flags):
    return demand(table, **flags).values[:, 0].tolist()


def by(table, columns, **flags):
    positions, weekly = groups.positions(table, columns)
    return groups.split(table, positions, weekly, DemandReader(table, positions, **flags))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%y-%m-%d"),
        *("%d-%b-%y", "%d %B %Y", '"%b %d, %Y"', '"%A, %B %dth, %Y"', "%d. März %Y"),
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S+01:00", "%Y%m%dT%H:%M"),
        *("%m/%d/%Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%Y年%m月%d日", "%d/%m/%Y %H:%M GMT"),
    ],
)
def test_a_log_in_any_spelling_of_dates_gives_each_days_units(read, spelling):
    order = {"date_order": "ymd"} if spelling.startswith("%y") else {}
    rows = [(when.strftime(spelling), 2, "3.50") for when in log()]
    record = demand(read("Date,Units,Total", rows[::-1], **order))
    assert record.values[:, 0].tolist() == [2 * count for count in SOLD]
    assert np.datetime64(int(record.days[0]), "D") == day(0)
    assert record.reading.startswith("7 days from 14 sales in column Units, at 4 a day; 1 day with")


@pytest.mark.parametrize("number", [lambda n: 45726.5 + n, lambda n: 1741615509 + 86400 * n])
def test_spreadsheet_and_unix_times(read, number):
    rows = [(number((when - FIRST).days), 1) for when in log()]
    record = demand(read("timestamp,qty", rows))
    assert record.values[:, 0].tolist() == SOLD
    assert np.datetime64(int(record.days[0]), "D") == day(0)


def test_a_workbooks_own_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in [("When", "Quantity"), *((when, 1) for when in log())]:
        book.active.append(row)
    book.save(tmp_path / "till.xlsx")
    assert sold(read_table(tmp_path / "till.xlsx")) == SOLD


def test_day_and_month_must_be_settled_only_where_they_matter(read):
    text = "date,units|01/03/2025,1|01/03/2025,1|03/03/2025,5"
    with pytest.raises(DataError, match=r"line 2.*--date-order dmy.*2025-03-01.*mdy.*2025-01-03"):
        demand(read(text))
    assert sold(read(text, date_order="dmy")) == [2, 0, 5]
    assert sold(read("date,units|01/03/2025,1|02/03/2025,4")) == [1, 4]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("receipt", lambda n: 700 + n // 2),
        ("InvoiceNo", lambda n: 5 * n % 7),
        ("k", lambda n: 4000 + n + n // 3),
        ("customer_id", lambda n: 7 * n % 5),
        ("unit price", lambda n: 3),
        ("takings", lambda n: 4 + n % 2),
        ("x", lambda n: "$3"),
    ],
)
def test_counters_identifiers_and_money_are_not_demand(read, name, cell):
    rows = [(when.date(), cell(n)) for n, when in enumerate(log())]
    assert sold(read(f"date,{name}", rows)) == SOLD


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,revenue|2025-03-10,80|2025-03-11,95", "taken for money.*--column"),
        ("date,n|2025-03-10,1|2025-03-11,2|2025-03-12,3", "counter.*--column"),
        ("date,amount|2025-03-10,4.5|2025-03-10,3", "--column: 'amount', or --each-row unit"),
        ("date,fish,steak|2025-03-10,4,9", "--column: 'fish', 'steak'"),
        ("date,units|2025-03-10,4|2025-03-11,", "line 3.*--empty-as-zero"),
        ("date,units|2025-03-10,4|2025-03-10,1|2025-02-30,1", "line 4.*not a date"),
        ("date,units|2025-03-10,4|2025-03-10,1|2052-03-11,1", "2052-03-11.*--missing-days"),
        ("date,table|2025-03-10,7|2025-03-10,2|2025-03-11,5", "--column table.*--each-row unit"),
        ("date,email,lineitem name|2025-03-10,a,tea|2025-03-10,b,pie", "--by 'lineitem name'"),
        ("day,units|1,4|1,2|2,1|2,1", "--each-row sale"),
        ("date,item,units|2025-03-10,tea,4|2025-03-10,pie,1", "'tea', 'pie'.*--by item.*--pool"),
        ("date,x y,n|2025-03-10,a,4|2025-03-10,b,1|2025-03-11,a,4|2025-03-11,b,2", "--by 'x y'"),
    ],
)
def test_what_is_unclear_is_refused_with_its_flag(read, text, message):
    with pytest.raises(DataError, match=message):
        demand(read(text))


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("date,amount|2025-03-10,4.5|2025-03-10,3", {"column": "amount"}, [7.5]),
        ("date,amount|2025-03-10,4.5|2025-03-10,3", {"each_row": "unit"}, [2]),
        ("date,units|2025-03-10,4|2025-03-10,3", {"each_row": "day"}, [4, 3]),
        ("day,units|1,4|1,2|2,1|2,1", {"each_row": "sale"}, [6, 2]),
        ("date,units|2025-03-10,4|2025-03-11,", {"empty_as_zero": True}, [4, 0]),
        ("units|4||5", {"empty_as_zero": True}, [4, 0, 5]),
        ("date,item,units|2025-03-10,tea,4|2025-03-10,pie,1", {"pool": True}, [5]),
        ("date,units|2025-03-12,4|2025-03-10,3", {}, [3, 4]),
        ("date,units|2025-03-12,4|2025-03-10,3", {"missing_days": "zero"}, [3, 0, 4]),
        ("date,qty|2025-03-10,1|2025-03-10,1|2025-03-12,1", {"missing_days": "skip"}, [2, 1]),
        ("date,qty|2025-03-10,3|2025-03-10,-1|2025-03-11,-1", {}, [2, 0]),
        ("day,amount|Mon,4|Tue,2|Mon,7", {}, [4, 2, 7]),
        ("day,demand|1,1|2,2|3,3", {}, [1, 2, 3]),
        ("date,steak,price|2025-03-10,4,9.5|2025-03-11,7,9.5", {}, [4, 7]),
        ("date,qty|2025-03-10,1|date,qty|2025-03-10,2", {}, [3]),
    ],
)
def test_flags_and_plain_tables(read, text, flags, expected):
    assert sold(read(text), **flags) == expected


def test_a_weekday_that_never_trades_is_closed(read):
    table = read("date,qty", [(when, 1) for when in log([2, 2, 2, 2, 2, 2, 0] * 4)])
    assert sold(table) == [2] * 24 and "closed on Sundays" in demand(table).reading
    assert sold(table, missing_days="zero").count(0) == 3


def test_groups_share_the_files_days_and_fail_alone(read):
    rows = [(day(n), "Tea", 2) for n in range(30) for _ in range(2)]
    rows += [(day(n), "pie", 1) for n in (1, 9, 20)] + [(day(n), "new", 5) for n in range(20, 30)]
    found = by(read("date,item,qty", [*rows, (day(3), " tea", 1), (day(3), "bad", "x")]), "item")
    assert list(found) == ["Tea", "pie", "new", "bad"]
    totals = [(len(found[name]), found[name].values.sum()) for name in ("Tea", "pie", "new")]
    assert totals == [(30, 121), (30, 3), (10, 50)]
    assert "line 76" in str(found["bad"])


def test_groups_by_two_columns_and_by_weekday(read, caplog):
    rows = [(day(n), s, i, 10 * s + n % 7) for n in range(14) for s in (1, 2) for i in "ab"]
    table = read("date,store,item,sales", rows)
    found = by(table, "store,item,weekday")
    assert len(found) == 28 and found["2 / b / Sunday"].values[:, 0].tolist() == [26, 26]
    assert not caplog.text
    assert by(table, "item")["a"].values[0, 0] == 30 and "--by item,store" in caplog.text


def test_pooling_is_never_silent(read, caplog):
    assert sold(read("shop,demand|north,90|south,4|north,80|south,5")) == [90, 4, 80, 5]
    assert "--by shop" in caplog.text
    rows = [(when, "xy"[n % 3 > 0]) for n, when in enumerate(log())]
    assert "every Ware together" in demand(read("date,Ware", rows)).reading


def test_stock_is_what_there_was_or_what_was_left(read, caplog):
    table = read("sold,stock,left,flag|5,5,0,1|3,5,2,0|6,6,0,1")
    for stock in ("stock", "left"):
        assert demand(table, stock=stock).values[:, 1].tolist() == [1, 0, 1]
    with pytest.raises(DataError, match="--stock must name"):
        demand(table, stock="flag")
    demand(table)
    assert "--stock stock" in caplog.text


@pytest.mark.parametrize(
    ("header", "sale", "odd", "first"),
    [
        ("qty,type", "3,Sale", "2,Refund", 4),
        ("qty,price,net sales", "3,2,6", "2,2,-4", 4),
        ("qty,status", "3,completed", "2,Cancelled", 6),
        ("qty,voided", "3,no", "2,yes", 6),
        ("qty,status", "3,paid", "-2,void", 4),
        ("qty,total,profit,discount", "3,6,1,0", "2,4,-1,-1", 8),
        ("qty,ticket type", "3,single", "2,return", 8),
        ("qty,count", "3,3", "2,2", 8),
        ("price", "2.5", "-2.5", 1),
    ],
)
def test_refunds_and_sales_that_fell_through(read, header, sale, odd, first):
    rows = [(day(0), sale), (day(0), odd), (day(0), sale), (day(1), sale)]
    assert sold(read(f"date,{header}", rows)) == [first, 3 if "qty" in header else 1]


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        ([day(7 * n) for n in (0, 1, 2, 4)], "week"),
        ([f"2025-0{n}" for n in (1, 2, 3, 4)], "month"),
        (["01/11/2024", "01/12/2024", "01/01/2025", "01/02/2025"], "month"),
        ([f"01/0{n}/2025" for n in (1, 2, 3, 4)], "day"),
    ],
)
def test_a_row_may_be_a_week_or_a_month(read, dates, period):
    record = demand(read("date,units", zip(dates, (5, 9, 6, 8), strict=True)))
    assert record.reading == f"4 {period}s in column units, at 7 a {period}"


def test_pooled_months_gain_no_empty_days(read):
    rows = [(f"2025-0{n}-01", shop, 5) for n in range(1, 6) for shop in "ab"]
    assert sold(read("date,shop,units", rows), pool=True) == [10] * 5


def test_exports_that_overlap_are_not_added_up(read):
    rows = [(day(n), 20 + 3 * n % 11) for n in range(20)]
    with pytest.raises(DataError, match="5 days twice"):
        demand(read("date,sold", rows + rows[-5:]))
    assert sold(read("date,sold", rows + rows[-5:]), each_row="sale")[-1] == 2 * rows[-1][1]


def test_a_holiday_and_missing_dates_get_warnings(read, caplog):
    demand(read("time", zip(log([3] * 20 + [0] + [3] * 20))))
    assert not caplog.text
    demand(read("time", zip(log([3] * 20 + [0] * 10 + [3] * 20))))
    assert "--missing-days closed" in caplog.text
    demand(read("date,qty|2025-03-10,1|,2|,1|2025-03-11,4|,1"))
    assert "3 rows with no date" in caplog.text


def test_a_night_of_trade_can_be_one_day(read, caplog):
    hours = [24 * n + hour / 4 for n in range(5) for hour in range(24, 48)]  # From 20:05 to 1:50.
    table = read("time", [[FIRST + datetime.timedelta(hours=hour)] for hour in hours])
    assert sold(table, day_starts=2) == [24] * 5 and not caplog.text
    assert sold(table) == [16, 24, 24, 24, 24, 8] and "--day-starts 2" in caplog.text


@pytest.mark.parametrize(
    ("name", "cells"),
    [("baked", (8, 9, 7, 9)), ("sold out", ("yes", "no", "yes", "")), ("wasted", (0, 4, 0, 3))],
)
def test_the_column_that_shows_stock_outs_is_suggested_and_works(read, caplog, name, cells):
    rows = zip(map(day, range(4)), (8, 5, 7, 6), (0, 0, 4, 0), cells, strict=True)
    table = read(f"date,sold,opening stock,{name}", rows)
    demand(table)
    assert len(caplog.records) == 1 and name in caplog.text
    assert demand(table, stock=name).values[:, 1].tolist() == [1, 0, 1, 0]
    with pytest.raises(DataError, match="sales exceed"):
        demand(table, stock="opening stock")
