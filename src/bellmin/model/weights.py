"""Every constant that sets the size of `error`, or the extent of `trusted`, for all methods.

The error is a weighted sum of parts. Each is a nodal array with a reason of its own, and a method
has only some of them. `make fit` writes the weights, from problems with exact answers.
"""

WEIGHTS = {
    # Richardson's estimate from the next coarser grid, and its median over a region, which holds
    # where the difference happens to vanish.
    "coarser": 1.2,
    "usual": 0.75,
    # The same from a grid with a few nodes more than that one, since two may agree by luck.
    "shifted": 0.83,
    # The fourth differences, by which a cubic errs between the nodes.
    "reading": 0.71,
    # The residual of a scheme of higher order, summed along the closed loop's chain.
    "truncation": 1.8,
    # In place of the first three, where that residual is most of the error, and they back it up.
    "backing": 0.66,
    # What is measured directly: how far the value is from what the closed loop pays, or from what
    # its long steps truly do; the change that another boundary condition makes; and what a ball
    # saves by standing in for a point.
    "measured": 1.0,
    # What it would cost to hold each control of long steps for a step more, summed along a path.
    "holding": 0.21,
    # A cell's cost, for a path that ends at a corner, or a marched one that grazes an obstacle or
    # crosses a jump in the medium.
    "grazing": 0.21,
    # How far a kink has worn down a level stretch of a set's values.
    "plateau": 0.5,
    # What a window's edges change in the residual, summed along the chain.
    "edges": 1.8,
    # The height of a value, times the chance that its long steps meet an edge.
    "edges met": 0.5,
}

# This share of the order of convergence that the grids show is taken to last.
LASTING = 0.7
# This share of the grids' estimate is kept where long steps have measured their own errors.
# And the closed loop lowers the other evidence if it finds less than this share of it.
UNEXPLAINED = 0.2
# An edge that holds the flow back flattens the slopes by which that is seen, by about this factor.
FLATTENED = 2.0
# A jump in the medium counts as so many times the value's second difference there.
AT_A_JUMP = 15.0
# A plateau varies within a cell by less than this share of the sharpest kink. And the least value
# is at its floor if it is within this share of the usual error.
SLIGHT = 0.05
# A state is trusted if its chance of being held back by an edge is below this; by the tenth of it
# at order 1, whose values diffuse as far as the chain does.
UNLIKELY = 0.02
# An edge does no harm if it moves a value by less than this share of the values' range.
HARMLESS = 2e-3
# From this chance of failure on, a finite value may be infinite: the border is at 1/2, and this is
# one standard deviation from it. An infinite one may be finite unless arriving is `UNLIKELY`.
IN_DOUBT = 0.16
