"""The largest inputs that are read. Anything larger is refused before memory is set aside."""

MAX_FILE_BYTES = 2 * 1024**3
"""Size of one file, on disk and after decompression."""

MAX_SHEET_CELLS = 50_000_000
"""Rows x columns in a sheet of a workbook, up to its furthest cell."""

MAX_PLACES = 10_000
"""Origins, or destinations, in one table."""

MAX_STRATA = 10_000
"""Combinations of the ``by`` columns' values."""

MAX_CELLS = 250_000_000
"""Reports x strata x origins x destinations; each cell takes eight bytes."""
