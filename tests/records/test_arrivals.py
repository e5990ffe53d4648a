import datetime

import numpy as np
import openpyxl
import pytest

from brojax.records.arrivals import read_arrivals
from brojax.records.visits import gaps_of
from brojax.tables import DataError, read_table

SECONDS = [[np.nan, 40], [90, 65], [130, 80]]


@pytest.mark.parametrize(
    "text",
    [
        "arrival,service|9:00:00,0:40|9:01:30,1:05|9:03:40,1:20",
        "Arrival Time,Service Time|12:59:00 PM,00:00:40|1:00:30 PM,00:01:05|1:02:40 PM,00:01:20",
        "arrival,service_sec|23:59:00,40|00:00:30,65|00:02:40,80",
        "arrived at,duration|09:03:40,1m 20s|09:01:30,65 s|09:00:00,40s",
        "timestamp,service|2025-03-10T09:01:30,1:05|2025-03-10T09:00:00,0:40|"
        "2025-03-10T09:03:40,1:20",
        "arrival,service|45726.375,0:40|45726.376041667,1:05|45726.377546296,1:20",
        "timestamp,service|1741597200,0:40|1741597290,1:05|1741597420,1:20",
        "timestamp,duration_ms|1741597200000,40000|1741597290000,65000|1741597420000,80000",
        "call start,answered,call end|9:00:00,9:00:05,9:00:45|9:01:30,9:01:30,9:02:35|"
        "9:03:40,9:03:50,9:05:10",
        "arrival_s,service|32400,0:40|32490,1:05|32620,1:20",
        "date,arrival,start,end|01/02/2025,9:00:00,9:00:00,9:00:40|"
        "01/02/2025,9:01:30,9:01:30,9:02:35|01/02/2025,9:03:40,9:04:00,9:05:20",
    ],
)
def test_clock_times_become_gaps_in_seconds(read, caplog, text):
    record = read_arrivals(read(text))
    np.testing.assert_allclose(record.values, SECONDS)
    assert record.unit == "second" and not caplog.text


def test_a_workbooks_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["gap", "service"])
    book.active.append([datetime.time(0, 1, 30), datetime.timedelta(days=1, seconds=5)])
    book.save(tmp_path / "calls.xlsx")
    assert read_arrivals(read_table(tmp_path / "calls.xlsx")).values.tolist() == [[90, 86_405]]


def test_a_missing_unit_is_inferred_aloud_or_asked_for(read, caplog):
    text = "arrival,service|9:00,{0}|9:05,{0}|9:15,{0}"
    record = read_arrivals(read(text.format(4)))
    assert record.values[1:].tolist() == [[5, 4], [10, 4]] and record.unit == "minute"
    assert "taken to be in minutes" in caplog.text
    with pytest.raises(DataError, match="--time-unit"):
        read_arrivals(read(text.format(20)))
    assert read_arrivals(read(text.format(20)), time_unit="seconds").values[1, 0] == 300


@pytest.mark.parametrize(("service", "warns"), [(240, True), (4, False), (0.06, True)])
def test_units_that_seem_to_differ_get_a_warning(read, caplog, service, warns):
    read_arrivals(read(f"gap,service|5,{service}|3,{service}|7,{service}"))
    assert ("units differ" in caplog.text) == warns


def test_rising_gaps_are_arrivals_unless_named(read, caplog):
    table = read("gap,service", [(7 * n, 3) for n in range(1, 7)])
    assert read_arrivals(table).values[:, 0].tolist() == [7] * 6 and "only rises" in caplog.text
    assert read_arrivals(table, gap="gap").values[-1, 0] == 42


@pytest.mark.parametrize("dated", [False, True])
def test_nights_and_closed_days_are_no_gaps(read, dated):
    rows = [
        (f"2025-03-{day} " * dated + f"{9 + minute // 60}:{minute % 60:02}", "4:00")
        for day in (13, 14, 17)
        for minute in range(0, 240, 5)
    ]
    record = read_arrivals(read("arrival,service", rows))
    np.testing.assert_allclose(record.values[1:, 0], 300)
    assert "closed hours of 3 days" in record.reading


def test_flags_name_the_columns(read):
    table = read("in,took|1,2|4,3|6,1")
    with pytest.raises(DataError, match="--service"):
        read_arrivals(table)
    with pytest.raises(DataError, match=r"--gap.*--arrival"):
        read_arrivals(table, service="took")
    assert read_arrivals(table, arrival="in", service="took").values.tolist() == [
        [1, 2],
        [3, 3],
        [2, 1],
    ]
    with pytest.raises(DataError, match=r"line 3.*length of time"):
        read_arrivals(read("gap,service|1:30,1|1:75,1"))


def test_departures_give_service_times_without_the_wait(read):
    text = "arrival,left at|9:00,9:06|9:04,9:09|9:20,9:25"
    record = read_arrivals(read(text), service="arrival,left at")
    assert record.values[:, 1].tolist() == [360, 180, 300]
    with pytest.raises(DataError, match=r"line 3.*one server"):
        read_arrivals(read("arrival,departure|9:00,9:06|9:04,9:05|9:20,9:25"))


def test_a_caller_who_gave_up_still_arrived(read):
    record = read_arrivals(read("time,duration|9:00:00,0:40|9:01:30,|9:03:40,1:20"))
    np.testing.assert_allclose(record.values, [[np.nan, 40], [90, np.nan], [130, 80]])


def test_a_midday_closure_is_no_gap_but_a_quiet_spell_is(read):
    def gaps(minutes):
        times = [f"2025-03-1{n} {m // 60}:{m % 60:02}" for n in range(4) for m in minutes]
        table = read("arrival,service", [(time, "0:04:00") for time in times])
        return read_arrivals(table).values[1:, 0] / 60

    np.testing.assert_allclose(gaps([*range(540, 780, 5), *range(900, 1080, 5)]), 5)
    assert gaps([*range(540, 780, 5), *range(840, 1380, 90)]).max() == 90


def test_several_servers_get_a_warning(read, caplog):
    read_arrivals(read("gap,service", [(5, 4)] * 50))
    assert not caplog.text
    read_arrivals(read("gap,service", [(5, 14)] * 50))
    assert "busy 280%" in caplog.text and "several" in caplog.text


def clock(seconds):
    return datetime.timedelta(seconds=int(seconds))


@pytest.mark.parametrize(
    ("starts", "write"),
    [
        ([8, 24 + 17], lambda s: datetime.datetime(2025, 5, 5) + clock(s)),
        ([8, 11, 16, 24 + 9, 72 + 10.2], lambda s: datetime.datetime(2025, 5, 5) + clock(s)),
        ([8, 13], clock),
        ([8, 24 + 13, 48 + 13.1], lambda s: clock(s % 86_400)),
        ([0, 24, 48], lambda s: s % 86_400),
    ],
    ids=["two days", "five visits", "one day", "no dates", "a stopwatch"],
)
def test_the_time_between_visits_is_no_gap(read, caplog, starts, write):
    gaps = np.random.default_rng(0).integers(20, 140, (len(starts), 20))
    times = (3600 * np.array(starts)[:, None] + gaps.cumsum(1)).ravel()
    record = read_arrivals(
        read("arrival,service", [(write(s), 60) for s in times]), time_unit="seconds"
    )
    found = record.values[1:, 0]
    np.testing.assert_allclose(found[np.isfinite(found)], gaps[:, 1:].ravel())
    assert f"between {len(starts)} visits" in record.reading and not caplog.text


def test_a_break_that_could_be_a_lull_is_left_out_aloud(caplog):
    gaps = np.r_[[50, 110] * 15, 2700, [50, 110] * 15]
    assert np.nanmean(gaps_of(30_000.0 + np.r_[0, gaps].cumsum(), 1.0)[0]) == 80
    assert "45 minutes" in caplog.text and "--gap" in caplog.text


def test_visits_may_be_short():
    times = np.add.outer(
        86_400 * np.arange(6) + 3600 * np.array([9, 14, 11, 16, 9, 12]), [0, 50, 180]
    )
    assert np.nanmean(gaps_of(times.ravel().astype(float), 1.0)[0]) == 90


@pytest.mark.parametrize("shape", [1, 0.6])
def test_independent_arrivals_are_one_visit(shape):
    gaps = 120 * np.random.default_rng(0).weibull(shape, (200, 150))
    assert sum(bool(gaps_of(own.cumsum() + 1, 1.0)[1]) for own in gaps) <= 2


def test_a_given_gap_that_may_be_a_break_is_kept_with_a_warning(read, caplog):
    gaps = [3, 7, 5] * 5 + [900] + [4, 6] * 5
    record = read_arrivals(read("gap,service", [(gap, 4) for gap in gaps]))
    assert record.values[:, 0].tolist() == gaps and "line 17" in caplog.text
