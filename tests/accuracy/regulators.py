"""Coming to rest, or to a cycle."""

import math

import numpy as np
from accuracy.case import Case
from known import cube
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import bellmin as bm

_EXACT = {"vague": "long steps are nearly exact here, and their estimate does not know it"}


def fuller():
    """The control chatters about x = -c v |v|. On each side V solves a linear equation, and its
    one constant makes dV/dv vanish on that curve."""
    c = math.sqrt((math.sqrt(33) - 1) / 24)
    k = (c * c + 2 * c + 2 / 3) / (2.5 * (c + 0.5) ** 1.5)

    def truth(state):
        x, v = state * np.sign(state[0] + c * state[1] * abs(state[1]))
        return x * x * v + 2 * x * v**3 / 3 + 2 * v**5 / 15 + k * (x + v * v / 2) ** 2.5

    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1], u[0]],
        cost=lambda x, u: x[0] ** 2,
    )
    return Case(problem, truth, [(-1, 1)] * 2, 1e-2, doubt=1e-7)


def two_masses():
    """On one spring, with a force on the first. Riccati's equation."""
    a = np.kron(np.eye(2), [[0, 1], [0, 0]]) + np.kron([[-1, 1], [1, -1]], [[0, 0], [1, 0]])
    b = np.eye(4)[:, [1]]
    p = solve_continuous_are(a, b, np.eye(4), np.eye(1))
    problem = bm.Problem(
        states=cube(4, 2),
        controls=bm.Box({"u": (-20, 20)}),
        dynamics=lambda x, u: a @ x + b @ u,
        cost=lambda x, u: x @ x + u @ u,
    )
    return Case(problem, lambda x: x @ p @ x, [(-0.6, 0.6)] * 4, 1e-2, misses=_EXACT)


def circling(discount=0.05):
    """A limit cycle on the unit circle. In z = ln r it is the regulator z' = u."""
    p = (math.sqrt(discount**2 + 4) - discount) / 2
    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-2, 2)}),
        dynamics=lambda x, u: [6 * x[1] + u[0] * x[0], -6 * x[0] + u[0] * x[1]],
        cost=lambda x, u: np.log(np.maximum(np.hypot(x[0], x[1]), 0.1)) ** 2 + u[0] ** 2,
        discount=discount,
    )
    return Case(
        problem,
        lambda x: p * math.log(math.hypot(*x)) ** 2,
        [(1.15, 1.6), (0, 2 * math.pi)],
        5e-3,
        doubt=1e-5,
        misses=_EXACT,
        place=lambda polar: polar[0] * np.array([np.cos(polar[1]), np.sin(polar[1])]),
    )


def sliding(discount=0.1, wall=0.5):
    """Towards the origin, and along an oblique wall that is in the way. The two parts add up.

    Along the wall it is a regulator. Across it, a'' - discount a' = a until a arrives at rest.
    """
    turn = np.array([[math.cos(0.5), math.sin(0.5)], [-math.sin(0.5), math.cos(0.5)]])
    rising, falling = np.roots([1, -discount, -1]).tolist()

    def before(time):
        """The distance and the speed, so long before it arrives."""
        parts = wall * np.exp(-time * np.array([rising, falling])) / (rising - falling)
        return parts @ [-falling, rising], parts @ [1, -1]

    def truth(x):
        across, along = turn @ x
        speed = before(brentq(lambda time: before(time)[0] - across, 0, 20))[1]
        return (across**2 - speed**2) / discount - falling * along**2

    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-2, 2), "v": (-2, 2)}),
        dynamics=lambda x, u: u,
        cost=lambda x, u: x @ x + u @ u,
        discount=discount,
        obstacle=lambda x: turn[0] @ x - wall,
    )
    return Case(problem, truth, [(0.51, 1), (-1.2, 1.2)], 5e-3, place=lambda x: turn.T @ x)
