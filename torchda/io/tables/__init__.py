"""Reads tables of measurements as people save them."""

from torchda.io.tables.numerals import censored_cell
from torchda.io.tables.options import TableFormat
from torchda.io.tables.reader import read_table
from torchda.io.tables.table import Table, TableReport

__all__ = ["Table", "TableFormat", "TableReport", "censored_cell", "read_table"]
