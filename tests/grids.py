"""Grids for tests: of random shapes, and with node counts that are drawn from a seed."""

import numpy as np
import pytest

import bellmin as bm
from bellmin.grid.grid import Grid
from bellmin.model.axes import Axis

SHAPES = [(3,), (4,), (50,), (3, 3), (9, 4), (5, 12), (4, 7, 6), (3, 5, 4, 6)]


def random_grid(rng, shape):
    kinds = rng.choice([Axis, bm.Periodic], len(shape))
    return Grid({f"s{i}": kind(0, 1 + i) for i, kind in enumerate(kinds)}, shape)


# For tests that use grids so small that the solver rightly doubts them. Any other warning fails.
COARSE = "ignore:The grid of .* is too coarse:bellmin.AccuracyWarning"
ROUGH = "ignore:.*the estimated error is over 10% of the value:bellmin.AccuracyWarning"
NARROW = "ignore:The edges of the grid affect:bellmin.AccuracyWarning"
THIN = "ignore:The target is under three nodes across:bellmin.AccuracyWarning"
SMALL_SET = "ignore:The terminal set is too small:bellmin.AccuracyWarning"
OFF_NODE = "ignore:The resting point near:bellmin.AccuracyWarning"
# For functions that are meant to have no tape.
UNTRACED = "ignore:.* could not be traced:bellmin.PerformanceWarning"


class VagueError(AssertionError):
    """An error estimate is too large to be of much use."""


# For a known miss of sharpness alone. A failure to cover still fails the test.
IS_VAGUE = pytest.mark.xfail(reason="over ten times the true error", raises=VagueError, strict=True)


UNCOVERED = pytest.mark.xfail(reason="it covers under 95%", raises=AssertionError, strict=True)


def assert_sharp(estimated, true):
    if not estimated <= 10 * true:
        raise VagueError(f"{estimated:.3g} against {true:.3g}")


def seeded(*name):
    return np.random.default_rng(list(repr(name).encode()))


def drawn(name, fewest, most, count=1):
    """Node counts from a seed, one in each of `count` equal steps of their logarithm."""
    shares = (np.arange(count) + seeded(name).random(count)) / count
    return [int(fewest * ((most + 1) / fewest) ** share) for share in shares]
