"""A backtest sees its rows oldest first, and its columns by name."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
import xarray

import brojax as bx
from brojax.problems import Problem, backtest, queue
from brojax.problems.chronology import days_of, oldest_first

DAYS, VALUES = pd.date_range("2024-12-20", periods=20), np.arange(20.0)
FRAME = pd.DataFrame({"date": DAYS, "y": VALUES})
HISTORIES = {
    "index": FRAME.set_index("date"),
    "zone": FRAME.set_index(DAYS.tz_localize("Asia/Tokyo")),
    "periods": FRAME[["y"]].set_index(DAYS.to_period("D")),
    "levels": FRAME.assign(shop="a").set_index(["shop", "date"]),
    "column": FRAME,
    "dates": FRAME.assign(date=DAYS.date),
    "day first": FRAME.assign(date=DAYS.strftime("%d/%m/%Y")),
    "words": FRAME[["y"]].set_index(DAYS.strftime("%b %d, %Y")),
    "records": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_newest_first_is_turned_round_and_oldest_first_is_left(name):
    rows = HISTORIES[name]
    assert oldest_first(rows) is rows
    assert oldest_first(rows[::-1])["y"].tolist() == VALUES.tolist()
    np.testing.assert_array_equal(days_of(rows), DAYS.to_numpy("M8[D]"))


def test_other_containers_are_sorted_too(table):
    for rows in (
        xarray.DataArray(VALUES, {"time": DAYS})[::-1],
        pd.Series(VALUES, DAYS).sample(frac=1, random_state=0),
    ):
        assert oldest_first(rows).values.tolist() == VALUES.tolist()
    assert oldest_first(pyarrow.table(FRAME[::-1]))["y"].to_pylist() == VALUES.tolist()
    rows = table(date=DAYS.strftime("%Y-%m-%d")[::-1], y=VALUES[::-1])
    assert oldest_first(rows).numbers("y").tolist() == VALUES.tolist()
    np.testing.assert_array_equal(days_of(oldest_first(rows)), DAYS.to_numpy("M8[D]"))


def test_no_date_is_guessed(table):
    unclear = {"date": ["01/02/2025", "01/03/2025", "01/04/2025"], "y": [1, 2, 3]}
    clock = queue.problem(table(arrival=["09:00", "09:07", "09:12"], service=[3, 4, 2])).record
    for rows in (pd.DataFrame(unclear), table(**unclear), clock, VALUES):
        assert days_of(rows) is None


def test_rows_with_no_dates_are_left_as_they_are():
    for rows in (VALUES[::-1], FRAME[["y"]][::-1].assign(item="bun"), [3, 2, 1]):
        assert oldest_first(rows) is rows


def test_a_jumbled_column_is_named_and_a_gap_is_refused():
    jumbled = FRAME.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="sorted by the dates in 'date'"):
        assert oldest_first(jumbled)["y"].tolist() == VALUES.tolist()
    with pytest.raises(ValueError, match="no date"):
        oldest_first(jumbled.assign(date=jumbled["date"].where(jumbled["y"] > 0)))


def loss(key, x, theta):
    return -x @ theta


@pytest.mark.parametrize(
    ("extra", "score"),
    [
        ({}, lambda x, new: -(new @ x)),
        ({}, lambda x, new: -(new.to_numpy() @ x)),
        ({"volume": 1.0}, lambda x, new: -(new[["z", "m", "a"]] @ x)),
    ],
    ids=["pandas", "array", "chosen columns"],
)
def test_a_backtest_scores_later_rows_by_name(key, extra, score):
    returns = pd.DataFrame({"z": 1 + VALUES, "m": 0.0, "a": -1.0, **extra}, DAYS)

    def make(rows):
        start, means = pd.Series(1 / 3, ["a", "m", "z"]), rows[["z", "m", "a"]].mean().to_frame().T
        return Problem(loss, start, bx.Simplex(), posterior=means, score=score)

    found = backtest(key, make, returns[::-1], window=10, horizon=10, budget=2000)
    np.testing.assert_allclose(found.cost, -15.5, rtol=1e-3)
    assert found.dates.astype(str).tolist() == [["2024-12-30", "2025-01-08"]]
