"""The discrete equation on one grid: `Operator`, its parts, and its linearisation."""
