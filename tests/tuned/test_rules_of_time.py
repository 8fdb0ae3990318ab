"""For each tuned rule of time stepping, a case that goes wrong or slower without it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from accuracy import timed
from accuracy.scoring import score
from grids import COARSE, NARROW, SMALL_SET, seeded
from known import PENDULUM, cube, norm, on_a_line, scatter

import bellmin as bm

pytestmark = pytest.mark.filterwarnings(COARSE, NARROW, SMALL_SET)
PUSH = bm.Box({"u": (-1, 1)})


def creeping(x, u):
    return [0.01 * u[0]]


def steep(weight):
    """Its value is x^2 / (1 / weight + 1 - t), wherever the control's bound is not met."""
    parts = {"cost": lambda x, u: u[0] ** 2, "terminal_cost": lambda x: weight * x[0] ** 2}
    return on_a_line(controls=bm.Box({"u": (-2, 2)}), horizon=1, **parts)


def test_steps_are_careful_while_a_steep_terminal_cost_is_paid_off():
    assert bm.solve(steep(1e4), 101).value([0.5]) == pytest.approx(0.25, rel=0.02)


def test_slices_crowd_where_it_is_paid_off():
    found = bm.solve(steep(300), 801).value([0.005], 0.9985)
    assert found == pytest.approx(0.005**2 / (1 / 300 + 0.0015), rel=0.025)


def test_a_quick_discount_shortens_the_steps():
    problem = on_a_line(
        dynamics=creeping,
        cost=lambda x, u: 0,
        terminal_cost=lambda x: 1 + x[0] ** 2,
        horizon=1,
        discount=5,
    )
    assert bm.solve(problem, 41).value([0]) == pytest.approx(math.exp(-5), rel=0.02)


def test_a_slow_flow_takes_few_steps():
    problem = on_a_line(dynamics=creeping, cost=lambda x, u: x[0] ** 2, horizon=1)
    assert bm.solve(problem, 401).stats.iterations < 100


def test_a_very_long_horizon_settles():
    settled = bm.solve(replace(PENDULUM, horizon=100), 31).value([0.5, 0.2])
    assert settled == pytest.approx(bm.solve(PENDULUM, 31).value([0.5, 0.2]), rel=0.1)


def test_a_short_smooth_pulse_is_not_stepped_over():
    pulse = on_a_line(
        dynamics=creeping,
        cost=lambda x, u, t: np.exp(-(((t - 0.4137) / 0.003) ** 2)) + x[0] ** 2,
        horizon=1,
    )
    assert bm.solve(pulse, 41).value([0]) == pytest.approx(0.003 * math.sqrt(math.pi), rel=0.5)


def test_a_moving_obstacle_is_followed_within_a_cell():
    case = timed.swept()
    assert score(case, *case.sample(seeded("swept")), 221).off < 0.15


@pytest.mark.filterwarnings("ignore:The target returns booleans")
def test_a_quick_target_that_gives_no_distance_is_followed_too():
    problem = on_a_line(
        dynamics=creeping, target=lambda x, t: abs(x[0] - 100 * (t - 0.513)) < 0.05, horizon=1
    )
    x = np.linspace(-0.8, 0.8, 41)
    assert bm.solve(problem, 101).value(x[None]) == pytest.approx(
        0.513 + (x - 0.055) / 100, abs=3e-4
    )


def test_runs_aim_a_little_inside_a_terminal_set():
    solution = bm.solve(timed.be_there().problem, 41)
    x = scatter(solution, 200, 0.5)
    assert np.isfinite(solution.achieved(x[:, np.isfinite(solution.value(x))])).all()


@pytest.mark.filterwarnings("ignore:The safe set is empty", "ignore:No node lies in the avoid")
def test_a_quick_set_skips_no_node():
    sweep = bm.Reachability(
        states={"x": (-1, 1)},
        controls=PUSH,
        dynamics=creeping,
        avoid=lambda x, t: abs(x[0] - 40 * (t - 0.51)) - 0.1,
        horizon=1,
    )
    assert bm.solve(sweep, 101).values.max() < 0


def test_a_step_is_shortened_for_a_flow_that_sets_in_during_it():
    jolt = bm.Reachability(
        states={"x": bm.Periodic(-1, 1)},
        controls=PUSH,
        dynamics=lambda x, u, t: [0.001 * u[0] + 2000 * np.maximum(0.03 - t, 0)],
        avoid=lambda x: np.cos(np.pi * x[0]),
        horizon=1,
        at_end=True,
    )
    solution = bm.solve(jolt, 200)
    assert solution.values == pytest.approx(np.cos(np.pi * (solution.axes[0] + 0.9)), abs=0.01)


def test_a_way_to_a_set_that_leaves_the_window_mostly_does_not_count():
    parts = {"dynamics": lambda x, u: [x[1], u[0]], "reach": lambda x: norm(x) - 0.4}
    solution = bm.solve(bm.Reachability(states=cube(2, 2), controls=PUSH, horizon=6, **parts), 61)
    runs = solution.simulate((x := scatter(solution, 300))[:, solution.value(x) < -0.1])
    assert np.mean([run.status == "reached" for run in runs]) > 0.9


def test_values_far_from_the_zero_level_get_longer_to_settle():
    parts = {"dynamics": lambda x, u: [x[1], u[0]], "avoid": lambda x: x[0]}
    solution = bm.solve(
        bm.Reachability(states={"x": (-1, 4), "v": (-4.4, 4.4)}, controls=PUSH, **parts), 201
    )
    assert solution.value([3, -4.2]) == pytest.approx(3 - 4.2**2 / 2, abs=0.02)
