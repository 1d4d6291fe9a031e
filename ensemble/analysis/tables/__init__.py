"""Averages as rows: aligned for reading, or as CSV."""

from ensemble.analysis.tables.csv_file import write_csv
from ensemble.analysis.tables.printed import text, with_error
from ensemble.analysis.tables.rows import measured

__all__ = ["measured", "text", "with_error", "write_csv"]
