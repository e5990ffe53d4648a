import datetime
import decimal
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet as pq

from brojax.records.arrivals import read_arrivals
from brojax.records.demand import read_demand
from brojax.records.returns import read_returns
from brojax.tables import DataError, cells, parquet, read_table

UNITS = [24, 31, 18, 27, 22, 35]
DAYS = pd.date_range("2025-03-10", periods=6)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else saved(content))
        return read_table(path, **options)

    return read


def saved(table, **options):
    if isinstance(table, pd.DataFrame):
        return table.to_parquet(**options)
    pq.write_table(pa.table(table), data := io.BytesIO(), **options)
    return data.getvalue()


FRAMES = {
    "dates": pd.DataFrame({"date": DAYS.date, "units": UNITS}),
    "stamps": pd.DataFrame({"date": DAYS, "units": np.array(UNITS, "f4") / 10}),
    "index": pd.DataFrame({"units": UNITS}, DAYS[::-1]),
    "named index": pd.DataFrame({"units": UNITS}, DAYS.rename("when")),
    "row numbers": pd.DataFrame({"loaves": UNITS}, [3, 9, 4, 1, 0, 7]),
    "named range": pd.DataFrame({"loaves": UNITS}).rename_axis("week"),
    "two levels": pd.DataFrame({"s": "a", "d": DAYS, "units": UNITS}).set_index(["s", "d"]),
    "months": pd.DataFrame({"units": UNITS}, pd.period_range("2025-01", periods=6, freq="M")),
    "zone": pd.DataFrame({"time": DAYS.tz_localize("Asia/Tokyo").repeat(2), "qty": UNITS * 2}),
    "evenings": pd.DataFrame(
        {"time": (DAYS + pd.Timedelta(hours=22.5)).tz_localize("America/Lima"), "qty": UNITS}
    ),
    "decimals": pd.DataFrame({"kg": [decimal.Decimal(n) / 8 for n in UNITS]}, DAYS),
    "text": pd.DataFrame({" Units ": pd.Categorical([f" {n}.125" for n in UNITS])}, DAYS),
    "flags": pd.DataFrame(
        {"date": DAYS.repeat(2), "qty": UNITS * 2, "voided": [False, True, None] * 4}
    ),
    "nulls": pd.DataFrame({"units": pd.array([*UNITS[:5], None], "Int64"), "x": None}, DAYS),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_reads_as_its_csv_does(read, form):
    tables = read(FRAMES[form]), read(FRAMES[form].to_csv().encode())
    ours, theirs = (read_demand(table, empty_as_zero=True) for table in tables)
    assert ours.reading == theirs.reading and ours.values.sum() > 0
    np.testing.assert_array_equal(ours.values, theirs.values)
    np.testing.assert_array_equal(ours.days, theirs.days)


@pytest.mark.parametrize(("step", "period"), [("D", "day"), ("W", "week"), ("Q", "quarter")])
def test_periods_start_on_their_first_day(read, step, period):
    index = pd.period_range("2025-03-12", periods=6, freq=step)
    table = read(pd.DataFrame({"units": UNITS}, index))
    assert read_demand(table).period == period
    assert np.datetime64(int(table.column(0).moments().days[0]), "D") == index[0].start_time


def test_periods_are_known_without_pandas(tmp_path):
    FRAMES["months"].to_parquet(path := tmp_path / "months")
    code = (
        "import sys; from brojax.tables import read_table; "
        "print(read_table(sys.argv[1]).choices('column 1', ['2025-0%d' % n for n in range(7)])[0])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path]).strip() == b"2025-01"


def test_times_of_day_and_durations(read):
    arrivals = [datetime.time(9, minute, 30) for minute in (0, 2, 5)]
    services = [datetime.timedelta(seconds=61.05), None, datetime.timedelta(hours=25)]
    record = read_arrivals(read({"arrival": arrivals, "service": services}))
    np.testing.assert_allclose(record.values, [[np.nan, 61.05], [120, np.nan], [180, 90_000]])


def test_a_header_of_two_levels(read):
    names = pd.MultiIndex.from_product([["Close", "Open"], ["A", "B"]])
    record = read_returns(read(pd.DataFrame(100 + np.arange(24.0).reshape(6, 4) / 2, DAYS, names)))
    assert record.names == ("A", "B") and record.values[0, 0] == pytest.approx(0.02)


def test_numbers_are_exact_whatever_the_decimal_mark(read):
    values = [1.234, 1e-300, -2.5e21, 0.1 + 0.2]
    data = saved({"x": values, "raw": [b"a", b"\xff", None, b"a"]}, row_group_size=3)
    assert read(data, decimal=",").numbers().tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"x": [1.0, None]}, "line 3, column 'x'.*empty"),
        ({"x": [1.0, np.nan]}, "line 3, column 'x'.*empty"),
        ({"x": [1.0, np.inf]}, "line 3, column 'x'.*finite"),
        ({"k": ["a", "Total"], "x": [1, 1]}, "line 3.*summary"),
        ({"x": [1], "tags": [[1, 2]]}, "'tags' holds lists or records.*Flatten"),
        ({"x": [1], "\x1b": [{"a": 1}]}, r"'\\x1b' holds lists or records"),
        ({"x": pa.array([], pa.int8())}, "no rows"),
        ({"t": pa.array([1], pa.timestamp("s", "No/Where"))}, "'t' has the type"),
        (saved({"x": UNITS})[:-9], "Parquet file that is damaged"),
        (b"PAR1", "Parquet file that is damaged"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content).numbers()


def test_a_header_may_start_as_parquet_does(read):
    assert read(b"PAR1,PAR2\n1,2\n").columns == ("PAR1", "PAR2")


def test_damage_anywhere_gives_a_table_or_a_message(read):
    data, rng, refused = saved(FRAMES["two levels"]), np.random.default_rng(0), 0
    for place in rng.integers(4, len(data), 150):
        try:
            read(data[:place] + rng.bytes(3) + data[place + 3 :])
        except DataError as error:
            refused += str(error).isprintable()
    assert refused > 30


@pytest.mark.parametrize(
    ("module", "limit"),
    [(cells, "MAX_ROWS"), (cells, "MAX_CELLS"), (parquet, "MAX_UNPACKED_BYTES")],
)
def test_a_large_file_is_refused_by_its_footer(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    monkeypatch.delattr(pq.ParquetFile, "read")
    with pytest.raises(DataError, match="over the limit"):
        read({"x": UNITS})


def test_repeated_text_counts_at_its_full_size(read):
    text = pa.DictionaryArray.from_arrays(np.zeros(300_000, np.int8), ["x" * 1000])
    with pytest.raises(DataError, match="unpacks to over the limit"):
        read({"note": text})
