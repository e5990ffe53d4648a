import numpy as np
import pytest

from brojax.records.history import read_history
from brojax.tables import read_table

SOLD = [4, 9, 5, 7, 3, 8, 6]


def history_of(tmp_path, dates, **flags):
    path = tmp_path / "sales.csv"
    rows = (f"{date},{sold}\n" for date, sold in zip(dates, SOLD, strict=False))
    path.write_text("date,sold\n" + "".join(rows))
    return read_history(read_table(path), 2, cost=1, price=2, each_row="day", **flags)


@pytest.mark.parametrize(
    ("spell", "first"),
    [
        (lambda day: f"2025-01-{day:02}", "2025-01-01"),
        (lambda day: f"2025-01-{day:02} 00:00:00", "2025-01-01"),
        (lambda day: 45657 + day, "2025-01-01"),
        (lambda day: f"2025-01-{day:02} 23:00", "2025-01-01"),
        (lambda day: f"2025-01-{day:02} 02:00", "2024-12-31"),
    ],
)
def test_only_a_row_timed_before_the_day_starts_counts_on_the_day_before(tmp_path, spell, first):
    history = history_of(tmp_path, map(spell, range(1, 8)), day_starts=4)
    assert np.datetime64(history.first, "D") == np.datetime64(first)
    assert history.sold.tolist() == [SOLD]


def test_dates_that_read_the_same_in_either_order_are_dates(tmp_path):
    history = history_of(tmp_path, ["01/01/2025", "02/02/2025"], missing_days="skip")
    assert history.sold.shape == (1, 33)
    assert history.sold[0, [0, -1]].tolist() == SOLD[:2]
