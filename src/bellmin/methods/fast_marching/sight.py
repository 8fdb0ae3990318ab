"""Whether a straight line is clear of an obstacle, however thin, from its own function φ.

If φ changes by at most L over a unit of length, a piece of length ℓ with φ₀ + φ₁ > L·ℓ cannot touch
the obstacle. The line is cut into such pieces, until φ is found below a share of the lesser of its
values at the line's ends. The cuts are guessed a row at a time, for the tape runs on rows.

A line that grazes may pass or fail, by where the cuts fall. So lines that are planned keep a
`MARGIN`, with which they are sure to pass when a run looks along them.

`output/waypoints.c` repeats `is_clear` in C: change the two together.
"""

import functools
from typing import NamedTuple

import numpy as np

from bellmin._jit import helper, inline
from bellmin.compiler.program import FIRST_INPUT, Program, program_of, run
from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.medium import Counts, Vector, length
from bellmin.model.arrays import Array
from bellmin.model.tapes.tape import Tape

ROW = 24  # The tape is run on so many points at once.
STEEPER = 1.1  # L is taken to be so many times the slope that was measured nearby.
# Along a line that is planned, φ must keep this share of its lesser value at the two ends.
MARGIN = 0.12
_LEAST = 0.1  # Any line fails where φ, less that margin, is below this share of the same value.
# A piece is guessed to be so many times φ / L long. If φ is level, 2 would just pass.
_GUESS = 1.85
_MOST_ROWS = 400  # A line that needs more rows of cuts than this grazes the obstacle, and fails.


class Region(NamedTuple):
    """A target's or an obstacle's function of a place in cells."""

    program: Program
    counts: Counts
    size: Vector
    lower: Vector
    spacing: Vector


def padded(entries: Array, filler: float) -> Vector:
    first, second, third = (*map(float, entries), float(filler))[:3]
    return first, second, third


def counts_of(grid: Grid) -> Counts:
    first, second, third = (*map(int, grid.nodes), 1)[:3]
    return first, second, third


@functools.cache
def _nowhere(dimension: int) -> Program:
    return program_of(Tape(dimension, (("constant", np.inf),), (0,)))


def region_of(tape: Tape | None, grid: Grid, size: Vector) -> Region:
    """A region for the kernels. With no tape, it is empty."""
    program = program_of(tape) if tape else _nowhere(grid.dimension)
    return Region(program, counts_of(grid), size, padded(grid.lower, 0), padded(grid.spacing, 1))


@inline
def put(region: Region, registers: Array, column: int, x: Vector) -> None:
    for axis in range(3):  # a fixed count unrolls
        if axis < region.program.inputs:
            state = region.lower[axis] + x[axis] * region.spacing[axis]
            registers[FIRST_INPUT + axis, column] = state


@helper
def level_at(region: Region, registers: Array, x: Vector) -> float:
    put(region, registers, 0, x)
    run(region.program, registers, 1)
    return registers[region.program.outputs[0], 0]


@helper
def is_clear(
    region: Region,
    registers: Array,
    start: Vector,
    v: Vector,
    first: float,
    last: float,
    steepness: float,
    margin: float,
) -> bool:
    """Whether the line from start to start + v is clear, where φ is `first` and `last`.

    `registers` has 2·ROW columns.
    """
    span = length(v, region.size)
    most = STEEPER * max(steepness * span, abs(first - last))  # φ's change along it all
    kept, least = margin * min(first, last), _LEAST * min(first, last)
    if not least > 0:
        return False
    levels, shares = registers[0, ROW:], registers[FIRST_INPUT, ROW:]
    done, here, last, guess = 0.0, first - kept, last - kept, _GUESS
    for _ in range(_MOST_ROWS):
        if here + last > most * (1 - done) and span * (1 - done) <= 1:
            return True
        count, share, longest = 0, done, min(1 / span, (1 - done) / 2)
        first_cut, growth = guess / most * here, guess / most * (last - here) / (1 - done)
        while count < ROW:  # as if φ were linear from here on
            share += min(first_cut + growth * (share - done), longest)
            if share >= 1 - 1e-9:
                break
            shares[count] = share
            count += 1
        for axis in range(region.program.inputs):
            origin = region.lower[axis] + start[axis] * region.spacing[axis]
            states, move = registers[FIRST_INPUT + axis], v[axis] * region.spacing[axis]
            for k in range(count):
                states[k] = origin + shares[k] * move
        run(region.program, registers, count)
        for k in range(count):
            levels[k] = registers[region.program.outputs[0], k] - kept
            if not levels[k] > least:
                return False
        guess /= 2
        for k in range(count):
            if here + levels[k] <= most * (shares[k] - done):
                break
            done, here, guess = shares[k], levels[k], _GUESS
    return False
