"""The search finds the global minimum: against brute force, and closed forms."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, UNTRACED, seeded
from known import CUBIC, mesh, scatter

import bellmin as bm
from bellmin.minimizers.local import Batch, hamiltonian
from bellmin.minimizers.search.searches import Searches
from bellmin.minimizers.settings import Exact
from bellmin.model.functions import Functions


def posed(controls, dynamics, cost):
    states = {"x": (-1, 1), "y": (-1, 1)}
    return bm.Problem(states=states, controls=controls, dynamics=dynamics, cost=cost, discount=1)


def searched(problem, x, slopes, last=0.0):
    batch = Batch(2, len(problem.controls), 0, x.shape[1])
    batch.states, batch.slopes[:], batch.control[:] = x, slopes, last
    Searches(Functions(problem)).minimizer(Exact())(batch)
    assert problem.controls.project(batch.control) == pytest.approx(batch.control, abs=1e-14)
    return batch.control, hamiltonian(slopes, batch.flow, batch.cost)


def brute_force(problem, x, slopes, rng, trials=4000):
    """Random controls, and ever closer ones around the best. It calls the functions themselves."""
    controls, (m, n) = problem.controls, (len(problem.controls), x.shape[1])
    best, width = np.zeros((m, 1, n)), (controls.upper - controls.lower)[:, None, None]
    for reach in (1, 0.1, 0.01, 1e-3, 1e-4):
        u = np.hstack([best, best + reach * width * rng.uniform(-1, 1, (m, trials, 1))])
        u = controls.project(u.reshape(m, -1)).reshape(u.shape)
        values = hamiltonian(slopes, problem.dynamics(x, u), problem.cost(x, u))
        best, trials = u[:, values.argmin(axis=0), np.arange(n)][:, None], 500
    return values.min(axis=0)


def random_problem(rng, m, shape, rough):
    names = [f"u{j}" for j in range(m)]
    box = bm.Box({name: (-rng.uniform(0.2, 1), rng.uniform(0.2, 1)) for name in names})
    waves, gains = rng.normal(size=(4, m + 1)) * (8, 4, 3)[m - 1], rng.normal(size=(4, m))

    def along(weights, u):
        return sum(weight * part for weight, part in zip(weights, u, strict=False))

    def cost(x, u):
        smooth = sum(np.sin(along(row, u) + row[-1] * x[0]) for row in waves) / 2
        kinks = abs(u[0]) + np.sqrt(0.1 + abs(along(gains[3], u) - x[1])) + np.maximum(u[-1], x[0])
        return smooth + along(gains[2], u) ** 2 / 2 + rough * kinks

    def dynamics(x, u):
        return [x[1] + along(gains[0], u) + u[0] ** 3, np.sin(along(gains[1], u)) - x[0] / 2]

    return posed(box if shape == "box" else bm.Ball(names), dynamics, cost)


def assert_unbeaten(m, shape, rough, seed):
    rng = seeded("search", m, shape, rough, seed)
    problem = random_problem(rng, m, shape, rough)
    x, slopes = rng.uniform(-1, 1, (2, 100)), rng.normal(size=(4, 100))
    slopes[seed % 4, :20] = 1e6  # a barrier
    least = brute_force(problem, x, slopes, rng)
    for last in (0.0, problem.controls.from_cube(rng.random((m, 100)))):
        assert (searched(problem, x, slopes, last)[1] <= least + 1e-7 * (1 + np.abs(least))).all()


SETS = [(1, "box"), (2, "box"), (2, "ball"), (3, "box"), (3, "ball")]
MISSES = [(2, "box", 1, 5), (3, "box", 1, 6), (3, "ball", 1, 1)]
KNOWN = pytest.mark.xfail(reason="two minima share a dip, beside a cusp", strict=True)
CASES = [(*each, rough, seed) for each in SETS for rough in (0, 1) for seed in range(4)]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            c,
            marks=[KNOWN] * (c in MISSES) + [pytest.mark.slow] * (c[0] == 3 and c[3] > 1),
            id=str(c),
        )
        for c in sorted({*CASES, *MISSES})
    ],
)
def test_never_beaten_by_brute_force(case):
    assert_unbeaten(*case)


@pytest.mark.parametrize(
    ("well", "at"),
    [
        (lambda x, u: -5 * np.exp(-(((u - 0.3712) / 1e-5) ** 2)), lambda x: 0.3712),
        (lambda x, u: np.where(abs(u - x[0] / 2) < 1e-7, -5, 0), lambda x: x[0] / 2),
        (lambda x, u: -5 if 0.3 < u < 0.300001 else 0, lambda x: 0.3),
        (lambda x, u: np.interp(u, [0.41, 0.410001, 0.410002], [0, -5, 0]), lambda x: 0.41),
        (lambda x, u: 5 * np.cos(60 * np.pi * u) + (u - 0.32) ** 2 * 99, lambda x: 19 / 60),
    ],
)
def test_a_well_far_narrower_than_the_samples_is_found(well, at):
    problem = posed(
        bm.Box({"u": (-1, 1)}), lambda x, u: [u[0], 0], lambda x, u: well(x, u[0]) + u @ u / 99
    )
    x = seeded("well").uniform(-1, 1, (2, 50))
    assert searched(problem, x, np.zeros((4, 50)))[0][0] == pytest.approx(at(x), abs=2e-5)


def test_kinks_and_bounds_are_met_exactly():
    problem = posed(
        bm.Box({"u": (-1, 1), "v": (-1, 0.5), "fixed": (2, 2)}),
        lambda x, u: [u[0] + u[0] ** 3, u[1]],
        lambda x, u: abs(u[0]) + np.cosh(u[1]) * u[2],
    )
    slopes = np.array([[0.3, -0.3, -9, 9]]).T
    assert searched(problem, np.zeros((2, 1)), slopes)[0].tolist() == [[0], [0.5], [2]]


@pytest.mark.filterwarnings(UNTRACED)
@pytest.mark.parametrize("cosh", [np.cosh, math.cosh])
def test_memory_does_not_grow_as_25_to_the_m(cosh):
    controls = bm.Box({f"u{j}": (-1, 1) for j in range(7)})
    problem = posed(controls, lambda x, u: [np.sum(u), 0], lambda x, u: sum(map(cosh, u)))
    arguments = problem, np.zeros((2, 1)), np.array([[0.5, -0.5, 0, 0]]).T
    assert searched(*arguments)[0] == pytest.approx(-np.arcsinh(0.5), abs=1e-6)
    tracemalloc.start()
    searched(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_threads_change_no_bit():
    assert np.array_equal(*(bm.solve(CUBIC, 71, threads=n).values for n in (1, 3)))


@pytest.mark.filterwarnings(UNTRACED, COARSE)
@pytest.mark.parametrize(
    ("log", "nodes"), [(np.log, 301), (math.log, 25), (lambda c: c * np.log(c) / c, 301)]
)
def test_a_cost_may_be_undefined_at_a_bound(log, nodes):
    """Log utility on a linear technology: consume at the rate of discount, which keeps wealth."""
    problem = bm.Problem(
        states={"k": (1, 9)},
        controls=bm.Box({"c": (0, 5)}),
        dynamics=lambda x, u: [0.1 * x[0] - u[0]],
        cost=lambda x, u: -log(u[0]),
        discount=0.1,
    )
    solution = bm.solve(problem, nodes)
    k = mesh(solution)[0]
    assert solution.values == pytest.approx(-10 * np.log(0.1 * k), abs=0.2 / nodes**2)
    assert solution.controls[0] == pytest.approx(0.1 * k, rel=5 / nodes**2)


def test_a_cost_may_be_undefined_at_a_bound_before_a_horizon():
    """Eat a cake: with log utility and a log bequest, spread it evenly over 2 - t."""
    problem = bm.Problem(
        states={"cake": (0.2, 4)},
        controls=bm.Box({"c": (0, 5)}),
        dynamics=lambda x, u: [-u[0]],
        cost=lambda x, u: -np.log(u[0]),
        terminal_cost=lambda x: -np.log(x[0]),
        horizon=1,
    )
    solution = bm.solve(problem, 101)
    for t in (0, 0.5, 1):
        assert solution.value(3, t) == pytest.approx((t - 2) * np.log(3 / (2 - t)), abs=1e-3)
    assert solution.achieved(3) == pytest.approx(-2 * np.log(1.5), abs=1e-5)


def test_a_finite_set_may_have_a_point_of_infinite_cost():
    problem = bm.Problem(
        states={"k": (1, 9)},
        controls=bm.Finite("c", [0, 1, 2]),
        dynamics=lambda x, u: [0],
        cost=lambda x, u: -np.log(u[0]),
        discount=0.5,
    )
    solution = bm.solve(problem, 11)
    assert solution.value(3.3) == pytest.approx(-2 * np.log(2)) and solution.control(3.3) == 2
    with pytest.raises(bm.ProblemError, match="cost is infinite"):
        bm.solve(
            replace(
                problem,
                cost=lambda x, u: -np.log(u[0] * (x[0] - 1)),
                controls=bm.Finite("c", [1, 2]),
            ),
            11,
        )


@pytest.mark.filterwarnings(COARSE)
def test_inside_an_obstacle_a_searched_function_may_be_undefined():
    problem = replace(
        CUBIC,
        obstacle=lambda x: 1.5 - x[0],
        cost=lambda x, u: CUBIC.cost(x, u) + 0.1 * np.sqrt(1.6 - x[0]) * np.cos(u[0]),
    )
    solution = bm.solve(problem, 31)
    assert np.isfinite(solution.control(scatter(solution))).all() and solution.value([1, 0]) < 4


def test_an_angle_steers_as_a_ball_does():
    """Zermelo's ship, in a current that grows with y."""
    ship = bm.Problem(
        states={"x": (-6, 6), "y": (-3, 3)},
        controls=bm.Ball(["u", "v"]),
        dynamics=lambda x, u: [u[0] - x[1], u[1]],
        target=[0, 0],
    )
    by_heading = replace(
        ship,
        controls=bm.Box({"heading": (-np.pi, np.pi)}),
        dynamics=lambda x, u: [np.cos(u[0]) - x[1], np.sin(u[0])],
    )
    expected, found = bm.solve(ship, 61), bm.solve(by_heading, 61)
    assert found.values == pytest.approx(expected.values, abs=1e-4)
    assert found.achieved([3.66, -1.86]) == pytest.approx(5.4579, rel=0.01)  # Bryson and Ho


@pytest.mark.parametrize(("m", "shape", "seed"), [(1, "box", 8), (2, "ball", 5), (2, "ball", 9)])
def test_minima_that_need_more_samples_or_starts_than_usual(m, shape, seed):
    """In turn: a function that waves, a start across its own kink, and one beside a dip."""
    rng = seeded("seek", m, shape, seed)
    problem, count = random_problem(rng, m, shape, seed % 2), 2000 if m == 1 else 400
    x, slopes = rng.uniform(-1, 1, (2, count)), rng.normal(size=(4, count))
    least = brute_force(problem, x, slopes, rng, trials=4000 * m**2)
    assert (searched(problem, x, slopes)[1] <= least + 1e-6).all()


def test_a_dip_that_is_sharper_than_a_convex_one_is_refined_too():
    def cost(x, u):
        return np.minimum(
            u[0] ** 2, 3 * (np.sin(u[0] - 0.5 - 0.1 * x[0]) ** 2 + 1e-6) ** 0.25 - 0.12
        )

    problem, x = posed(bm.Box({"u": (-1, 1)}), lambda x, u: [u[0], 0], cost), np.zeros((2, 200))
    x[0] = np.linspace(-1, 1, 200)
    assert (searched(problem, x, np.zeros((4, 200)))[1] < -1e-3).sum() > 50


@pytest.mark.filterwarnings(UNTRACED)
def test_with_no_tape_the_second_lowest_dip_is_refined_too():
    def cost(x, u):
        return np.vectorize(float)(np.minimum(u[0] ** 2, 300 * (u[0] - 0.53) ** 2 - 0.1))

    problem = posed(bm.Box({"u": (-1, 1)}), lambda x, u: [u[0], 0], cost)
    assert searched(problem, np.zeros((2, 1)), np.zeros((4, 1)))[0] == pytest.approx(0.53)
