"""The scheme is not monotone, so what holds of the upwind one is checked of it too."""

import functools
import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
from grids import seeded
from known import mesh, scatter
from random_problems import PLAIN, changes_of_units, random_problem
from scipy.interpolate import CubicSpline

import bellmin as bm
from bellmin.planning import sequence
from bellmin.planning.progress import Progress
from bellmin.storage import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
SEEDS = range(int(os.environ.get("BELLMIN_SEEDS", 6)) // 3)
MISSES = {
    ("covered", "exit", 0): "the error covers 94% of the states",
}
# The first rests at a corner of the cost, between the nodes; the others beside a border or a jump.
ALSO = {"undiscounted": [11], "discounted": [6], "exit": [13]}


def each_problem(invariant, kinds=PLAIN):
    def marks(kind, seed):
        if reason := MISSES.get((invariant, kind, seed)):
            return pytest.mark.xfail(reason=reason, strict=True)
        return pytest.mark.slow if seed else ()

    known = [(kind, seed) for name, kind, seed in MISSES if name == invariant]
    drawn = [(kind, seed) for kind in kinds for seed in (*SEEDS, *ALSO.get(kind, ()))]
    cases = [pytest.param(*case, marks=marks(*case)) for case in dict.fromkeys(drawn + known)]
    return pytest.mark.parametrize(("kind", "seed"), cases)


def draw(kind, seed):
    drawn = random_problem(kind, seed, smooth=True)
    return replace(drawn, problem=replace(drawn.problem, noise=None))


def solve(problem, nodes, **options):
    return bm.solve(problem, nodes, method="semi-lagrangian", **options)


@functools.cache
def solved(kind, seed):
    return solve(draw(kind, seed).problem, draw(kind, seed).nodes)


def share_within_error(solution, values):
    """Of the nodes. One that is infinite in only one of the two must be undecided."""
    with np.errstate(invalid="ignore"):
        misses = np.where(values == solution.values, 0, np.abs(values - solution.values))
    return np.mean(misses <= solution.error(mesh(solution)))


@each_problem("bounds")
def test_values_keep_to_the_bounds_that_the_costs_give(kind, seed):
    drawn, solution = draw(kind, seed), solved(kind, seed)
    floor, ceiling = drawn.bounds_at(0.0)
    values = np.append(solution.values, solution.value(scatter(solution, 500)))
    assert values.min() >= floor - 1e-6 * (1 + abs(floor))
    assert values[np.isfinite(values)].max() <= ceiling + 1e-6 * (1 + abs(ceiling))


@each_problem("minima", ["exit"])
def test_with_positive_cost_and_no_discount_there_is_no_false_minimum(kind, seed):
    """A node's step ends some cells away, so a lower node must lie within that reach."""
    solution = solved(kind, seed)
    values, is_open = solution.values, np.isfinite(solution.values)
    lowest = np.full(values.shape, np.inf)
    for shift in filter(any, itertools.product(range(-3, 4), repeat=values.ndim)):
        lowest = np.minimum(lowest, np.roll(values, shift, range(values.ndim)))
    paid = solution.problem.terminal_cost or (lambda x: 0)
    assert (lowest < values)[is_open & (values > paid(mesh(solution)) + 1e-6)].all()


def test_converged_means_that_bellmans_equation_holds():
    """Against the obvious scheme: a list of controls, exact paths, and a spline."""
    points = np.array([-1.0, -0.3, 0.2, 1.0])
    problem = bm.Problem(
        states={"x": bm.Periodic(-np.pi, np.pi)},
        controls=bm.Finite("u", points),
        dynamics=lambda x, u: [u[0] + 1.5],
        cost=lambda x, u: np.cos(x[0]) + u[0] ** 2,
        discount=0.7,
    )
    solution = solve(problem, 200, tol=1e-7)
    (x,), values, step = solution.axes, solution.values, solution._law.tuning.step
    spline = CubicSpline([*x, np.pi], [*values, values[0]], bc_type="periodic")
    u, rate = points[:, None], 1j * (points[:, None] + 1.5) - 0.7
    paid = (np.exp(1j * x) * np.expm1(rate * step) / rate).real - u**2 * np.expm1(-0.7 * step) / 0.7
    best = (paid + np.exp(-0.7 * step) * spline(x + (u + 1.5) * step)).min(axis=0)
    assert np.abs(best - values).mean() < 1e-5 and np.abs(best - values).max() < 3e-4


@each_problem("left", PLAIN[:3])
def test_what_the_rounds_leave_is_within_the_error(kind, seed):
    drawn, solution = draw(kind, seed), solved(kind, seed)
    try:
        further = solve(drawn.problem, drawn.nodes, tol=1e-30, max_iterations=60)
    except bm.NotConverged as error:
        further = error.solution
    assert share_within_error(solution, further.values) >= 0.95


@each_problem("covered")
def test_the_error_covers_a_far_finer_solve_by_the_upwind_scheme(kind, seed):
    drawn, solution = draw(kind, seed), solved(kind, seed)
    times = {1: 10, 2: 4, 3: 3}[len(drawn.nodes)]
    other, x = bm.solve(drawn.problem, times * np.array(drawn.nodes) + 1), scatter(solution, 500)
    found, expected = solution.value(x), other.value(x)
    with np.errstate(invalid="ignore"):
        misses = np.where(found == expected, 0, np.abs(found - expected))
    counted = solution.trusted(x) & other.trusted(x)
    is_covered = (misses <= solution.error(x) + other.error(x))[counted]
    assert "too-coarse" in solution.stats.doubts or is_covered.sum() >= 0.95 * len(is_covered)


@each_problem("road")
def test_the_road_does_not_matter(kind, seed, monkeypatch, tmp_path):
    """On other threads, with no room to keep the paths, and stopped halfway."""
    drawn, expected, steps = draw(kind, seed), solved(kind, seed), []
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)
    monkeypatch.setattr(
        sequence, "within_memory", lambda task, *_: replace(task, keeps_steps=False)
    )

    def stop_early(self, label, share):
        steps.append(label)
        if steps.count("×".join(map(str, drawn.nodes)) + " nodes") == 2:
            steps.append(label)
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", stop_early)
    options = {"threads": 3, "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        solve(drawn.problem, drawn.nodes, **options)
    for _ in ("resumed", "and once it is finished"):
        assert (
            share_within_error(expected, solve(drawn.problem, drawn.nodes, **options).values) > 0.99
        )


@each_problem("units")
def test_units_do_not_matter(kind, seed):
    """It computes in single precision, so they agree only to a small part of the error."""
    drawn, expected = draw(kind, seed), solved(kind, seed)
    is_finite = np.isfinite(expected.values)
    for name, units in changes_of_units(drawn.problem, seeded(kind, seed)).items():
        nodes = [drawn.nodes[k] for k in units.order]
        values = units.values_back(solve(units.problem(drawn.problem), nodes))
        assert share_within_error(expected, values) > 0.98, name
        apart = np.median(np.abs(values[is_finite] - expected.values[is_finite]))
        assert apart <= 0.2 * np.median(expected.error(mesh(expected))[is_finite]), name
