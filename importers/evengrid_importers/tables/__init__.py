"""A grid that people keep as their own tables: CSV files, or the sheets of a workbook."""
