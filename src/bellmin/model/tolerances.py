"""The tolerances for rounding. Each is a share of the size of the numbers that are compared."""

ROUNDING = 1e-12  # what a formula's few operations may leave in double precision
