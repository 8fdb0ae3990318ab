"""The tolerances for rounding. Each is a share of the size of the numbers that are compared."""

LAST_PLACES = 1e-15  # a few units in the last place of a number in double precision
CANCELLATION = 1e-13  # of the largest term of a sum: what is left where the sum should be 0
ROUNDING = 1e-12  # what a formula's operations, or many steps of a method, may leave
NEGLIGIBLE = 1e-9  # what counts as nothing, after a computation that magnifies the rounding
SINGULAR = 1e-14  # the least pivot, since the matrix of a chain that never ends is singular
