"""Classic problems that an added, unguarded correction gets wrong, on grids drawn from a seed."""

import functools
import math
import warnings

import numpy as np
import pytest
from grids import COARSE, UNTRACED, drawn, seeded
from known import mesh, scatter
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import bellmin as bm


def right_or_doubted(problem, nodes, x, truth, within):
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", bm.AccuracyWarning)
        solution = bm.solve(problem, nodes)
    assert doubts or np.median(np.abs(solution.value(x) / truth - 1)) < within
    return solution


@functools.cache
def fishery():
    """Clark's: fish flat out or not at all until the golden-rule stock, and then hold it."""
    rate, most, catch, price, wage, discount = 0.08, 4e5, 1.3e-5, 7000, 5000, 0.05

    def dynamics(x, u):
        return [rate * x[0] * (1 - x[0] / most) - catch * u[0] * x[0]]

    def cost(x, u):
        return (wage - price * catch * x[0]) * u[0]

    def held(x):
        return cost([x], [rate * (1 - x / most) / catch])

    a, b = wage / (price * catch * most), discount / rate
    golden = most / 4 * (a + 1 - b + math.sqrt((a + 1 - b) ** 2 + 8 * a * b))

    def value(start):
        u = [2e4 * (start > golden)]
        arrives = lambda t, y: y[0] - golden  # noqa: E731
        arrives.terminal = True
        flow = lambda t, y: [*dynamics(y, u), math.exp(-discount * t) * cost(y, u)]  # noqa: E731
        run = solve_ivp(flow, (0, 1e3), [start, 0], events=arrives, rtol=1e-10)
        return run.y[1, -1] + math.exp(-discount * run.t[-1]) * held(golden) / discount

    controls, x = bm.Box({"effort": (0, 2e4)}), np.linspace(4e4, 3.9e5, 12)
    problem = bm.Problem(
        states={"stock": (0, most)},
        controls=controls,
        dynamics=dynamics,
        cost=cost,
        discount=discount,
    )
    return problem, x, np.array([value(each) for each in x])


FISHERY_NODES = [2001, *drawn("fishery", 100, 3000, 6)]


@pytest.mark.parametrize("nodes", FISHERY_NODES)
def test_a_fishery_with_a_singular_arc(nodes):
    problem, x, truth = fishery()
    assert bm.solve(problem, nodes).value(x) == pytest.approx(truth, rel=20 / nodes**2)


@pytest.mark.parametrize("nodes", FISHERY_NODES)
def test_the_fisherys_error_is_covered(nodes):
    problem, x, truth = fishery()
    solution = bm.solve(problem, nodes)
    assert (np.abs(solution.value(x) - truth) <= solution.error(x)).mean() >= 0.95


@pytest.mark.parametrize("nodes", drawn("liquidation", 60, 1000, 4))
def test_liquidation_under_a_stiff_penalty(nodes):
    """Almgren and Chriss's; the value is p x^2, where p solves Riccati's equation."""
    impact, risk, penalty = 2.5e-6, 0.9025e-6, 0.1
    problem = bm.Problem(
        states={"shares": (0, 1e6)},
        controls=bm.Box({"rate": (0, 5e6)}),
        dynamics=lambda x, u: [-u[0]],
        cost=lambda x, u: impact * u[0] ** 2 + risk * x[0] ** 2,
        terminal_cost=lambda x: penalty * x[0] ** 2,
        horizon=5,
    )
    steady, x = math.sqrt(impact * risk), np.linspace(2e5, 1e6, 9)
    p = steady / math.tanh(5 * steady / impact + math.atanh(steady / penalty))
    solution = bm.solve(problem, nodes)
    assert solution.value(x) == pytest.approx(p * x**2, rel=4 / nodes)
    assert min(solution.value(mesh(solution), t).min() for t in np.linspace(0, 5, 30)) >= 0


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("nodes", [100, *drawn("stiff", 40, 600, 4)])
def test_a_stiff_terminal_cost(nodes):
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-3, 3)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: u[0] ** 2,
        terminal_cost=lambda x: 1e4 * x[0] ** 2,
        horizon=1,
    )
    solution = bm.solve(problem, nodes)
    assert solution.values.min() >= 0
    assert solution.value([1]) == pytest.approx(1 / (1 + 1e-4), abs=4 / nodes)


@pytest.mark.filterwarnings(COARSE, UNTRACED)
@pytest.mark.parametrize("nodes", [41, 81, *drawn("rough", 30, 200, 3)])
def test_least_time_on_a_rough_map_is_never_below_the_straight_line(nodes):
    cells = seeded("map").uniform(0.01, 1, (40, 40))

    def dynamics(x, u):
        speed = cells[tuple(np.clip(4 * np.asarray(part), 0, 39).astype(int) for part in x)]
        return [speed * u[0], speed * u[1]]

    states = dict.fromkeys("xy", (0, 10))
    problem = bm.Problem(
        states=states, controls=bm.Ball(["u", "v"]), dynamics=dynamics, target=[5, 5]
    )
    solution = bm.solve(problem, nodes)
    distance = np.hypot(*(mesh(solution) - 5))
    far = distance > 1
    assert (solution.values[far] >= distance[far]).all() and solution.values.max() < 100


@pytest.mark.parametrize("nodes", drawn("zermelo", 60, 150, 2))
def test_zermelos_ship_in_a_current_that_carries_it_off_the_grid(nodes):
    """The states that reach 0 in a time T are a convex set, whose support function is known."""
    problem = bm.Problem(
        states={"x": (-6, 6), "y": (-3, 3)},
        controls=bm.Ball(["u", "v"]),
        dynamics=lambda x, u: [u[0] - x[1], u[1]],
        target=[0, 0],
    )
    angles, shares = np.linspace(0, 2 * np.pi, 2000)[:, None], (np.arange(200) + 0.5) / 200

    def outside(time, x):
        p, q = np.cos(angles), np.sin(angles)
        return (
            p * x[0] + q * x[1] - time * np.hypot(p, q + p * time * shares).mean(1, keepdims=True)
        ).max()

    solution = bm.solve(problem, nodes)
    x = scatter(solution, 12, share=0.4)
    truth = [brentq(outside, 0, 20, (each,)) for each in x.T]
    assert solution.value(x) == pytest.approx(truth, rel=1e-2)
    assert solution.stats.iterations < 100


@pytest.mark.parametrize("nodes", drawn("lander", 21, 44, 5))
def test_a_lander_with_a_target_smaller_than_a_cell_is_right_or_says_why_not(nodes):
    """Meditch's: free fall, then full thrust."""
    problem = bm.Problem(
        states={"h": bm.Walls(0, 2000), "v": (-100, 20), "m": bm.Walls(1000, 1500)},
        controls=bm.Box({"thrust": (0, 6000)}),
        dynamics=lambda x, u: [x[1], u[0] / x[2] - 1.62, -u[0] / 3000],
        cost=lambda x, u: u[0] / 3000,
        target=lambda x: np.maximum(x[0] - 5, abs(x[1]) - 2),
    )

    def landing(fall):
        slow = lambda t, y: y[1] + 2  # noqa: E731
        slow.terminal = True
        start = [500 - 0.81 * fall**2, -1.62 * fall, 1400]
        return solve_ivp(
            lambda t, y: problem.dynamics(y, [6000]), (0, 99), start, events=slow, rtol=1e-8
        ).y[:, -1]

    burnt = 1400 - landing(brentq(lambda fall: landing(fall)[0] - 5, 2, 24))[2]
    values = right_or_doubted(problem, nodes, [500, 0, 1400], burnt, 0.25).values
    assert values[np.isfinite(values)].max() < 1e4


def test_a_reactor_with_one_fast_corner_takes_few_steps():
    """Luus's stirred tank, against direct transcription."""

    def dynamics(x, u):
        reaction = (x[1] + 0.5) * np.exp(25 * x[0] / (x[0] + 2))
        return [reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction]

    def cost(x, u):
        return x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2

    def transcribed(controls, h=0.78 / 160):  # with longer steps RK4 is unstable when hot
        y = np.array([0.09, 0.09, 0.0])[:, None].repeat(controls.shape[1], 1)
        for u in controls[:, None].repeat(4, 0):
            flow = lambda z, u=u: np.array([*dynamics(z, u), cost(z, u)])  # noqa: E731
            a = flow(y)
            b = flow(y + h / 2 * a)
            c = flow(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + flow(y + h * c))
        return y[2]

    def with_gradient(u):
        found = transcribed(u[:, None] + 1e-7 * np.eye(40, 41, 1))
        return found[0], (found[1:] - found[0]) / 1e-7

    starts = [5 * np.exp(-np.arange(40) / decay) for decay in (4, 10, 40)]  # it has two minima
    truth = min(minimize(with_gradient, u, jac=True, bounds=[(0, 5)] * 40).fun for u in starts)
    assert truth == pytest.approx(0.133094, rel=0.01)  # Luus's own figure
    states, controls = {"T": (-0.2, 0.5), "c": (-0.5, 0.2)}, bm.Box({"u": (0, 5)})
    problem = bm.Problem(
        states=states, controls=controls, dynamics=dynamics, cost=cost, horizon=0.78
    )
    (nodes,) = drawn("reactor", 70, 110)
    solution = bm.solve(problem, nodes)
    assert solution.value([0.09, 0.09]) == pytest.approx(truth, rel=0.01)
    assert solution.stats.iterations < 10 * nodes
