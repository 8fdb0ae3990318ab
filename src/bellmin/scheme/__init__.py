"""The discrete equation: grid, tables, slopes, targets and obstacles."""
