import numpy as np
import pytest

from brojax.tables import read_table


@pytest.fixture
def table(tmp_path):
    """A table of the given columns, by way of a CSV file."""

    def make(**columns):
        rows = zip(*(np.asarray(column).astype(str) for column in columns.values()), strict=True)
        path = tmp_path / "data.csv"
        path.write_text("\n".join(map(",".join, [columns, *rows])))
        return read_table(path)

    return make
