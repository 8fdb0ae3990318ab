"""The one-sided slopes, against the derivatives of functions that are known."""

import numpy as np
import pytest
from grids import SHAPES, random_grid

import bellmin as bm
from bellmin.compiler.kernel import Kernel
from bellmin.grid.grid import Grid
from bellmin.model.axes import Axis
from bellmin.scheme.slopes import FIRST, SECOND, WENO, Rule, slopes_kernel
from bellmin.scheme.stencil import Boundary, differences_with_ghosts, ghost_table
from bellmin.scheme.weno import weno_differences

CLOSED = 1e9


def slopes_of(grid, values, order=2, weno=None, span=None):
    """The slopes and the unit rates, each with a row for every side."""
    flat, (start, stop) = np.broadcast_to(values, grid.shape).ravel().copy(), span or (0, grid.size)
    found = np.full((2, 2 * grid.dimension, grid.size), np.nan)
    given = dict(zip(("neighbours", "at_order_2"), grid.neighbours, strict=True))
    given |= {"values": flat, "beta": 1, "closed": np.full(grid.dimension, CLOSED)}
    given |= {"slopes": found[0], "unit_rates": found[1]}
    rule = Rule(FIRST if order == 1 else WENO if weno else SECOND)
    slopes_kernel(grid.dimension, rule)(grid.domain, given, slice(start, stop))
    return found[..., : stop - start]


@pytest.mark.parametrize("shape", SHAPES)
def test_order_1_takes_the_difference_to_each_neighbour(shape):
    rng = np.random.default_rng(0)
    grid, values = random_grid(rng, shape), rng.normal(size=shape)
    slopes, rates = slopes_of(grid, values, order=1)
    for side in range(2 * len(shape)):
        axis, by = side // 2, 1 - side % 2 * 2
        expected = (np.roll(values, -by, axis) - values) / grid.spacing[axis]
        if not grid.periodic[axis]:
            np.moveaxis(expected, axis, 0)[-1 if by > 0 else 0] = CLOSED
        assert slopes[side] == pytest.approx(expected.ravel())
        assert rates[side] == pytest.approx((expected.ravel() != CLOSED) / grid.spacing[axis])


@pytest.mark.parametrize("shape", SHAPES)
def test_order_2_is_exact_for_a_parabola_up_to_the_edges(shape):
    grid = Grid({f"s{i}": Axis(1, 2 + i) for i in range(len(shape))}, shape)
    x = np.broadcast_arrays(*grid.mesh())
    slopes, rates = slopes_of(grid, sum(x) ** 2 - 0.3 * x[0] ** 2)
    for side, is_open in enumerate(rates > 0):
        derivative = (2 * sum(x) - 0.6 * x[0] * (side < 2)).ravel() * (1 - side % 2 * 2)
        assert slopes[side, is_open] == pytest.approx(derivative[is_open])


@pytest.mark.parametrize(("weno", "order"), [(None, 3), (True, 5)])
def test_the_order_on_a_smooth_function(weno, order):
    errors = []
    for count in (40, 80, 160):
        grid = Grid({"x": Axis(0, 2)}, [count + 1])
        (x,), inner = grid.axes, slice(count // 4, -count // 4)
        ahead, behind = slopes_of(grid, np.exp(x), weno=weno)[0]
        errors.append(np.abs([ahead - np.exp(x), behind + np.exp(x)])[:, inner].max())
    assert -np.diff(np.log2(errors)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("weno", [None, True])
def test_no_slope_is_taken_across_a_kink(weno):
    grid = Grid({"x": bm.Periodic(0, 20)}, [20])
    values = np.interp(grid.axes[0], [0, 7, 13, 20], [0, 14, -4, 0])
    ahead, behind = slopes_of(grid, values, weno=weno)[0]
    assert ahead == pytest.approx(np.roll(values, -1) - values)
    assert behind == pytest.approx(np.roll(values, 1) - values)


@pytest.mark.parametrize("weno", [None, True])
@pytest.mark.parametrize("shape", [*SHAPES, (8, 9, 7)])
def test_each_line_gets_the_slopes_that_it_would_alone(shape, weno):
    """Whatever its axis, wherever a batch begins and ends, and beside infinite values too."""
    rng = np.random.default_rng(0)
    grid = random_grid(rng, shape)
    values = np.where(rng.random(shape) < 0.03, np.inf, rng.normal(size=shape))
    whole = slopes_of(grid, values, weno=weno)
    start, stop = sorted(rng.choice(grid.size + 1, 2, replace=False))
    part = slopes_of(grid, values, weno=weno, span=(start, stop))
    assert part == pytest.approx(whole[..., start:stop])
    for axis, (name, states) in enumerate(grid.states.items()):
        line = Grid({name: states}, [shape[axis]])
        found = whole[:, 2 * axis : 2 * axis + 2].reshape(2, 2, *shape)
        for index in np.ndindex(shape[:axis] + shape[axis + 1 :]):
            at = (*index[:axis], slice(None), *index[axis:])
            assert found[(..., *at)] == pytest.approx(slopes_of(line, values[at], weno=weno))


def test_a_side_towards_an_infinite_value_is_closed():
    grid, values = Grid({"x": Axis(0, 11)}, [12]), np.arange(12.0) ** 2
    values[6] = np.inf
    for weno in (None, True):
        slopes, rates = slopes_of(grid, values, weno=weno)
        assert (slopes[0, 5], slopes[1, 7], rates[0, 5], rates[1, 7]) == (CLOSED, CLOSED, 0, 0)
        assert np.isfinite(slopes).all()


def test_weno5_is_the_textbooks_on_rough_values():
    grid, values = Grid({"x": bm.Periodic(0, 30)}, [30]), np.random.default_rng(0).normal(size=30)
    ahead, behind = slopes_of(grid, values, weno=True)[0]
    for node in range(30):
        seven = values.take(node + np.arange(-3, 4), mode="wrap")
        assert (ahead[node], behind[node]) == pytest.approx((_weno(seven[:0:-1]), _weno(seven[:6])))


@pytest.mark.parametrize("boundary", [(1, 0), (0, 0), (0, 0.7)])
@pytest.mark.parametrize("shape", [(3,), (12,), (4, 9), (8, 3, 7)])
def test_ghost_nodes_are_as_if_the_grid_went_on(shape, boundary):
    rng = np.random.default_rng(0)
    grid, values = random_grid(rng, shape), rng.normal(size=shape).astype(np.float32)
    found = np.zeros((2 * len(shape), grid.size), np.float32)

    def formula(node):
        for axis, wraps in enumerate(grid.periodic):
            first = differences_with_ghosts(node, axis, wraps, lifts=True)
            node.write("out", weno_differences(first, single=True)[0], row=2 * axis)

    given = {"values": values.ravel(), "ghosts": ghost_table(grid, Boundary(*boundary))}
    Kernel(formula, len(shape), single=True)(grid.domain, given | {"out": found})
    for axis, count in enumerate(shape):
        lines = np.moveaxis(values, axis, -1).reshape(-1, count)
        ahead = np.moveaxis(found[2 * axis].reshape(shape), axis, -1).reshape(-1, count)
        for line, differences in zip(lines, ahead, strict=True):
            steps = boundary[0] * (line[[0, -1]] - line[[1, -2]]) + boundary[1]
            ends = line[[0, -1]] + 3 * steps
            longer = np.pad(line, 3, "linear_ramp", end_values=ends)
            longer = np.pad(line, 3, "wrap") if grid.periodic[axis] else longer
            with np.errstate(all="ignore"):  # the textbook has 0 / 0 on a straight line
                expected = np.array([_weno(longer[k + 6 : k : -1]) for k in range(count)])
            known_there = np.isfinite(expected)
            assert differences[known_there] == pytest.approx(expected[known_there], abs=1e-4)


def _weno(six):
    """From the fourth towards the third, as Osher and Fedkiw write it, with Z weights."""
    a, b, c, d, e = np.diff(six)
    guesses = np.array([2 * a - 7 * b + 11 * c, -b + 5 * c + 2 * d, 2 * c + 5 * d - e]) / 6
    second = np.array([a - 2 * b + c, b - 2 * c + d, c - 2 * d + e])
    rough = 13 / 12 * second**2 + np.array([a - 4 * b + 3 * c, b - d, 3 * c - 4 * d + e]) ** 2 / 4
    weights = np.array([0.1, 0.6, 0.3]) * (1 + abs(rough[0] - rough[2]) / rough)
    return -weights @ guesses / weights.sum()
