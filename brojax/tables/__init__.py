"""Read CSV, TSV, xlsx and Parquet files as people save them. See docs/data-files.md."""

from brojax.tables.messages import DataError
from brojax.tables.reader import read_table
from brojax.tables.table import Table

__all__ = ["DataError", "Table", "read_table"]
