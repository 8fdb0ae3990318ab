"""Costs against an opponent."""

import math
from dataclasses import replace

import numpy as np
from accuracy import least_time
from accuracy.case import Case
from known import cube, norm
from scipy.linalg import solve_continuous_are

import bellmin as bm

CHASE = bm.Problem(
    states=cube(2, 3),
    controls=bm.Ball(["u", "v"]),
    disturbances=bm.Ball(["a", "b"], 0.5),
    dynamics=lambda x, u, d: u + d,
    target=lambda x: norm(x) - 0.5,
)
SQUARE = [(-2.5, 2.5)] * 2


def chase():
    return Case(CHASE, lambda x: 2 * max(norm(x) - 0.5, 0), SQUARE, 1e-2)


def chase_by_heading():
    """The control is searched, and the disturbance is not."""
    problem = replace(
        CHASE,
        controls=bm.Box({"heading": (-math.pi, math.pi)}),
        dynamics=lambda x, u, d: [np.cos(u[0]) + d[0], np.sin(u[0]) + d[1]],
    )
    return replace(chase(), problem=problem)


def crosswind():
    """H is not convex. A convex target is reached when each half-plane round it is."""
    normals = np.array([f(np.linspace(0, 2 * np.pi, 40_001)) for f in (np.cos, np.sin)])
    problem = replace(
        CHASE,
        disturbances=bm.Box({"wind": (-0.2, 0.6)}),
        dynamics=lambda x, u, d: [u[0] + d[0], u[1]],
    )
    closing = 1 - np.maximum(-0.2 * normals[0], 0.6 * normals[0])
    return Case(problem, lambda x: max(((x @ normals - 0.5) / closing).max(), 0), SQUARE, 1e-2)


def chase_round_a_disc():
    """The opponent halves the speed, and changes nothing else."""
    calm = least_time.round_a_disc()
    problem = replace(calm.problem, disturbances=CHASE.disturbances, dynamics=CHASE.dynamics)
    return replace(calm, problem=problem, truth=lambda x: 2 * calm.truth(x), within=3e-2)


def quadratic():
    problem = bm.Problem(
        states={"x": (-3, 3), "v": (-3, 3)},
        controls=bm.Box({"u": (-10, 10)}),
        disturbances=bm.Box({"d": (-10, 10)}),
        dynamics=lambda x, u, d: [x[1], u[0] + d[0]],
        cost=lambda x, u, d: x @ x + u[0] ** 2 - 4 * d[0] ** 2,
        discount=0.5,
    )
    p = solve_continuous_are([[-0.25, 1], [0, -0.25]], [[0], [1]], np.eye(2), [[4 / 3]])
    return Case(problem, lambda x: x @ p @ x, [(-2, 2)] * 2, 1e-3)


def quadratic_to_a_horizon():
    """P' = 1 - 3 P^2 / 4."""
    problem = bm.Problem(
        states={"x": (-3, 3)},
        controls=bm.Box({"u": (-10, 10)}),
        disturbances=bm.Box({"d": (-2, 2)}),
        dynamics=lambda x, u, d: u + d,
        cost=lambda x, u, d: x @ x + u[0] ** 2 - 4 * d[0] ** 2,
        horizon=1,
    )
    rate = math.sqrt(0.75)
    return Case(problem, lambda x: math.tanh(rate) / rate * x[0] ** 2, [(-2, 2)], 1e-3)


def weak_motor():
    """The players' parts do not add up. The worst gain is 1/2, so P^2 / 4 + P = 1."""
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-3, 3)}),
        disturbances=bm.Box({"d": (-0.5, 0.5)}),
        dynamics=lambda x, u, d: u * (1 + d),
        cost=lambda x, u: x @ x + u @ u,
        discount=1,
    )
    return Case(problem, lambda x: 2 * (math.sqrt(2) - 1) * x[0] ** 2, [(-2, 2)], 1e-3)


def outguessed():
    """The opponent sees u, and gains most at d = u / 2. That doubles the control's cost."""
    problem = replace(
        weak_motor().problem,
        disturbances=bm.Box({"d": (-2, 2)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u, d: x @ x + u @ u + 4 * u[0] * d[0] - 4 * d[0] ** 2,
    )
    return Case(problem, lambda x: (math.sqrt(3) - 1) * x[0] ** 2, [(-2, 2)], 1e-2)


def pinned_to_a_wall():
    """Nothing pays but keeping off the wall, and at it a push of 1/2 must be held for ever."""
    problem = bm.Problem(
        states={"x": bm.Walls(0, 4)},
        controls=bm.Box({"u": (-2, 2)}),
        disturbances=bm.Box({"d": (-0.5, 0)}),
        dynamics=lambda x, u, d: u + d,
        cost=lambda x, u: u[0] ** 2,
        horizon=2,
    )
    return Case(problem, lambda x: max(1 - x[0], 0) ** 2 / 2, [(0, 0.9)], 2e-2)
