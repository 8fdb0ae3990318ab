"""What holds in every solve, over random problems of every kind on random grids.

BELLMIN_SEEDS sets how many problems of each kind are drawn; `make invariants` draws many.
"""

import functools
import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, NARROW, OFF_NODE, THIN, UNTRACED, seeded
from known import mesh, scatter
from random_problems import KINDS, PLAIN, apart, changes_of_units, random_problem

import bellmin as bm
from bellmin.linear import smoother
from bellmin.methods import policy_iteration
from bellmin.model.functions import Functions
from bellmin.planning.progress import Progress
from bellmin.scheme.sticking import sticking_points
from bellmin.storage import checkpoint

# The grids are small and the problems wild, so the solver may doubt them. That is tested elsewhere.
pytestmark = pytest.mark.filterwarnings(COARSE, NARROW, OFF_NODE, THIN, UNTRACED)
SEEDS = range(int(os.environ.get("BELLMIN_SEEDS", 6)))
FEWER_SEEDS = range(max(6, len(SEEDS) // 10))  # of the other kinds, which take ten times as long
PINNED = "a rest between nodes is fixed at 0 on the nodes around it, which order 1's bias offsets"
UNRESOLVED = "the grid is too coarse for either order; order 2 is 1.6 to 1.7 times as far off"
UNSETTLED = "on 15×13×10 nodes the feasible set barely settles, so its border depends on rounding"
NO_FLOOR = "functions that take the time give no floor, and a steep terminal cost undershoots"
SCANNED = "the moments come from a scan at a few states, which a mirror or a new order moves"
THRESHOLDS = "fast marching takes or leaves a line or a cone at thresholds that rounding can tip"
MISSES = {
    **{("harm", "undiscounted", seed): PINNED for seed in (4, 19, 29, 40, 47, 57, 59, 84)},
    ("harm", "discounted", 65): UNRESOLVED,
    ("harm", "exit", 35): UNRESOLVED,
    ("road", "undiscounted", 85): UNSETTLED,
    ("units", "undiscounted", 85): UNSETTLED,
    **{("bounds 2", "time", seed): NO_FLOOR for seed in (1, 5, 8)},
    ("harm", "time", 5): NO_FLOOR,
    **{("units", "time", seed): SCANNED for seed in (2, 4, 5, 6)},
    **{("units", "marching", seed): THRESHOLDS for seed in (0, 1, 2, 4, 5, 6, 7, 8, 9)},
    ("units", "exit", 81): THRESHOLDS,
    (
        "units",
        "stopping",
        5,
    ): "its passes of order 2 do not settle, and end 2e-4 of the range apart",
}
SLOW = {("harm", "horizon", 0), ("harm", "horizon", 1)}  # their far finer solves


def marks_of(*case):
    if case in MISSES:
        return pytest.mark.xfail(reason=MISSES[case], strict=True)
    is_slow = case in SLOW or (case[1] not in PLAIN and case[2] > 0)
    return pytest.mark.slow if is_slow else ()


def each_problem(invariant, kinds=KINDS, also=()):
    cases = [
        pytest.param(kind, seed, marks=marks_of(invariant, kind, seed))
        for kind in kinds
        for seed in sorted({*(SEEDS if kind in PLAIN else FEWER_SEEDS), *also})
    ]
    return pytest.mark.parametrize(("kind", "seed"), cases)


@functools.cache
def solved(kind, seed, order=2):
    drawn = random_problem(kind, seed)
    return bm.solve(drawn.problem, drawn.nodes, order=order)


@each_problem("bounds 1")
def test_values_keep_to_the_bounds_that_the_costs_give(kind, seed):
    check_bounds(kind, seed, order=1)


@each_problem("bounds 2")
def test_they_do_so_at_order_2(kind, seed):
    check_bounds(kind, seed, order=2)


def check_bounds(kind, seed, order):
    drawn, solution = random_problem(kind, seed), solved(kind, seed, order)
    for t in np.array([0, 0.3, 0.97]) * (drawn.problem.horizon or 0):
        floor, ceiling = drawn.bounds_at(t)
        # Between two slices the value is read on a straight line, and a discount bends the bounds.
        slack = 1e-3 if t and getattr(drawn.problem, "discount", 0) else 1e-12
        if kind == "sets" and order == 2:  # WENO5 may seek an extreme between the nodes.
            slack = max(np.pi / count for count in drawn.nodes) * len(drawn.nodes) ** 0.5 / 3
        values = np.append(solution.value(mesh(solution), t), solution.value(scatter(solution), t))
        assert values.min() >= floor - slack * (1 + abs(floor))
        assert values[np.isfinite(values)].max() <= ceiling + slack * (1 + abs(ceiling))


@each_problem("minima", ["exit", "marching"])
def test_with_positive_cost_and_no_discount_there_is_no_false_minimum(kind, seed):
    solution = solved(kind, seed)
    problem, values, x = solution.problem, solution.values, mesh(solution)
    lowest_neighbour = np.full(values.shape, np.inf)
    for (i, axis), by in itertools.product(enumerate(problem.states.values()), (1, -1)):
        index = np.arange(values.shape[i]) + by
        neighbours = values.take(index, i, mode="wrap" if axis.edge == "periodic" else "clip")
        lowest_neighbour = np.minimum(
            lowest_neighbour, neighbours + np.where(neighbours == values, np.inf, 0)
        )
    cell = max(axis[1] - axis[0] for axis in solution.axes)
    if callable(problem.target):
        away = problem.target(x) > cell
    else:
        away = 2 * cell < np.linalg.norm(x.T - problem.target, axis=-1).T
    away &= np.isfinite(values)
    if solution.stats.method == "fast-marching" and problem.obstacle is not None:
        away &= problem.obstacle(x) > cell  # Nearer ones may be reached along its rim alone.
    assert (lowest_neighbour[away] < values[away]).all()


def where_functions_are_read(solution):
    """At the nodes; but beside a surface on which the state can stick, on their side of it."""
    axes = [axis.copy() for axis in solution.axes]
    for axis, points in zip(axes, sticking_points(Functions(solution.problem)), strict=True):
        for point, above in zip(points, np.searchsorted(axis, points), strict=True):
            axis[above - 1], axis[above] = point - 2e-10, point + 2e-10
    return np.array(np.meshgrid(*axes, indexing="ij"))


@each_problem("residual", ["discounted"], also=[39, 41])  # these two can stick
def test_converged_means_that_order_1s_equation_holds(kind, seed):
    """Against the obvious version of the scheme, which compares a list of controls."""
    drawn, rng = random_problem(kind, seed), seeded("points", seed)
    names = drawn.problem.controls.names
    problem = replace(
        drawn.problem,
        states=dict.fromkeys(drawn.problem.states, (-1, 1)),
        controls=bm.Finite(names, rng.uniform(-1, 1, (5, len(names)))),
        **dict.fromkeys(["target", "obstacle", "noise", "terminal_cost"]),
    )
    solution = bm.solve(problem, drawn.nodes, order=1, edges="clamp")
    x, values, best = where_functions_are_read(solution), solution.values, np.inf
    for u in problem.controls.points:
        total = problem.cost(x, u)
        for i, (f, axis) in enumerate(zip(problem.dynamics(x, u), solution.axes, strict=True)):
            ahead, behind = (
                values.take(np.arange(len(axis)) + by, i, mode="clip") for by in (1, -1)
            )
            total = total + np.abs(f) * (np.where(f > 0, ahead, behind) - values) / (
                axis[1] - axis[0]
            )
        best = np.minimum(best, total)
    assert best == pytest.approx(
        problem.discount * values, abs=1e-8 * max(drawn.nodes) * np.ptp(values)
    )


@each_problem("left", [*PLAIN[:3], "game", "stopping", "markov"])
def test_what_the_passes_leave_is_within_the_error(kind, seed):
    drawn, solution = random_problem(kind, seed), solved(kind, seed)
    finite = np.isfinite(solution.values)
    further = bm.solve(drawn.problem, drawn.nodes, tol=1e-10 * np.ptp(solution.values[finite]))
    left = np.abs(further.values[finite] - solution.values[finite])
    assert (left <= solution.error(mesh(solution))[finite]).mean() >= 0.95
    if solution.stats.iterations > 1:
        with pytest.raises(bm.NotConverged):
            bm.solve(drawn.problem, drawn.nodes, max_iterations=solution.stats.iterations - 1)


@each_problem("harm")
def test_order_2_does_no_harm(kind, seed):
    drawn, first, second = random_problem(kind, seed), solved(kind, seed, 1), solved(kind, seed)
    ranged = [axis.edge != "markov" for axis in drawn.problem.states.values()]
    times = {1: 10, 2: 4, 3: 3}[sum(ranged)]
    finer = np.where(ranged, times * np.array(drawn.nodes) + 1, drawn.nodes)
    truth = bm.solve(drawn.problem, finer).value(mesh(first))
    finite = np.isfinite(truth + first.values + second.values)
    misses = [np.abs(each.values[finite] - truth[finite]).mean() for each in (first, second)]
    assert misses[1] <= 1.5 * misses[0]


@each_problem("road")
def test_the_road_does_not_matter(kind, seed, monkeypatch, tmp_path):
    """Other sweeps, on threads, to another tolerance, and stopped halfway. Ranks: test_ranks.py."""
    drawn, expected, steps = random_problem(kind, seed), solved(kind, seed), []
    monkeypatch.setattr(smoother, "_NODES_PER_BLOCK", 10)
    monkeypatch.setattr(smoother, "_CORES", 3)
    monkeypatch.setattr(policy_iteration, "_LINEAR_TOLERANCE", 0.003)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", np.inf)

    def stop_early(self, label, share):
        steps.append(label)
        if steps.count("×".join(map(str, drawn.nodes)) + " nodes") == 4:
            steps.append(label)
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", stop_early)
    options = {"threads": 3, "checkpoint": tmp_path / "c"}
    try:
        found = bm.solve(drawn.problem, drawn.nodes, **options)
    except KeyboardInterrupt:
        found = bm.solve(drawn.problem, drawn.nodes, **options)
        assert found.stats.iterations > len(found.stats.inner_iterations)
    assert apart(expected.values, found.values) < 1e-6


@each_problem("units")
def test_units_do_not_matter(kind, seed):
    drawn, expected = random_problem(kind, seed), solved(kind, seed)
    for name, units in changes_of_units(drawn.problem, seeded(kind, seed)).items():
        found = bm.solve(units.problem(drawn.problem), [drawn.nodes[k] for k in units.order])
        assert apart(expected.values, units.values_back(found)) < 1e-5, name
