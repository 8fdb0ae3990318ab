"""Every constant that sets the size of `error`, or the extent of `trusted`, for all methods.

The error is a weighted sum of parts. Each is a nodal array with a reason of its own, and a method
has only some of them. `make fit` writes the weights, from problems with exact answers.
"""

WEIGHTS = {
    # Richardson's estimate from the next coarser grid, and its median, which holds where the
    # difference happens to vanish.
    "coarser": 1.5,
    "usual": 0.63,
    # The same from the grid before that, and from one with a few nodes more, since two
    # grids may agree by luck.
    "coarsest": 0.5,
    "shifted": 2.5,
    # The fourth differences, by which a cubic errs between the nodes.
    "reading": 0.18,
    # The residual of a scheme of higher order, summed along the closed loop's chain.
    "truncation": 1.7,
    # What interpolation adds at the ends of long steps, summed along their paths.
    "interpolation": 1.5,
    # What it would cost to hold each of their controls for a step more, summed likewise.
    "holding": 0.12,
    # A cell's cost, for a marched path that grazes an obstacle, crosses a jump in the medium, or
    # ends at a corner.
    "grazing": 0.17,
    # How far a kink has worn down a level stretch of a set's values.
    "plateau": 0.34,
    # What a window's edges change in the residual, summed along the chain.
    "edges": 4.0,
    # The height of a value, times the chance that its long steps meet an edge.
    "edges met": 0.37,
    # The change that another boundary condition makes.
    "other edges": 1.2,
}

# This share of the order of convergence that the grids show is taken to last.
LASTING = 0.85
# This share of the grids' estimate is kept where long steps have measured their own errors.
UNEXPLAINED = 0.2
# A jump in the medium counts as so many times the value's second difference there.
AT_A_JUMP = 15.0
# Within a cell, a plateau varies by less than this share of the sharpest kink.
LEVEL = 0.05
# A state is trusted if its chance of being held back by an edge is below this; by the tenth of it
# at order 1, whose values diffuse as far as the chain does.
UNLIKELY = 0.02
# An edge does no harm if it moves a value by less than this share of the values' range.
HARMLESS = 2e-3
# From this chance of failure on, a finite value may be infinite: the border is at 1/2, and this is
# one standard deviation from it. An infinite one may be finite unless arriving is `UNLIKELY`.
IN_DOUBT = 0.16
