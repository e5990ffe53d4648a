import numpy as np
import pytest

from brojax.records.returns import read_returns
from brojax.tables import DataError

RETURNS = [[0.1, -0.05], [-0.1, 0.2]]
DATED = "2025-01-14,0.1,-0.05|2025-01-15,-0.1,0.2"
SAME = {
    "returns": f"date,X,Y|{DATED}",
    "prices": "date,X,Y|2025-01-13,100,20|2025-01-14,110,19|2025-01-15,99,22.8",
    "newest first": "date,X,Y|01/15/2025,$99,$22.8|01/14/2025,$110,$19|01/13/2025,$100,$20",
    "a late listing": f"date,X,Y|2025-01-13,0.4,|{DATED}",
    "codes": f"date,X,Y|2025-01-10,NA,0|2025-01-11,-99.99,0|2025-01-12,0,-999|{DATED}",
    "a counter": "No.,X,Y|1,0.1,-0.05|2,-0.1,0.2",
    "a volume": "X,Y,Volume|0.1,-0.05,900|-0.1,0.2,0",
    "a second table": f"date,X,Y|{DATED}||Annual 2025|,X,Y,Z|2025,9,9,9",
    "a second table at once": f"date,X,Y|{DATED}|Equal weights|date,X,Y|2025-01-14,9,9",
    "a footer": f"date,X,Y|{DATED}||Copyright 2025",
    "years after months": ",X,Y|202501,0.1,-0.05|202502,-0.1,0.2|2025,9,9",
    "dates again": f"date,X,Y|{DATED}||{DATED}",
    "long returns": "date,ticker,price,return|2025-01-14,X,5,0.1|2025-01-14,Y,5,-0.05|"
    "2025-01-15,Y,5,0.2|2025-01-15,X,5,-0.1",
    "long prices": "Name,Date,Open,Close,Volume|X,2025-01-13,1,100,7|X,2025-01-14,1,110,7|"
    "X,2025-01-15,1,99,7|Y,2025-01-13,1,20,7|Y,2025-01-14,1,19,7|Y,2025-01-15,1,22.8,7",
    "stacked": f"Price,Close,Close|Ticker,X,Y|Date,,|{DATED}",
    "stacked fields": "Price,Close,Close,Open,Open,Volume,Volume|Ticker,X,Y,X,Y,X,Y|Date,,,,,,|"
    "2025-01-13,100,20,1,1,5,5|2025-01-14,110,19,1,1,5,5|2025-01-15,99,22.8,1,1,5,5",
    "merged by ticker": ",X,,Y,|Date,Close,Adj Close,Close,Adj Close|"
    "2025-01-13,1,100,1,20|2025-01-14,1,110,1,19|2025-01-15,1,99,1,22.8",
    "joined names": ",X.Open,X.Close,Y.Open,Y.Close|"
    "2025-01-13,1,100,1,20|2025-01-14,1,110,1,19|2025-01-15,1,99,1,22.8",
}


@pytest.mark.parametrize("form", SAME)
def test_every_shape_gives_the_same_returns(read, form):
    record = read_returns(read(SAME[form]))
    assert record.names == ("X", "Y")
    np.testing.assert_allclose(record.values, RETURNS)


@pytest.mark.parametrize(
    "form", ["a late listing", "codes", "a second table", "years after months"]
)
def test_rows_are_not_left_out_in_silence(read, caplog, form):
    read_returns(read(SAME[form]))
    assert len(caplog.records) == 1


@pytest.mark.parametrize("names", ["COST,LOW", "Low,High", "Bond return,Stock return", "Value,NO"])
def test_assets_keep_names_that_could_mean_something_else(read, names):
    assert read_returns(read(f"date,{names}|{DATED}")).names == tuple(names.split(","))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,Open,Close,Volume|2025-01-13,5,6,900|2025-01-14,6,7,0", "one asset's prices"),
        ("Price,Close,Low|Ticker,X,X|2025-01-13,5,4|2025-01-14,6,4", "one asset's prices"),
        ("X,Y,level|0.1,-0.1,400|0.2,0.1,410", "'level' holds prices.*--assets"),
        ("X,Y|1.02,0.99|0.97,1.01|1.01,1.02", "--values"),
        ("X,Y,Z|0.1,0.1,|-0.1,0.2,0.1", "'Z' has no value.*--assets"),
        ("X,Y|0.1,0.1|-0.1,oops|0,0", "line 3.*'oops'"),
        ("date,ticker,a,b|202501,X,1.5,2|202501,Y,1.5,2", "--column"),
        ("date,ticker,ret|202501,X,0.1|202501,Y,0.1|202501,X,0.2", "line 4.*second row"),
        ("date,X,Y|03/02/2025,5,6|01/02/2025,5,6|02/02/2025,5,6", "--date-order"),
    ],
)
def test_what_is_unclear_is_refused_with_its_flag(read, text, message):
    with pytest.raises(DataError, match=message):
        read_returns(read(text))


def test_flags(read):
    table = read("X,Y,Z|1,4,|2,2,|1,3,")
    record = read_returns(table, assets="y,X", values="prices")
    assert (record.names, record.values.tolist()) == (("Y", "X"), [[-0.5, 1], [0.5, -0.5]])
    assert len(read_returns(table, assets=["X", "Y"], values="returns")) == 3


def test_small_prices_and_positive_returns_are_told_apart(read):
    steps = np.random.default_rng(0).normal(0, 0.01, (100, 2))
    prices, gains = 0.5 * np.exp(steps.cumsum(0)), 0.05 + steps
    np.testing.assert_allclose(read_returns(read("X,Y", prices)).values, np.expm1(steps[1:]))
    np.testing.assert_allclose(read_returns(read("X,Y", gains)).values, gains)


@pytest.mark.parametrize(("split", "warns"), [(1, False), (2, True)])
def test_a_split_in_the_prices_gets_a_warning(read, caplog, split, warns):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.02, (40, 2)).cumsum(0))
    prices[25:, 1] /= split
    read_returns(read("AAA,BBB", prices.round(2)))
    assert ("line 27: 'BBB' moves by -" in caplog.text) == warns
