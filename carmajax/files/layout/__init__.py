"""Where a table lies among the rows of a text or a sheet, and what its columns are called."""
