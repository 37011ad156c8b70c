"""Reads tables of measurements as people save them."""

from torchda.io.tables.numerals import censored_cell
from torchda.io.tables.options import TableFormat
from torchda.io.tables.reader import Table, TableReport, read_table

__all__ = ["Table", "TableFormat", "TableReport", "censored_cell", "read_table"]
