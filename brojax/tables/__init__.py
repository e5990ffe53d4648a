"""Read CSV, TSV, xlsx and Parquet files as people save them. See docs/reference/data-files.md.

`reader` takes a file through these steps:

1. `decoding` gives its bytes or its text, and `census` refuses one that is too large.
2. `delimited`, `workbook` or `parquet` makes a `grid` of cells, each of them a text.
3. `layout` finds the header and the end of the data, and `strays` refuses misleading rows.
4. `table` holds the result. A column is read only when it is asked for, as `numerals`, `moments`
   or `durations`. `whole` remembers those readings, and `view` gives them for the selected rows.
"""

from brojax.tables.messages import DataError
from brojax.tables.reader import read_table
from brojax.tables.table import Table

__all__ = ["DataError", "Table", "read_table"]
