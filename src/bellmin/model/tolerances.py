"""The tolerances that all parts share. Those for rounding are shares of the numbers' size."""

LAST_PLACES = 1e-15  # This is a few units in the last place of a number in double precision.
CANCELLATION = 1e-13  # A sum that should be 0 may be left with this share of its largest term.
ROUNDING = 1e-12  # The operations of a formula, or many steps of a method, may leave this much.
# Two ways to compute a user's function may differ by this, far below a grid's error.
MISFIT = 1e-10
NEGLIGIBLE = 1e-9  # This counts as nothing, after a computation that magnifies the rounding.
# No pivot is taken to be less, since a chain that never ends has a singular matrix.
SINGULAR = 1e-14

# A function jumps in a step of a scan if it changes there by so many times as much as in the steps
# on both sides together. A cubic never does.
SUDDEN = 4
