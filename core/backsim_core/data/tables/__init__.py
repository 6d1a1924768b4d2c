"""Read a data file, as it was saved, into the columns that a job holds.

A file is unpacked (packed.py) and decoded (decoding.py). Text is split into records
(delimited.py), among which the header and the rows are found (layout.py). Whatever the format,
each column is then read as numbers (numbers.py) or dates (dates.py).
"""

from backsim_core.data.tables.options import ReadOptions, parse_options
from backsim_core.data.tables.reading import TableLimits, TooLargeError
from backsim_core.data.tables.table import Table, read_table

__all__ = ["ReadOptions", "Table", "TableLimits", "TooLargeError", "parse_options", "read_table"]
