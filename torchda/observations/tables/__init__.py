"""Reads tables of measurements as people save them."""

from torchda.observations.tables.numerals import censored_cell
from torchda.observations.tables.options import TableFormat
from torchda.observations.tables.reader import read_table
from torchda.observations.tables.table import Table, TableReport

__all__ = ["Table", "TableFormat", "TableReport", "censored_cell", "read_table"]
