import pytest

from brojax.tables import read_table


@pytest.fixture
def read(tmp_path):
    """A table of a header and rows, or of lines that `|` separates."""

    def read(header, rows=(), **options):
        lines = [*header.split("|"), *(",".join(map(str, row)) for row in rows)]
        (path := tmp_path / "data.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_table(path, **options)

    return read
