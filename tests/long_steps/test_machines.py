"""The bundled machines at default settings, in a simulator of the tests' own.

The reference is `plan`, which owes the grid only its basin, and is tested against closed forms.
"""

import numpy as np
import pytest
from grids import seeded
from known import bundled, held_at_50_hz, scatter

import bellmin as bm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "region", "within", "excess"),
    [
        ("swing-up", [1, 1.5, np.pi, 3], 0.01, 0.015),
        ("quadrotor", [1, 1, 0.8, 2, 2, 5], 0.02, 0.01),
    ],
)
def test_it_comes_to_rest_and_pays_little_more_than_it_must(name, region, within, excess):
    solution = bm.solve(bundled(name))
    x = (seeded(name).uniform(-1, 1, (24, len(region))) * region).T
    least = np.array([run.cost[-1] for run in solution.plan(x)])
    assert np.median(abs(solution.value(x) / least - 1)) < within
    assert (abs(solution.value(x) - least) <= solution.error(x)).all()
    paid, states = held_at_50_hz(solution, x, 12)
    assert np.min(paid / least - 1) > -1e-3 and np.median(paid / least - 1) < excess
    assert np.abs(np.sin(states[-50:] / 2)).max() < 1e-3
    for path, axis in zip(states.swapaxes(0, 1), solution.problem.states.values(), strict=True):
        assert axis.edge == "periodic" or np.abs(path).max() <= axis.hi


def touches(x, y, heading):
    """Whether any point of the car's outline is off the road and the bay."""
    edge = np.linspace(0, 1, 200)
    outline = np.interp(edge * 4, range(5), [-1 - 1j, 3.7 - 1j, 3.7 + 1j, -1 + 1j, -1 - 1j])
    points = (x + 1j * y)[:, None] + np.exp(1j * heading)[:, None] * outline
    on_road = (abs(points.real) < 12) & (points.imag > 5) & (points.imag < 11)
    return not (on_road | (abs(points.real) < 1.3) & (points.imag > 0) & (points.imag <= 5)).all()


@pytest.fixture(scope="module")
def parking():
    with pytest.warns(bm.AccuracyWarning, match="over 10%"):
        return bm.solve(bundled("parking"))


def test_the_car_parks_and_touches_nothing(parking):
    """The starts differ in how far the last sample carries the car past the target's boundary."""
    starts = np.array([[-6.0], [9.5], [0.0]]) + np.outer([1, 0, 0], np.arange(6) * 0.013)
    for states in held_at_50_hz(parking, starts, 16)[1].T:
        x, y, heading = states
        is_parked = (np.hypot(x, y - 1.3) <= 0.25) & (abs(heading - np.pi / 2) <= 0.1)
        assert is_parked.any() and not touches(*states[:, : is_parked.argmax() + 1])
    plan = parking.plan([-6, 9.5, 0])
    assert plan.status == "reached" and not touches(*plan.states)
    assert plan.cost[-1] == pytest.approx(parking.value([-6, 9.5, 0]), rel=0.05)


def test_a_cost_for_changing_gear_keeps_the_car_from_shuffling():
    free = bundled("parking")
    geared = bm.Problem(
        states={**free.states, "gear": bm.Discrete([-1, 2])},
        controls=bm.Box({"steer": (-0.6, 0.6)}),
        dynamics=lambda x, u: [*free.dynamics(x[:3], [x[3], u[0]]), 0],
        target=lambda x: free.target(x[:3]),
        obstacle=lambda x: free.obstacle(x[:3]),
        jumps=[bm.Jump(lambda x: [*x[:3], 1 - x[3]], cost=2)],
    )
    with pytest.warns(bm.AccuracyWarning, match="over 10%"):
        run = bm.solve(geared, method="semi-lagrangian").simulate([-6, 9.5, 0, 2])
    assert run.status == "reached" and not touches(*run.states[:3])
    assert 1 <= np.count_nonzero(np.diff(run.states[3])) <= 4


def test_a_law_that_stalls_is_warned_of():
    """On this grid no node lies between the target and the bay's sides."""
    with pytest.warns(bm.AccuracyWarning) as warned:
        bm.solve(bundled("parking"), 41)
    assert any("stalls or crashes" in str(each.message) for each in warned)


@pytest.mark.xfail(reason="a held step cannot make the short moves of a tight turn", strict=True)
def test_the_car_parks_from_every_pose(parking):
    x = scatter(parking, 600, 1.0)
    assert np.isfinite(parking.achieved(x[:, np.isfinite(parking.value(x))])).all()
