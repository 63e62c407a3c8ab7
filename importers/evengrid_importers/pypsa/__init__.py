"""PyPSA's export to CSV files or a workbook. It is put into pandapower's tables, and read as those."""
